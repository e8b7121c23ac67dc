"""Gauss-Newton steps on the lens, with the source free to readjust.

Powell et al. (2021) use no derivatives of the evidence. Here the first two terms of their eq. 10,
chi2 and the source's prior, are made quadratic in the lens by linearising the lensed sky. The log
determinants are left out of that quadratic, but a step is accepted only if it lowers the whole
cost.

The steps cover large distances in few evaluations. Their curvature leaves out the source's
uncertainty, so it is too sharp to give errors; `stencil` measures those.
"""

from __future__ import annotations

import logging

import numpy as np

from casa_lensmodel.inference.optimise.local_coordinates import LocalCoordinates, Quadratic
from casa_lensmodel.inference.optimise.mode import Candidate
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.settings import GAUSS_NEWTON
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import (
    MarginalisedChanges,
    dirty_residual,
    sky_gradient,
    whitener,
)
from casa_lensmodel.models.mass.derivatives import is_on_a_galaxy
from casa_lensmodel.models.source.pixellated.mesh import centre_and_size
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)

# The least curvature along a component of the vector, for where the data say nothing of it.
MIN_LENS_CURVATURE = GAUSS_NEWTON.unconstrained_width**-2
_UNLIMITED_RADIUS = 1e6  # in sigma, for a step that only its damping keeps short


class LinearisedSky:
    """The lensed sky of one solution as a function of the lens's vector, with the source held.

    The sky is taken to be linear in the positions of the rays. `jacobian` [component, pixel] is its
    derivative in the components of the vector, at the pixels of the mask.
    """

    def __init__(
        self, inverter: Inverter, space: ParameterSpace, vector: np.ndarray, solution: Solution
    ) -> None:
        self._inverter = inverter
        self._space = space
        self._vector = vector
        system = solution.system
        self._recipe = system.plane.recipe
        # [pixel, 2]: the change of brightness as a ray moves by the size of the source plane.
        self._gradient = sky_gradient(system, solution.approximate.values) * system.plane.mesh.size
        half_cell = inverter.data.grid.cell_arcsec / 2
        self._gradient[is_on_a_galaxy(system.plane.lens, inverter.pixels, half_cell)] = 0.0
        self._steps = GAUSS_NEWTON.difference_step * np.eye(len(vector))
        self._ahead = self._skies(self._steps)
        self._behind = self._skies(-self._steps)
        self.jacobian = (self._ahead - self._behind) / (2 * GAUSS_NEWTON.difference_step)

    def _sky(self, step: np.ndarray) -> np.ndarray:
        """Return the sky [pixel], but for a constant, after the vector has changed by `step`."""
        rays = self._recipe.rays(self._space.lens(self._vector + step))
        # The prior ignores a shift or a scaling of the whole source plane, so take those out.
        centre, size = centre_and_size(rays, self._inverter.brightness_weights)
        return np.einsum("ij,ij->i", self._gradient, (rays - centre) / size)

    def _skies(self, steps: np.ndarray) -> np.ndarray:
        """Return the skies [step, pixel] for the rows of `steps`."""
        return np.array(list(in_threads(self._sky, steps, self._inverter.nthreads)))

    def second_derivatives(self, rows: np.ndarray) -> np.ndarray:
        """Return the products [row, a, b] of `rows` [row, pixel] with the sky's second derivative.

        The derivative is in the components a and b of the vector.
        """
        nkeys = len(self._vector)
        ahead = self._ahead
        central = self._sky(np.zeros(nkeys))

        def second_difference(pair: list[int]) -> np.ndarray:
            a, b = pair
            if a == b:
                return rows @ (ahead[a] + self._behind[a] - 2 * central)
            ahead_in_both = self._sky(self._steps[a] + self._steps[b])
            return rows @ (ahead_in_both - ahead[a] - ahead[b] + central)

        a, b = np.triu_indices(nkeys)
        pairs = np.column_stack([a, b]).tolist()
        differences = list(in_threads(second_difference, pairs, self._inverter.nthreads))
        upper_triangle = np.transpose(differences) / GAUSS_NEWTON.difference_step**2
        derivatives = np.empty((len(rows), nkeys, nkeys))
        derivatives[:, a, b] = upper_triangle
        derivatives[:, b, a] = upper_triangle
        return derivatives


def linearise(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> tuple[LocalCoordinates, np.ndarray]:
    """Return coordinates y about `vector`, and the gradient of the cost in them.

    In these coordinates the cost is about gradient . y + |y|^2, plus a constant.
    """
    # Each of these is summed over the sources, and takes its shape from the first.
    curvature = np.zeros(1)
    second_derivatives = np.zeros(1)
    gradient = np.zeros(1)
    for inverter, part in zip(objective.likelihood.parts, solution.parts, strict=True):
        sky = LinearisedSky(inverter, objective.space, vector, part)
        # Only the change of the sky that the source cannot imitate constrains the lens.
        unabsorbed = MarginalisedChanges.of(inverter, part.system, sky.jacobian, MIN_LENS_CURVATURE)
        curvature = curvature + unabsorbed.curvature
        second_derivatives = second_derivatives + sky.second_derivatives(unabsorbed.seen)
        gradient = gradient - 2 * sky.jacobian @ dirty_residual(
            part.system, part.approximate.values
        )
    axes = whitener(curvature, MIN_LENS_CURVATURE)
    # The bend is the change of the lens that best cancels the second-order change of the sky.
    bend = -np.einsum("ij,jab->iab", axes @ axes.T, second_derivatives)
    return LocalCoordinates(vector, axes, bend), gradient @ axes


def coordinates_about(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> LocalCoordinates:
    """Return the coordinates of `linearise`, from the journal if they are there."""

    def compute() -> list[list[float]]:
        coordinates, _ = linearise(objective, vector, solution)
        return [coordinates.axes.tolist(), coordinates.bend.tolist()]

    axes, bend = objective.journal.recall("chart", [*vector, solution.strength], compute)
    return LocalCoordinates(vector, np.array(axes), np.array(bend))


def descend(
    objective: Objective, vector: np.ndarray, solution: Solution, most_steps: int, longest: float
) -> tuple[np.ndarray, Solution]:
    """Take steps until they gain little, and return the last vector with its solution.

    The evidence is at the strength of `solution`, and has the paper's log det. No step changes the
    vector by much more than `longest`.
    """
    current = Candidate(vector, solution, objective.cost(vector, solution))
    for _ in range(most_steps):
        coordinates, gradient = linearise(objective, current.vector, current.solution)
        previous = current
        current = _line_search(objective, previous, coordinates, gradient, longest)
        gain = previous.cost - current.cost
        log.debug("Gauss-Newton gained %.1f in log evidence", gain / 2)
        if gain < GAUSS_NEWTON.min_step_gain:
            break
        # A step that gains just what its quadratic predicted has reached the minimum.
        predicted_gain = gradient @ gradient / 4
        if abs(gain - predicted_gain) < GAUSS_NEWTON.prediction_tolerance:
            break
    return current.vector, current.solution


def _line_search(
    objective: Objective,
    start: Candidate,
    coordinates: LocalCoordinates,
    gradient: np.ndarray,
    max_length: float,
) -> Candidate:
    """Return the best lens along one step from `start`, or `start` if none is better.

    A step that lowers the cost is lengthened for as long as that helps. Otherwise a shorter one is
    tried.
    """
    best = start
    for fraction in GAUSS_NEWTON.step_fractions:
        while True:
            length = max_length * min(fraction, 1.0)
            vector = _damped_step(objective.space, coordinates, fraction * gradient, length)
            solution = objective.solve(vector, start.solution)
            cost = objective.cost(vector, solution)
            if solution is None or cost > best.cost - GAUSS_NEWTON.min_trial_gain:
                break
            best = Candidate(vector, solution, cost)
            fraction *= GAUSS_NEWTON.step_growth
        if best.cost < start.cost:
            break
    return best


def _damped_step(
    space: ParameterSpace, coordinates: LocalCoordinates, gradient: np.ndarray, max_length: float
) -> np.ndarray:
    """Return the vector after a Levenberg-Marquardt step that stays within the priors.

    The step is damped just enough to change the vector by no more than about `max_length`.
    """
    widths = np.linalg.norm(coordinates.axes, axis=0)
    damping = 0.0
    while np.linalg.norm(widths * gradient / (2 + 2 * damping * widths**2)) > max_length:
        damping = max(GAUSS_NEWTON.damping_growth * damping, 1.0)
    root = np.diag(np.sqrt(1 + damping * widths**2))
    quadratic = Quadratic(np.zeros(len(gradient)), gradient, root)
    return coordinates.vector(quadratic.minimum(coordinates, space, _UNLIMITED_RADIUS))
