"""The peak of the evidence and its width, from a quadratic through points several sigma out.

The evidence is rough at the level of 1, so narrow finite differences would measure only that. The
points come in opposite pairs: their sums give the curvature, and their differences the slope.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.local_coordinates import LocalCoordinates, Quadratic
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.likelihood.evidence import Solution

log = logging.getLogger(__name__)

_RADIUS = 3.5  # in sigma
_MOST_ROUNDS = 6
_SETTLED = 1.2  # a last step, in sigma, that is well inside the stencil
_INSIDE = 2.5
_MOST_LETDOWNS = 3  # long steps that gain under a quarter of what their quadratic foretold
# No axis is probed further than this, in the units of the vector, however flat the evidence is.
_LONGEST_ARM = 0.25


@dataclass(frozen=True)
class Peak:
    """The cost is about |root (y - best)|^2 in the coordinates of `coordinates`."""

    coordinates: LocalCoordinates
    best: np.ndarray
    root: np.ndarray
    settled: bool
    bounded: bool  # whether the evidence falls off in every direction
    roughness: float  # the rms of the cost about the quadratic
    logdet_gradient: np.ndarray  # the gradient of what the paper's log det leaves out
    jagged: bool  # whether it was given up, as where no lens of the space fits the data

    @property
    def vector(self) -> np.ndarray:
        return self.coordinates.vector(self.best)

    def distance(self, vector: np.ndarray) -> float:
        """In sigma, following the bend of the chart."""
        coordinates, y = self.coordinates, self.best
        for _ in range(4):
            y = (
                y
                + np.linalg.lstsq(
                    coordinates.jacobian(y), vector - coordinates.vector(y), rcond=None
                )[0]
            )
        return float(np.linalg.norm(self.root @ (y - self.best)))

    def vectors(self, sigmas: np.ndarray) -> np.ndarray:
        """The vectors at the rows of `sigmas`, which count standard deviations from the peak."""
        offsets = np.linalg.solve(self.root, sigmas.T).T
        return np.array([self.coordinates.vector(self.best + offset) for offset in offsets])


class Stencil:
    """Evaluations about one lens, at the strength of `near`."""

    def __init__(
        self, objective: Objective, coordinates: LocalCoordinates, near: Solution, seed: int
    ) -> None:
        self._objective, self._chart, self._near = objective, coordinates, near
        self._random, self._size = np.random.default_rng(seed), len(coordinates.origin)
        self._points: list[np.ndarray] = []
        self._costs: list[float] = []

    def _evaluate(self, ys: list[np.ndarray]) -> np.ndarray:
        """The objective's misfits; the points are kept for the regression."""
        costs = self._objective.misfits([self._chart.vector(y) for y in ys], self._near)
        for y, cost in zip(ys, costs, strict=True):
            if math.isfinite(cost):
                self._points.append(y)
                self._costs.append(cost)
        return np.array(costs)

    def _middle(self) -> float:
        """Return the misfit at the chart's origin, or if that fails a tenth of a sigma away."""
        for y in [np.zeros(self._size), *(0.1 * np.eye(self._size))]:
            if math.isfinite(misfit := float(self._evaluate([y])[0])):
                return misfit
        raise EvaluationError("the evidence cannot be computed near the best lens")

    def _first_root(self) -> np.ndarray:
        """Stretch each axis of Gauss-Newton, which is too sure of itself, to its true width."""
        middle, axes = self._middle(), np.eye(self._size)
        longest = _LONGEST_ARM / np.linalg.norm(self._chart.axes, axis=0)
        arms, unsure = np.minimum(2 * _RADIUS, longest), np.arange(self._size)
        for _ in range(4):
            ends = [sign * arms[k] * axes[k] for k in unsure for sign in (1, -1)]
            with np.errstate(invalid="ignore"):
                rises = self._evaluate(ends).reshape(-1, 2).mean(axis=1) - middle
            last, change = arms[unsure], _RADIUS / np.sqrt(np.fmax(np.fmin(rises, 1e3), 1.0))
            arms[unsure] = np.minimum(last * change, longest[unsure])
            unsure = unsure[(arms[unsure] <= 0.6 * last) | (arms[unsure] >= 1.6 * last)]
        return np.diag(_RADIUS / arms)

    def _logdet_tilt(self, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The gradient of what the paper's log det leaves out, from the corners of a simplex.

        That part changes slowly with the lens, so it is close to a plane.
        """
        n = self._size
        corners = np.linalg.svd(np.eye(n + 1) - 1 / (n + 1))[0][:, :n] * _RADIUS
        rows, left_out = [], []
        for _ in range(2):  # a corner that fails is tried once more, a little further in
            vectors = [self._chart.vector(centre + np.linalg.solve(root, each)) for each in corners]
            corrections = self._objective.left_out(vectors, self._near.strength)
            for corner, correction in zip(corners, corrections, strict=True):
                if correction is not None:
                    rows.append(corner)
                    left_out.append(correction)
            corners = 0.9 * corners[[correction is None for correction in corrections]]
        if len(rows) < 2:
            raise EvaluationError("the log determinant cannot be computed near the best lens")
        offsets = np.array(rows) - np.mean(rows, axis=0)
        return (
            np.linalg.lstsq(offsets, np.array(left_out) - np.mean(left_out), rcond=1e-6)[0] @ root
        )

    def _sample(self, centre: np.ndarray, root: np.ndarray, frames: int) -> float:
        """Returns the misfit at the centre."""
        ys = [centre]
        for _ in range(frames):
            frame = np.linalg.qr(self._random.standard_normal((self._size,) * 2))[0]
            lengths = _RADIUS * self._random.uniform(0.75, 1.25, self._size)
            for arm in np.linalg.solve(root, frame * lengths).T:
                ys += [centre + arm, centre - arm]
        return float(self._evaluate(ys)[0])

    def _regress(
        self, centre: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The slope and the curvature in units of `root`, and the scatter about them."""
        if len(self._points) <= self._size:
            raise EvaluationError("the evidence cannot be computed near the best lens")
        n, z = self._size, (np.array(self._points) - centre) @ root.T
        rows, columns = np.triu_indices(n)
        radii2 = (z**2).sum(axis=1)
        design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
        # The unknown is the departure from the last model, which holds where the points say little.
        excess = np.array(self._costs) - min(self._costs) - radii2
        stiffness = np.diag(np.concatenate([np.full(n + 1, 1e-6), np.full(len(rows), 2.0)]))
        nearness = weights = 1 / (1.5 + 0.5 * (radii2 / _RADIUS**2) ** 2)
        for _ in range(4):
            terms = np.linalg.lstsq(
                np.vstack([design * weights[:, None], stiffness]),
                np.concatenate([excess * weights, np.zeros(len(stiffness))]), rcond=None,
            )[0]  # fmt: skip
            misses = (excess - design @ terms) * nearness
            scale = max(float(stats.median_abs_deviation(misses, scale="normal")), 0.3)
            weights = nearness / np.sqrt(1 + (misses / (3 * scale)) ** 2) / max(scale, 1.0)
        upper = np.zeros((n, n))
        upper[rows, columns] = terms[n + 1 :]
        return terms[1 : n + 1], np.eye(n) + (upper + upper.T) / 2, 2 * scale

    def climb(self, like: Peak | None = None) -> Peak:
        """Move and reshape the stencil until its quadratic peaks well inside it.

        `like` is the peak of a similar problem on this chart; then only the new place is sought.
        """
        space, axes = self._objective.space, self._chart.axes
        centre, root = (
            (like.best, like.root) if like else (np.zeros(self._size), self._first_root())
        )
        logdet_gradient, tilted_at, widest = (
            np.zeros(self._size),
            None,
            _RADIUS / _LONGEST_ARM * axes,
        )
        letdowns, hoped = 0, math.inf
        for number in range(_MOST_ROUNDS):
            misfit = self._sample(centre, root, 2 if number and not like else 1)
            if hoped < misfit < math.inf:
                letdowns += 1
            slope, curvature, roughness = self._regress(centre, root)
            values, vectors = np.linalg.eigh(curvature)
            slope = slope @ root
            peak_root = np.sqrt(np.clip(values, 0.25, None))[:, None] * vectors.T @ root
            # The stencil keeps its arms short even where the peak is wide.
            spread, directions = np.linalg.svd(widest @ np.linalg.inv(peak_root))[1:]
            root = np.maximum(spread, 1.0)[:, None] * directions @ peak_root
            if tilted_at is None or np.linalg.norm(root @ (centre - tilted_at)) > 3 * _RADIUS:
                logdet_gradient, tilted_at = self._logdet_tilt(centre, root), centre
            best = Quadratic(centre, slope + logdet_gradient, root).minimum(
                self._chart, space, 2 * _RADIUS
            )
            step = float(np.linalg.norm(root @ (best - centre)))
            hoped = (
                misfit - logdet_gradient @ (best - centre) - step**2 / 4
                if step > _RADIUS
                else math.inf
            )
            centre = best
            log.info(
                "Stencil %d: roughness %.1f; moved %.1f sigma, to %s", number + 1, roughness, step,
                space.lens(self._chart.vector(centre)).summary(),
            )  # fmt: skip
            log.debug("curvatures %s, spread %s", values.round(2), spread)
            shaped = values[-1] < 2.5 and (values[0] > 0.4 or spread[0] > 1)
            # A random frame that confirms the first model leaves nothing more to learn.
            confirmed = values[0] > 0.85 and values[-1] < 1.15 and roughness < 1 and step < _INSIDE
            settled = bool(
                confirmed or (step < _RADIUS if like else number and step < _SETTLED and shaped)
            )
            if settled or letdowns == _MOST_LETDOWNS:
                break
        bounded = bool(values[0] > 0.25)
        jagged = letdowns == _MOST_LETDOWNS and not settled
        return Peak(
            self._chart, centre, peak_root, settled, bounded, roughness, logdet_gradient, jagged
        )
