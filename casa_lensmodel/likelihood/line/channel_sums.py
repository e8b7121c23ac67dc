"""Each channel's data, projected on the shapes of a free cube.

With the lensed shapes as the columns of L, and a channel's factors a, eq. 4 of Powell et al. (2021)
becomes

    chi2(a) = power - 2 a . b + a . G a,    b = L^T dirty,    G = L^T C L.

G depends only on the dirty beam, so channels with nearly the same beam share one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood
from casa_lensmodel.likelihood.composite.readings import Reader, light_points
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.settings import FREE_CUBE
from casa_lensmodel.models.source.line.basis import ChannelBasis


class LensedBasis:
    """The shapes of a basis as the sky shows them.

    Attributes:
        columns: L, in Jy/arcsec^2: [masked pixel, shape].
        fluxes: those of each shape, in Jy: [shape, (lensed, unlensed)].
    """

    def __init__(
        self, basis: ChannelBasis, likelihood: CompositeLikelihood, reader: Reader
    ) -> None:
        self.basis = basis
        mean = basis.mean
        sampling = reader.sampling
        inside = basis.brightness(mean.frame.rays(sampling.points))
        outside = basis.brightness(mean.frame.rays(reader.outside.points))
        self.columns = (sampling.spreading @ inside).toarray()
        lensed = sampling.areas @ inside + np.full(outside.shape[0], reader.outside.area) @ outside
        points, fluxes = light_points(mean)
        self.fluxes = np.column_stack([lensed, fluxes @ basis.shares(mean.frame.of(points))])
        for shape, point in enumerate(mean.points, basis.nnodes):
            self.columns[:, shape] = likelihood.pixels.sky_of_points(point.images)
            self.fluxes[shape] = point.images[:, 2].sum(), point.values(mean.frame)["flux"]


@dataclass(frozen=True, eq=False)
class ChannelSums:
    """G and b for each channel of a cube. Both are zero for a channel with no data."""

    grams: list[np.ndarray]  # the different G, each for a sum of weights of 1
    which_gram: np.ndarray  # [channel]
    weights: np.ndarray  # [channel]: the sum of its weights
    projections: np.ndarray  # b: [channel, shape]

    @classmethod
    def of(
        cls, lensed: LensedBasis, channels: Iterable[tuple[int, Inverter]], nchannels: int
    ) -> ChannelSums:
        """Project the channels that have data, each of which comes with its number."""
        sums = cls(
            [],
            np.zeros(nchannels, int),
            np.zeros(nchannels),
            np.zeros((nchannels, lensed.basis.size)),
        )
        recent_beams: list[tuple[int, np.ndarray]] = []
        for channel, inverter in channels:
            weight = inverter.data.total_weight
            beam = inverter.data.beam / weight
            sums.weights[channel] = weight
            sums.projections[channel] = inverter.term.rhs @ lensed.columns
            for number, other in recent_beams:
                snr = sums.projections[channel].sum() / math.sqrt(weight * sums.grams[number].sum())
                difference = np.abs(beam - other).max()
                is_alike = difference * abs(snr) < FREE_CUBE.alike_beams_times_snr
                if is_alike and difference < FREE_CUBE.alike_beams:
                    break
            else:
                number = len(sums.grams)
                sums.grams.append(inverter.term.gram(lensed.columns) / weight)
                recent_beams = [(number, beam), *recent_beams][: FREE_CUBE.recent_beams]
            sums.which_gram[channel] = number
        return sums

    def gram(self, channel: int) -> np.ndarray:
        """Return G of one channel."""
        return self.weights[channel] * self.grams[self.which_gram[channel]]

    def total(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G and b of all the channels together, each with a share of its weights."""
        by_gram = np.bincount(self.which_gram, shares * self.weights)
        gram = np.zeros_like(self.grams[0])
        for number in np.flatnonzero(by_gram):
            gram += by_gram[number] * self.grams[number]
        return gram, shares @ self.projections

    def less(self, factors: np.ndarray) -> ChannelSums:
        """Return the sums after one source is subtracted from every channel."""
        changes = np.array([gram @ factors for gram in self.grams])[self.which_gram]
        projections = self.projections - self.weights[:, None] * changes
        return ChannelSums(self.grams, self.which_gram, self.weights, projections)

    def amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each channel as a multiple of the mean source, and its error; NaN with no data."""
        precisions = self.weights * np.array([gram.sum() for gram in self.grams])[self.which_gram]
        precisions[self.weights == 0] = np.nan
        return self.projections.sum(axis=1) / precisions, precisions**-0.5
