"""Gauss-Newton steps on the lens, with the source free to readjust.

They cover large distances in few evaluations. Their curvature leaves out the source's uncertainty,
so it is too sharp to give errors.
"""

from __future__ import annotations

import logging

import numpy as np

from casa_lensmodel.inference.optimise.local_coordinates import LocalCoordinates, Quadratic
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import Unabsorbed, pull, sky_gradient, whitener
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.pixellated.mesh import centre_and_size
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)

_DIFFERENCE = 1e-3
# Where the data say nothing of a component, treat it as known to this much.
FLOOR = 0.2**-2
_AS_FORETOLD = 3.0


class Linear:
    """The sky of one solution as a function of the lens's vector, with its source held."""

    def __init__(
        self, inverter: Inverter, space: ParameterSpace, vector: np.ndarray, solution: Solution
    ) -> None:
        self._inverter, self._space, self._vector = inverter, space, vector
        system, source = solution.system, solution.rough.values
        self._gradient = sky_gradient(system, source) * system.plane.mesh.size
        self._steps = _DIFFERENCE * np.eye(len(vector))
        self._ahead, self._behind = self._skies(self._steps), self._skies(-self._steps)
        self.jacobian = (self._ahead - self._behind) / (2 * _DIFFERENCE)

    def _sky(self, step: np.ndarray) -> np.ndarray:
        # The prior ignores a shift or a scaling of the whole source plane, so take those out.
        rays = cast(self._space.lens(self._vector + step), self._inverter.pixels)
        centre, size = centre_and_size(rays, self._inverter.brightness_weights)
        return np.einsum("ij,ij->i", self._gradient, (rays - centre) / size)

    def _skies(self, steps: np.ndarray) -> np.ndarray:
        return np.array(list(in_threads(self._sky, steps, self._inverter.nthreads)))

    def second_derivatives(self, rows: np.ndarray) -> np.ndarray:
        """[row, a, b]: the product of each row with the sky's."""
        n, steps, ahead = len(self._vector), self._steps, self._ahead
        here = self._sky(np.zeros(n))

        def difference(pair: list[int]) -> np.ndarray:
            a, b = pair
            if a == b:
                return rows @ (ahead[a] + self._behind[a] - 2 * here)
            return rows @ (self._sky(steps[a] + steps[b]) - ahead[a] - ahead[b] + here)

        second, (a, b) = np.empty((len(rows), n, n)), np.triu_indices(n)
        changes = in_threads(difference, np.c_[a, b].tolist(), self._inverter.nthreads)
        second[:, a, b] = second[:, b, a] = np.transpose(list(changes)) / _DIFFERENCE**2
        return second


def linearise(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> tuple[LocalCoordinates, np.ndarray]:
    """A chart about `vector` in which the cost is about slope . y + |y|^2, and that slope."""
    curvature, second, slope = np.zeros(1), np.zeros(1), np.zeros(1)
    for inverter, part in zip(objective.likelihood.parts, solution.parts, strict=True):
        linear = Linear(inverter, objective.space, vector, part)
        left = Unabsorbed.of(inverter, part.system, linear.jacobian, FLOOR)
        curvature, second = (
            curvature + left.curvature,
            second + linear.second_derivatives(left.seen),
        )
        slope = slope - 2 * linear.jacobian @ pull(part.system, part.rough.values)
    axes = whitener(curvature, FLOOR)
    bend = -np.einsum("ij,jab->iab", axes @ axes.T, second)
    return LocalCoordinates(vector, axes, bend), slope @ axes


def coordinates_about(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> LocalCoordinates:
    """The chart of `linearise`, from the journal if it is there."""

    def compute() -> list[list[float]]:
        coordinates = linearise(objective, vector, solution)[0]
        return [coordinates.axes.tolist(), coordinates.bend.tolist()]

    axes, bend = objective.journal.recall("chart", [*vector, solution.strength], compute)
    return LocalCoordinates(vector, np.array(axes), np.array(bend))


def descend(
    objective: Objective, vector: np.ndarray, solution: Solution, most_steps: int, longest: float
) -> tuple[np.ndarray, Solution]:
    """Step until the gain is small, at the strength of `solution` and with the paper's log det.

    No step changes the vector by much more than `longest`.
    """
    cost = objective.cost(vector, solution)
    for _ in range(most_steps):
        coordinates, slope = linearise(objective, vector, solution)
        before, near = cost, solution
        for stretch in (1.0, 0.25, 0.05):
            while True:
                trial = _step(objective, coordinates, stretch * slope, longest * min(stretch, 1.0))
                tried = objective.solve(trial, near)
                if tried is None or objective.cost(trial, tried) > cost - 0.1:
                    break
                vector, solution, cost = trial, tried, objective.cost(trial, tried)
                stretch *= 2.2
            if cost < before:
                break
        log.debug("Gauss-Newton gained %.1f in log evidence", (before - cost) / 2)
        # A step that gains just what its quadratic foretold has reached the bottom.
        if before - cost < 2 or abs(before - cost - slope @ slope / 4) < _AS_FORETOLD:
            break
    return vector, solution


def _step(
    objective: Objective, coordinates: LocalCoordinates, slope: np.ndarray, longest: float
) -> np.ndarray:
    """A Levenberg-Marquardt step, damped just enough to keep it short."""
    widths = np.linalg.norm(coordinates.axes, axis=0)
    damping = 0.0
    while np.linalg.norm(widths * slope / (2 + 2 * damping * widths**2)) > longest:
        damping = max(1.5 * damping, 1.0)
    model = Quadratic(np.zeros(len(slope)), slope, np.diag(np.sqrt(1 + damping * widths**2)))
    return coordinates.vector(model.minimum(coordinates, objective.space, 1e6))
