"""Find the peak of the evidence and its width, from a quadratic through points several sigma out.

The log evidence (eq. 10 of Powell et al. 2021) is rough at the level of 1, so its gradient at one
lens gives no curvature. The stencil is instead a set of points that lie a few sigma from a centre.
Each round of a climb

1. evaluates new points, in random directions;
2. fits a quadratic to all the points so far;
3. adds the gradient of what the paper's log det leaves out;
4. moves the centre to the minimum, and gives the stencil the shape of the quadratic.

The first round takes only misfits, at opposite pairs of points, which is enough to find the way.
Later rounds take gradients too, at the corners of a simplex. For n keys, those n + 1 points fix the
whole curvature, for which misfits alone need n^2 points. But a simplex has no opposite points, so
it mistakes a skew for curvature. The climb therefore goes back to pairs if the gradients prove
rough or show no peak. It keeps to pairs on a mesh so small that each misfit has the full log det.

Section 2 of the paper has no such step; it maximises by simulated annealing alone.

Throughout, a `root` is a square root of the inverse covariance of the local coordinates y, so that
root @ (y - centre) counts standard deviations.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.local_coordinates import LocalCoordinates, Quadratic
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.quadratic_fit import fit_quadratic
from casa_lensmodel.inference.settings import STENCIL
from casa_lensmodel.likelihood.evidence import Solution

log = logging.getLogger(__name__)

_NEWTON_STEPS = 4  # that find the local coordinates of a vector


@dataclass(frozen=True)
class Peak:
    """A peak of the evidence, about which -2 log evidence rises as |root @ (y - best)|^2."""

    coordinates: LocalCoordinates
    best: np.ndarray  # the local coordinates y of the peak
    root: np.ndarray
    settled: bool  # whether the climb converged
    bounded: bool  # whether the evidence falls off in every direction
    roughness: float  # the rms of the misfit about the quadratic
    logdet_gradient: np.ndarray  # the gradient in y of what the paper's log det leaves out
    jagged: bool  # whether the climb was given up, as where no lens of the space fits the data

    @property
    def vector(self) -> np.ndarray:
        """The vector of the lens at the peak."""
        return self.coordinates.vector(self.best)

    def distance(self, vector: np.ndarray) -> float:
        """Return how many sigma a lens is from the peak, following the bend of the coordinates."""
        y = self.best
        for _ in range(_NEWTON_STEPS):
            residual = vector - self.coordinates.vector(y)
            y = y + np.linalg.lstsq(self.coordinates.jacobian(y), residual, rcond=None)[0]
        return float(np.linalg.norm(self.root @ (y - self.best)))

    def vectors(self, sigmas: np.ndarray) -> np.ndarray:
        """Return the vectors at the rows of `sigmas`, which count sigma from the peak."""
        offsets = np.linalg.solve(self.root, sigmas.T).T
        return np.array([self.coordinates.vector(self.best + offset) for offset in offsets])


@dataclass(frozen=True)
class _Shape:
    """What one round has measured of the misfit about the stencil's centre."""

    gradient: np.ndarray  # in y
    curvatures: np.ndarray  # along the principal axes, rising; 1 is what the last round expected
    peak_root: np.ndarray
    # The stencil keeps its arms short even where the peak is wide, so it has a root of its own.
    stencil_root: np.ndarray
    # The arms that the peak's width calls for, over the longest that are allowed; largest first.
    arm_ratios: np.ndarray
    roughness: float  # the rms of the misfit about the quadratic
    has_rough_gradients: bool

    @property
    def is_bounded(self) -> bool:
        """Whether the evidence falls off in every direction."""
        return bool(self.curvatures[0] > STENCIL.min_curvature)

    def confirms_last_round(self) -> bool:
        """Return whether the points lie on the quadratic that was expected."""
        lowest, highest = STENCIL.confirming_curvatures
        as_expected = self.curvatures[0] > lowest and self.curvatures[-1] < highest
        return bool(as_expected and self.roughness < STENCIL.confirming_roughness)

    def suits_stencil(self) -> bool:
        """Return whether the stencil had about the peak's shape, or could be made no wider."""
        lowest, highest = STENCIL.settled_curvatures
        wide_enough = self.curvatures[0] > lowest or self.arm_ratios[0] > 1
        return bool(wide_enough and self.curvatures[-1] < highest)


class Stencil:
    """The evaluations of one climb, which are all at the strength of the solution `near`."""

    def __init__(
        self, objective: Objective, coordinates: LocalCoordinates, near: Solution, seed: int
    ) -> None:
        self._objective = objective
        self._coordinates = coordinates
        self._near = near
        self._random = np.random.default_rng(seed)
        self._nkeys = len(coordinates.origin)
        # The local coordinates, the misfit and the gradient (or NaN) of every evaluated point.
        self._points: list[np.ndarray] = []
        self._misfits: list[float] = []
        self._gradients: list[np.ndarray] = []

    def climb(self, like: Peak | None = None) -> Peak:
        """Move and reshape the stencil until its quadratic peaks well inside it.

        `like` is the peak of a similar problem in the same coordinates. If it is given, its shape
        is trusted, and only the new place of the peak is sought.
        """
        space = self._objective.space
        if like is None:
            centre = np.zeros(self._nkeys)
            root = self._first_root()
        else:
            centre = like.best
            root = like.root
        logdet_gradient = np.zeros(self._nkeys)
        logdet_centre: np.ndarray | None = None  # where that gradient was measured
        acceptable_misfit = math.inf  # above this, the last step was a poor one
        poor_steps = 0
        gradients_help = self._objective.misfits_take_papers_logdet

        for number in range(1, STENCIL.max_rounds + 1):
            seeks_only_the_way = number == 1 or like is not None
            if gradients_help and not seeks_only_the_way:
                misfit = self._evaluate_simplex(centre, root)
                shape = self._measure_shape(centre, root)
                gradients_help = shape.is_bounded and not shape.has_rough_gradients
                if not gradients_help:
                    self._gradients = [np.full(self._nkeys, np.nan) for _ in self._gradients]
            if seeks_only_the_way or not gradients_help:
                misfit = self._evaluate_pairs(centre, root, nframes=1 if seeks_only_the_way else 2)
                shape = self._measure_shape(centre, root)
            if math.isfinite(misfit) and misfit > acceptable_misfit:
                poor_steps += 1
            root = shape.stencil_root

            if logdet_centre is None or _is_beyond_gradient(root @ (centre - logdet_centre)):
                logdet_gradient = self._logdet_gradient(centre, root)
                logdet_centre = centre
            quadratic = Quadratic(centre, shape.gradient + logdet_gradient, root)
            max_step = STENCIL.max_step_radii * STENCIL.radius
            best = quadratic.minimum(self._coordinates, space, max_step)
            step = float(np.linalg.norm(root @ (best - centre)))  # in sigma

            acceptable_misfit = math.inf
            if step > STENCIL.radius:
                # The quadratic predicts that the misfit plus the correction falls by step^2.
                least_gain = STENCIL.poor_gain_fraction * step**2
                acceptable_misfit = misfit - logdet_gradient @ (best - centre) - least_gain
            centre = best
            log.info(
                "Stencil %d: roughness %.1f; moved %.1f sigma, to %s",
                number,
                shape.roughness,
                step,
                space.lens(self._coordinates.vector(centre)).summary(),
            )
            log.debug("curvatures %s, spread %s", shape.curvatures.round(2), shape.arm_ratios)

            if shape.confirms_last_round() and step < STENCIL.confirming_step:
                # New random directions have confirmed the model, so there is nothing more to learn.
                settled = True
            elif like is not None:
                settled = step < STENCIL.radius
            else:
                settled = number > 1 and step < STENCIL.settled_step and shape.suits_stencil()
            if settled or poor_steps == STENCIL.max_poor_steps:
                break

        return Peak(
            coordinates=self._coordinates,
            best=centre,
            root=shape.peak_root,
            settled=settled,
            bounded=shape.is_bounded,
            roughness=shape.roughness,
            logdet_gradient=logdet_gradient,
            jagged=poor_steps == STENCIL.max_poor_steps and not settled,
        )

    def _evaluate(self, points: list[np.ndarray]) -> np.ndarray:
        """Return the misfits at points in y, and keep the finite ones for the regression."""
        vectors = [self._coordinates.vector(y) for y in points]
        misfits = self._objective.misfits(vectors, self._near)
        for y, misfit in zip(points, misfits, strict=True):
            self._keep(y, misfit, np.full(self._nkeys, np.nan))
        return np.array(misfits)

    def _keep(self, y: np.ndarray, misfit: float, gradient: np.ndarray) -> None:
        if math.isfinite(misfit):
            self._points.append(y)
            self._misfits.append(misfit)
            self._gradients.append(gradient)

    def _misfit_at_origin(self) -> float:
        """Return the misfit at y = 0, or if that fails a fraction of a sigma away."""
        for y in self._at_and_beside(np.zeros(self._nkeys)):
            misfit = float(self._evaluate([y])[0])
            if math.isfinite(misfit):
                return misfit
        raise EvaluationError("the evidence cannot be computed near the best lens")

    def _first_root(self) -> np.ndarray:
        """Return a diagonal root, from the width of the misfit along each axis of y.

        Gauss-Newton underestimates those widths. So each arm of the stencil is rescaled until the
        misfit at its two ends has risen by about the square of the stencil's radius.
        """
        central_misfit = self._misfit_at_origin()
        axes = np.eye(self._nkeys)
        max_arms = STENCIL.max_arm / np.linalg.norm(self._coordinates.axes, axis=0)
        arms = np.minimum(2 * STENCIL.radius, max_arms)
        min_rise, max_rise = STENCIL.rise_limits
        lowest_ratio, highest_ratio = STENCIL.settled_arm_ratios
        unsettled = np.arange(self._nkeys)
        for _ in range(STENCIL.max_rescalings):
            ends = [sign * arms[k] * axes[k] for k in unsettled for sign in (1, -1)]
            with np.errstate(invalid="ignore"):
                rises = self._evaluate(ends).reshape(-1, 2).mean(axis=1) - central_misfit
            rises = np.fmax(np.fmin(rises, max_rise), min_rise)
            old_arms = arms[unsettled]
            factors = STENCIL.radius / np.sqrt(rises)
            new_arms = np.minimum(old_arms * factors, max_arms[unsettled])
            arms[unsettled] = new_arms
            shrank = new_arms <= lowest_ratio * old_arms
            grew = new_arms >= highest_ratio * old_arms
            unsettled = unsettled[shrank | grew]
        return np.diag(STENCIL.radius / arms)

    def _evaluate_pairs(self, centre: np.ndarray, root: np.ndarray, nframes: int) -> float:
        """Evaluate the centre and pairs of points about it, and return the misfit at the centre.

        Each frame is a random set of orthogonal directions, with one pair of points along each.
        """
        nkeys = self._nkeys
        shortest, longest = STENCIL.radius_factors
        points = [centre]
        for _ in range(nframes):
            frame = self._random_frame()
            lengths = STENCIL.radius * self._random.uniform(shortest, longest, nkeys)
            for arm in np.linalg.solve(root, frame * lengths).T:
                points += [centre + arm, centre - arm]
        return float(self._evaluate(points)[0])

    def _evaluate_simplex(self, centre: np.ndarray, root: np.ndarray) -> float:
        """Take gradients at the corners of a simplex, and return the misfit at its centre."""
        ncorners = self._nkeys + 1
        centring = np.eye(ncorners) - 1 / ncorners
        directions = np.linalg.svd(centring)[0][:, : self._nkeys] @ self._random_frame()
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        corners = centre + np.linalg.solve(root, STENCIL.radius * directions.T).T
        vectors = [self._coordinates.vector(y) for y in corners]
        results = self._objective.misfits_and_gradients(vectors, self._near)
        for y, (misfit, gradient) in zip(corners, results, strict=True):
            self._keep(y, misfit, gradient @ self._coordinates.jacobian(y))
        return float(self._evaluate([centre])[0])

    def _random_frame(self) -> np.ndarray:
        """Return a random set of orthogonal unit vectors."""
        return np.linalg.qr(self._random.standard_normal((self._nkeys, self._nkeys)))[0]

    def _measure_shape(self, centre: np.ndarray, root: np.ndarray) -> _Shape:
        """Return the shape of the misfit about `centre`. `root` is the shape that was expected."""
        if len(self._points) <= self._nkeys:
            raise EvaluationError("the evidence cannot be computed near the best lens")
        sigmas = (np.array(self._points) - centre) @ root.T
        per_sigma = np.array(self._gradients) @ np.linalg.inv(root)
        fitted = fit_quadratic(sigmas, np.array(self._misfits), per_sigma)
        curvatures, principal_axes = np.linalg.eigh(fitted.curvature)
        sharpening = np.sqrt(np.clip(curvatures, STENCIL.min_curvature, None))
        peak_root = (sharpening[:, None] * principal_axes.T) @ root

        scaled_axes = STENCIL.radius / STENCIL.max_arm * self._coordinates.axes
        _, arm_ratios, directions = np.linalg.svd(scaled_axes @ np.linalg.inv(peak_root))
        shortening = np.maximum(arm_ratios, 1.0)
        stencil_root = (shortening[:, None] * directions) @ peak_root
        return _Shape(
            gradient=fitted.gradient @ root,
            curvatures=curvatures,
            peak_root=peak_root,
            stencil_root=stencil_root,
            arm_ratios=arm_ratios,
            roughness=fitted.roughness,
            has_rough_gradients=fitted.has_rough_gradients,
        )

    def _logdet_gradient(self, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Return the gradient in y of what the paper's log det leaves out.

        That correction changes slowly with the lens, so it is taken to be linear. Where its
        gradient cannot be computed, as under a very weak prior, differences stand in for it.
        """
        coordinates = self._coordinates
        strength = self._near.strength
        gradient = self._objective.logdet_gradient(coordinates.vector(centre), strength)
        if gradient is not None:
            return gradient @ coordinates.jacobian(centre)
        arms = STENCIL.radius * np.linalg.inv(root).T
        vectors = [coordinates.vector(y) for y in centre + np.vstack([arms, -arms])]
        values = np.array(self._objective.logdet_corrections(vectors, strength), float)
        if np.isnan(values).any():  # None has become NaN.
            raise EvaluationError("the log determinant cannot be computed near the best lens")
        ahead, behind = values.reshape(2, -1)
        return (ahead - behind) / (2 * STENCIL.radius) @ root

    def _at_and_beside(self, y: np.ndarray) -> list[np.ndarray]:
        """Return `y`, and then the points to try in its place if it fails."""
        return [y, *(y + STENCIL.origin_offset * np.eye(self._nkeys))]


def _is_beyond_gradient(sigmas: np.ndarray) -> bool:
    """Return whether a move, in sigma, is too long for the log det's gradient still to hold."""
    return bool(np.linalg.norm(sigmas) > STENCIL.gradient_range_radii * STENCIL.radius)
