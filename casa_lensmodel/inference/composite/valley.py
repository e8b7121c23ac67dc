"""The posterior about the best model, followed along its valley.

Laplace's Gaussian misses a valley that is curved or skewed, as it is for a faint ring or a bare
quad. So the lens is stepped along each principal axis of that Gaussian, longest first. At each step
the longer axes are held, and the shorter ones and the source are fitted again. The rise of the cost
gives the distribution along the axis, and the models that are reached give the valley's floor.

A source with no field can leave a long valley, whose cross-section turns and changes in volume. The
valley of a bare quad even has narrow, deep spots at high magnification. They have little evidence,
so the peak does not move to one. But lenses are found because they magnify, which the prior of the
source's position ignores, so the errors must still reach them. Each step along the longest axis of
such a source is therefore weighed by its evidence or by its cost, whichever favours it more.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, linalg, special

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.descent import Descent
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.lenses import LensSlice
from casa_lensmodel.inference.composite.settings import VALLEY
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.likelihood.composite.tracks import Track, stratified
from casa_lensmodel.models.source.composite.source import LensedSource

log = logging.getLogger(__name__)

_GRID_POINTS = 400  # on which the distribution along an axis is integrated


@dataclass(frozen=True)
class _Station:
    """The best model at one distance along an axis, which counts Laplace's sigma."""

    distance: float
    rise: float  # from the peak, in the cost or in -2 log evidence
    vector: np.ndarray  # with the lens on the principal axes, counted from the peak
    cross_section: Curvature | None = None  # of the other entries; only in a long valley


class _HigherPeak(Exception):
    """A step along an axis has found a better model than the one taken for the peak."""

    def __init__(self, model: LensedSource) -> None:
        self.model = model


def follow_valley(fitter: Fitter, fitted: Fitted, seed: int, *, straight: bool = False) -> Valley:
    """Return the valley about a model, after moving to any better model that it shows.

    A `straight` valley is only Laplace's Gaussian, which takes no further fit.
    """
    for _ in range(VALLEY.max_restarts):
        try:
            return Valley(fitter, fitted, seed, VALLEY.better_cost, straight)
        except _HigherPeak as higher:
            log.debug("The valley leads to a higher peak")
            moved = fitter.fit(higher.model, fitted.data_matrix, closely=True)
        if not fitted.model.field and moved.logevidence <= fitted.logevidence:
            break
        fitted = moved
    return Valley(fitter, fitted, seed, math.inf, straight)


class Valley:
    """The posterior of a lens and its source.

    Building one raises `_HigherPeak` if a station lies more than `better_cost` below the peak, so
    use `follow_valley`.

    Attributes:
        fitted: the model at the peak.
        tracks: the valley's floor along each axis, with draws of the distance along it.
        logevidence: the total log evidence, with the measured widths in place of Laplace's.
        settled: whether the peak was reached, and the cost rises from it in every direction.
    """

    def __init__(
        self,
        fitter: Fitter,
        fitted: Fitted,
        seed: int,
        better_cost: float,
        straight: bool,
    ) -> None:
        self.fitted = fitted
        self._likelihood = fitter.likelihood
        self._journal = fitter.journal
        self._better_cost = better_cost
        model = fitted.model
        self._nlens = len(model.lens_entries)
        self._axes = linalg.svd(fitted.curvature.root[: self._nlens, : self._nlens])[0]
        rotation = linalg.block_diag(self._axes, np.eye(len(model.vector) - self._nlens))
        self._data_matrix = rotation.T @ fitted.data_matrix @ rotation
        vector = np.concatenate([np.zeros(self._nlens), model.vector[self._nlens :]])
        at_peak = self._likelihood.evaluate(self._model(vector, 0), fitted.evaluation.sampling)
        self._at_peak = at_peak
        self._peak = _Station(0.0, 0.0, vector)
        self._is_long = not (straight or model.field)
        if self._is_long:
            held = self._likelihood.evaluate(self._model(vector, 1), at_peak.sampling)
            self._peak = replace(self._peak, cross_section=self._cross_section(held))
        self._root = Curvature(Linearised(self._likelihood, at_peak), self._data_matrix).root

        random = np.random.default_rng(seed)
        self.logevidence = fitted.logevidence
        self.settled = fitted.settled
        self.tracks: list[Track] = []
        self._floors = []
        for axis in range(self._nlens):
            quantiles = stratified(VALLEY.nsamples, random)
            if straight:
                stations = [self._peak, self._beside_peak(axis)]
                draws = special.ndtri(quantiles)
            else:
                stations = [*reversed(self._march(axis, -1)), self._peak, *self._march(axis, +1)]
                if len(stations) == 1:
                    raise EvaluationError("the evidence cannot be computed beside its peak")
                draws, width = _distribution(stations, quantiles)
                self.logevidence += math.log(width)
            distances = np.array([station.distance for station in stations])
            track = Track(distances, [self.model_at(station.vector) for station in stations], draws)
            self.tracks.append(track)
            self._floors.append(track.through([station.vector for station in stations]))
            if axis == 0:
                self._cross_sections = self._cross_sections_at(stations)
            self._journal.advance((axis + 1) / self._nlens)

    def _beside_peak(self, axis: int) -> _Station:
        """Return a station that only shows the direction of an axis."""
        step = VALLEY.straight_step
        vector = self._peak.vector + step * self._root[:, axis]
        return _Station(step, step**2, vector)

    def _model(self, vector: np.ndarray, nheld: int) -> LensedSource:
        """Return the model of a vector, with the first `nheld` axes of its lens held."""
        peak = self.fitted.model
        origin = peak.lens_entries + self._axes[:, :nheld] @ vector[:nheld]
        lenses = LensSlice(peak.lenses, origin, self._axes[:, nheld:])
        sliced = replace(peak, lenses=lenses, lens_entries=vector[nheld : self._nlens])
        return sliced.moved(vector[nheld:])

    def model_at(self, vector: np.ndarray) -> LensedSource:
        """Return the model of a vector of the valley, with a lens of the fit's own family."""
        peak = self.fitted.model
        lens_entries = peak.lens_entries + self._axes @ vector[: self._nlens]
        return peak.moved(np.concatenate([lens_entries, vector[self._nlens :]]))

    def _march(self, axis: int, side: int) -> list[_Station]:
        """Return stations to one side of the peak, out to where the posterior is small."""
        stride, reach = VALLEY.stride_and_reach
        if axis == 0 and self._is_long:
            stride, reach = VALLEY.longest_stride_and_reach
        last = self._peak
        slope = self._root[:, axis]
        step = stride
        stations = []
        for _ in range(VALLEY.max_tries):
            station = self._station(
                axis, last.distance + side * step, last.vector + side * step * slope
            )
            last_sigmas = math.sqrt(max(last.rise, 0.0))
            gained = math.sqrt(max(station.rise, 0.0)) - last_sigmas if station else math.inf
            if station is None or gained > VALLEY.max_overshoot * stride:
                step *= max(stride / gained, VALLEY.least_shortening)
                continue
            stations.append(station)
            if station.rise > reach**2:
                break
            slope = (station.vector - last.vector) / (station.distance - last.distance)
            step *= min(stride / max(gained, 1e-9), VALLEY.most_lengthening)
            last = station
        return stations

    def _station(self, axis: int, distance: float, guess: np.ndarray) -> _Station | None:
        """Return the best model as far along an axis as the vector `guess`, or None."""
        nheld = axis + 1
        sampling = self._at_peak.sampling
        least_gain = VALLEY.least_gain_with_field if self.fitted.model.field else VALLEY.least_gain

        def descended() -> list[float]:
            start = self._likelihood.evaluate(self._model(guess, nheld), sampling)
            descent = Descent(
                self._likelihood, start, self._data_matrix[nheld:, nheld:], self._journal.changed
            )
            end = descent.run(lambda _: least_gain, VALLEY.max_steps).evaluation
            return end.model.vector.tolist()

        try:
            entries = self._journal.recall("station", guess, descended)
            vector = np.concatenate([guess[:nheld], entries])
            end = self._likelihood.evaluate(self._model(vector, nheld), sampling)
            cross_section = self._cross_section(end) if axis == 0 and self._is_long else None
        except EvaluationError:
            return None
        rises = [end.cost - self._at_peak.cost]
        if cross_section and self._peak.cross_section:
            at_peak = self._peak.cross_section.total_logevidence
            rises.append(2 * (at_peak - cross_section.total_logevidence))
        rise = min(rises)
        log.debug("Axis %d: the cost rises by %.2f at %.2f sigma", axis, rise, distance)
        fall = -max(rises)
        if fall > self._better_cost:
            raise _HigherPeak(self.model_at(vector))
        if fall > VALLEY.unsettled_cost:
            self.settled = False
        return _Station(distance, rise, vector, cross_section)

    def _cross_section(self, evaluation: Evaluation) -> Curvature:
        """Return the posterior about a model whose place along the longest axis is held."""
        linearised = Linearised(self._likelihood, evaluation)
        return Curvature(linearised, linearised.data_matrix)

    def _cross_sections_at(self, stations: list[_Station]) -> Callable[[np.ndarray], np.ndarray]:
        """Return how the errors of the lens's other axes change along the longest."""
        nothers = self._nlens - 1
        changes = np.zeros((len(stations), nothers, nothers))
        for change, station in zip(changes, stations, strict=True):
            if station.cross_section:
                change += station.cross_section.root[:nothers, :nothers]
                change -= self._root[1 : self._nlens, 1 : self._nlens]
        distances = [station.distance for station in stations]
        spline = interpolate.CubicSpline(distances, changes)
        return lambda along: spline(np.clip(along, distances[0], distances[-1]))

    def vectors(self, distances: np.ndarray) -> np.ndarray:
        """Return the vectors of the valley at `distances` along its axes: [sample, axis]."""
        vectors = self._peak.vector + sum(
            floor(along) for floor, along in zip(self._floors, distances.T, strict=True)
        )
        turned = self._cross_sections(distances[:, 0]) @ distances[:, 1:, None]
        vectors[:, 1 : self._nlens] += turned[:, :, 0]
        return vectors

    def log_volumes(self, distances: np.ndarray) -> np.ndarray:
        """Return the log of the volume of the lens's entries in a unit volume of `distances`."""
        widths = np.tile(np.diag(self._root)[: self._nlens], (len(distances), 1))
        widths[:, 1:] += np.diagonal(self._cross_sections(distances[:, 0]), axis1=1, axis2=2)
        return np.log(np.abs(widths)).sum(axis=1)

    def lens_entries(self, distances: np.ndarray) -> np.ndarray:
        """Return the lenses at `distances` [sample, axis], as entries of the fit's own family."""
        along_axes = self.vectors(distances)[:, : self._nlens]
        return self.fitted.model.lens_entries + along_axes @ self._axes.T


def _distribution(stations: list[_Station], quantiles: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the distances along an axis at those `quantiles`, and its width over Laplace's."""
    distances = np.array([station.distance for station in stations])
    rises = np.array([station.rise for station in stations])
    # Past the last station the cost goes on as a parabola, unless it has hardly begun to rise.
    ends = [
        distances[end] * max(VALLEY.tail_sigmas / math.sqrt(rises[end]), 1.0)
        if rises[end] > 1
        else distances[end]
        for end in (0, -1)
    ]
    grid = np.linspace(ends[0], ends[1], _GRID_POINTS)
    # Only the departure from the parabola that fits the stations best is interpolated.
    curvature = max(rises @ distances**2, 0.0) / np.sum(distances**4)
    inside = np.clip(grid, distances[0], distances[-1])
    departure = interpolate.PchipInterpolator(distances, rises - curvature * distances**2)
    rise = curvature * inside**2 + departure(inside)
    beyond = grid != inside
    rise[beyond] *= (grid[beyond] / inside[beyond]) ** 2
    density = np.exp(-rise / 2)
    cumulative = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1]) / 2])
    width = cumulative[-1] * (grid[1] - grid[0]) / math.sqrt(2 * math.pi)
    return np.interp(quantiles * cumulative[-1], cumulative, grid), width
