"""A free cube behind a lens: its light, its fluxes and its motions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.composite.readings import light_points, light_radius, unit_spot
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.channel_prior import ChannelSolution
from casa_lensmodel.likelihood.line.channel_sums import ChannelSums, LensedBasis
from casa_lensmodel.likelihood.line.free_cube import FreeCube
from casa_lensmodel.likelihood.line.settings import FREE_CUBE
from casa_lensmodel.likelihood.line.window import LineRequest, LineWindow, find_window
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.line.basis import ChannelBasis, Nodes
from casa_lensmodel.models.source.size import centroid


@dataclass(frozen=True)
class ChannelData:
    """The channels of a cube."""

    velocities: np.ndarray  # of their middles, in km/s
    sum_inflation: float  # as for `FreeCube`
    # It yields the number and the problem of each channel that has data, and may read the sets.
    read: Callable[[], Iterable[tuple[int, Inverter]]]


@dataclass(frozen=True)
class LineMoments:
    """The shape and the motion of a line's light as a whole. Lengths are in arcsec."""

    summed_flux: float  # the sum of the channels' unlensed fluxes, in Jy
    centre: np.ndarray  # (dra, ddec)
    radius: float  # of the circle that holds half of the light
    pa: float  # of the gradient of the velocity, in degrees east of north
    q: float  # the rms extent across that gradient, over the extent along it
    systemic: float  # the mean velocity, in km/s
    velocity_rms: float


class FreeSource:
    """The source of each channel, made from the shapes of the `measured` mean of them all."""

    def __init__(
        self,
        measured: MeasuredComposite,
        lensed: LensedBasis,
        cube: FreeCube,
        channels: ChannelData,
    ) -> None:
        self.measured = measured
        self.lensed = lensed
        self.cube = cube
        self.channels = channels

    @classmethod
    def of(
        cls, measured: MeasuredComposite, beam: Beam, channels: ChannelData, request: LineRequest
    ) -> FreeSource:
        """Read the channels, find the line, and invert them behind the mean's lens."""
        mean = measured.best
        nodes = None
        if mean.envelopes:
            nodes = Nodes.under(mean, measured.reader.sampling, beam.shape.area)
        lensed = LensedBasis(ChannelBasis(mean, nodes), measured.likelihood, measured.reader)
        sums = ChannelSums.of(lensed, channels.read(), len(channels.velocities))
        amplitudes, sigmas = sums.amplitudes()
        sigmas *= math.sqrt(channels.sum_inflation)
        window = find_window(channels.velocities, amplitudes, sigmas, request)
        cube = FreeCube(lensed, sums, window, channels.sum_inflation)
        return cls(measured, lensed, cube, channels)

    @property
    def window(self) -> LineWindow:
        return self.cube.window

    @property
    def line_channels(self) -> np.ndarray:
        return self.cube.line_channels

    @property
    def continuum(self) -> np.ndarray:
        """The factors of the continuum, which are zero if none is fitted."""
        solution = self.cube.continuum
        return solution.factors if solution else np.zeros(self.lensed.basis.size)

    def behind(self, lens: Lens) -> FreeSource:
        """Read the channels again, and invert them behind a lens that is near the mean's."""
        lensed = self._lensed_for(self.measured.best.behind(lens))
        sums = ChannelSums.of(lensed, self.channels.read(), len(self.channels.velocities))
        cube = FreeCube(lensed, sums, self.window, self.channels.sum_inflation)
        return FreeSource(self.measured, lensed, cube, self.channels)

    def _lensed_for(self, mean: LensedSource) -> LensedBasis:
        basis = replace(self.lensed.basis, mean=mean)
        return LensedBasis(basis, self.measured.likelihood, self.measured.reader)

    def shapes_at(self, points: np.ndarray, cell: float = 0.0) -> sparse.csr_matrix:
        """Return the shapes [point, shape] in Jy/arcsec^2, at source-plane points in arcsec.

        A point of the source is drawn as a Gaussian whose sigma is `cell`, unless that is 0.
        """
        basis = self.lensed.basis
        frame = basis.mean.frame
        shapes = basis.brightness(frame.of(points))
        if not (cell and basis.mean.points):
            return shapes
        spots = []
        for point in basis.mean.points:
            values = point.values(frame)
            spots.append(values["flux"] * unit_spot(points, (values["dra"], values["ddec"]), cell))
        return sparse.hstack([shapes[:, : basis.nnodes], sparse.csr_matrix(spots).T], format="csr")

    @lazy
    def line_factors(self) -> np.ndarray:
        """The factors [channel, shape] of the `line_channels`."""
        return np.array([self.cube.solution(channel).factors for channel in self.line_channels])

    def moments(self) -> LineMoments:
        """Return the moments of the line."""
        basis = self.lensed.basis
        points, fluxes = light_points(basis.mean)
        if not len(points):  # Only a point was detected, so the light is put closely around it.
            values = basis.mean.points[0].values(basis.mean.frame)
            ring = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * basis.mean.points[0].emission.cell
            points = ring + np.array([values["dra"], values["ddec"]])
            light = np.outer(np.full(4, 0.25), self.line_factors @ self.lensed.fluxes[:, 1])
        else:
            light = fluxes[:, None] * (
                basis.shares(basis.mean.frame.of(points)) @ self.line_factors.T
            )
        velocities = self.channels.velocities[self.line_channels]
        profile = np.abs(light.sum(axis=0))
        systemic = profile @ velocities / profile.sum()
        total = np.abs(light.sum(axis=1))
        centre = centroid(points, total)
        offsets = points - centre
        spread = offsets.T * total @ offsets
        east, north = np.linalg.solve(spread, offsets.T @ light @ (velocities - systemic))
        pa = math.atan2(east, north)
        along, across = np.array([[math.sin(pa), math.cos(pa)], [math.cos(pa), -math.sin(pa)]])
        return LineMoments(
            summed_flux=float(light.sum()),
            centre=centre,
            radius=light_radius(points, total, centre),
            pa=math.degrees(pa) % 360,
            q=math.sqrt((across @ spread @ across) / (along @ spread @ along)),
            systemic=float(systemic),
            velocity_rms=math.sqrt(profile @ (velocities - systemic) ** 2 / profile.sum()),
        )

    def common_errors(self) -> np.ndarray:
        """Return how the errors of the lens, the mean's wings and the continuum move the fluxes.

        They are [error, channel, (lensed, unlensed)], in Jy. For each change of the lens or the
        wings, the lensed light of every channel is inverted again.
        """
        measured = self.measured
        changes = measured.lens_errors()
        if self.lensed.basis.nodes and measured.nsource:
            changes += measured.principal_errors(self._extended_fluxes, FREE_CUBE.errors_of_mean)
        at_best = self._fluxes_with(self.lensed)
        errors = [
            per_change * (self._fluxes_with(self._lensed_for(model)) - at_best)
            for model, per_change in changes
        ]
        return np.reshape([*errors, *self._continuum_errors()], (-1, *at_best.shape))

    def _extended_fluxes(self, mean: LensedSource) -> np.ndarray:
        """Return the unlensed flux of each of the line's channels, for another mean source."""
        points, fluxes = light_points(mean)
        of_shapes = fluxes @ self.lensed.basis.shares(mean.frame.of(points))
        return (self.line_factors + self.continuum) @ of_shapes

    def _continuum_errors(self) -> np.ndarray:
        """Return the part of the continuum's errors that each channel's own data do not undo."""
        cube, fluxes = self.cube, self.lensed.fluxes
        if cube.continuum is None:
            return np.zeros(0)
        remaining = np.zeros((len(cube.sums.weights), *fluxes.shape))
        for channel in np.flatnonzero(cube.sums.weights).tolist():
            errors = cube.solution(channel).errors
            remaining[channel] = fluxes - cube.sums.gram(channel) @ (errors.T @ (errors @ fluxes))
        return np.einsum("es,ksi->eki", cube.continuum.errors, remaining)

    def _fluxes_with(self, other: LensedBasis) -> np.ndarray:
        """Return the fluxes [channel, 2] that other shapes need, to make the same lensed light."""
        inverter = self.measured.inverter
        dirty = inverter.term.apply(other.columns) / inverter.data.total_weight
        gram, overlap = dirty.T @ other.columns, dirty.T @ self.lensed.columns

        def inverted(factors: np.ndarray, weight: float, like: ChannelSolution) -> np.ndarray:
            again = ChannelSolution(weight * gram, weight * overlap @ factors, like.prior)
            return again.factors @ other.fluxes

        weights = self.cube.sums.weights
        fluxes = np.zeros((len(weights), 2))
        for channel, factors in zip(self.line_channels, self.line_factors, strict=True):
            fluxes[channel] = inverted(factors, weights[channel], self.cube.solution(channel))
        if continuum := self.cube.continuum:
            fluxes += inverted(continuum.factors, weights @ self.window.in_continuum, continuum)
        return fluxes
