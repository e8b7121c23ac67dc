"""The last steps of `lensinvert` and `lensfit` for a rotating disc.

The default source has been fitted to all the channels as one plane, which gave the mask, the
calibration and a first lens. Its free cube gives the line's channels, the continuum, and a start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.inference.composite.checks import component_notices
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.disc import fit_disc
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.composite.tracks import Track
from casa_lensmodel.likelihood.line.channel_stack import ChannelStack, Continuum
from casa_lensmodel.likelihood.line.disc_cost import DiscLikelihood
from casa_lensmodel.likelihood.line.free_source import FreeSource
from casa_lensmodel.likelihood.line.measured_disc import MeasuredDisc
from casa_lensmodel.likelihood.line.settings import DISC
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.cube_disc import DiscPlanes
from casa_lensmodel.pipeline.cube_free import free_source
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE


@dataclass(frozen=True)
class DiscSource:
    """A measured disc, with its planes and the warnings about its keys."""

    measured: MeasuredDisc
    planes: DiscPlanes
    notices: list[Notice]


class DiscFit:
    """A disc that is fitted to a data set. The attribute `grown` holds its fits.

    `mean` holds the fits of the default source to all the channels as one plane, and `measured` is
    the best of those.
    """

    def __init__(self, dataset: Dataset, mean: Grown, measured: MeasuredComposite) -> None:
        self._dataset = dataset
        self._free = free_source(dataset, measured)
        self._likelihood = _likelihood(dataset, self._free)
        self.grown = fit_disc(mean, self._free, self._likelihood, dataset.planes.channel_width)

    def source(self, fitted: Fitted, tracks: Sequence[Track], scales: Scales | None) -> DiscSource:
        """Measure the disc at its peak, whose lens has those `tracks`."""
        dataset, initial = self._dataset, self._free
        lens = fitted.model.lens
        # The free cube lies behind the first lens, which the fit of the disc may have moved.
        free = initial if lens == initial.measured.lens else initial.behind(lens)
        weights = free.cube.sums.weights
        measured = MeasuredDisc(
            self._likelihood,
            fitted.curvature,
            tracks,
            dataset.beam,
            mean_response=dataset.planes.response.binned(weights[:, None] / weights.sum()),
            continuum=free.lensed.columns @ free.continuum,
            strength=initial.measured.strength,
            scales=scales,
        )
        rival_gain = max(source.cube.line_gain() for source in {initial, free})
        notices = component_notices(fitted.model.components, measured.components, lens.thetaE)
        return DiscSource(measured, DiscPlanes(dataset, measured, free, rival_gain), notices)


def _likelihood(dataset: Dataset, free: FreeSource) -> DiscLikelihood:
    """Return the likelihood of the line's channels, averaged into bins if they are many."""
    planes, mean = dataset.planes, free.measured.inverter
    channels = free.line_channels
    bins = np.array_split(channels, min(len(channels), DISC.most_bins))
    npixels = len(bins) * max(len(mean.data.pointings), 1) * mean.mask.size
    require_memory(
        npixels * CUBE.bytes_per_binned_pixel,
        f"the fit of a disc to {len(bins)} channels",
        "use wider channels, or a smaller imsize",
    )
    bin_of = {channel: number for number, members in enumerate(bins) for channel in members}
    sums: dict[int, Compressed] = {}
    shares = np.zeros((len(planes.velocities), len(bins)))
    for plane, data in planes:
        if (number := bin_of.get(plane.channel)) is not None:
            sums[number] = sums[number] + data if number in sums else data
            shares[plane.channel, number] = data.total_weight
    continuum = None
    if solution := free.cube.continuum:
        columns = free.lensed.columns
        continuum = Continuum(columns @ solution.factors, columns @ solution.errors.T)
    inverters = [planes.inverter(mean, sums[number]) for number in range(len(bins))]
    stack = ChannelStack(inverters, planes.sum_inflation, continuum, mean)
    return DiscLikelihood(mean, stack, planes.response.binned(shares / shares.sum(axis=0)))
