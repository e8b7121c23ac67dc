"""Gauss-Newton steps on the lens, with the source free to readjust.

They cover large distances in few evaluations. Their curvature leaves out the source's uncertainty,
so it is too sharp to give errors.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..inversion.solution import Solution
from ..inversion.solvers import Goal
from ..lens.rays import cast
from ..parallel.threads import in_threads
from ..source.mesh import centre_and_size
from .chart import Chart, Quadratic
from .objective import Objective

log = logging.getLogger(__name__)

_DIFFERENCE = 1e-3
# Where the data say nothing of a component, treat it as known to this much.
_WIDEST = 0.2
_AS_FORETOLD = 3.0


def linearise(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> tuple[Chart, np.ndarray]:
    """A chart about `vector` in which the cost is about slope . y + |y|^2, and that slope."""
    inverter, system, n = objective.inverter, solution.system, len(vector)
    plane, term, source = system.plane, system.term, solution.rough.values
    gradient = plane.lensing @ plane.mesh.gradient(source) * plane.mesh.size

    def stacked(function: Callable[[Any], np.ndarray], items: Iterable[Any]) -> np.ndarray:
        return np.array(list(in_threads(function, items, inverter.nthreads)))

    def sky_change(step: np.ndarray) -> np.ndarray:
        # The prior ignores a shift or a scaling of the whole source plane, so take those out.
        rays = cast(objective.space.lens(vector + step), inverter.pixels)
        centre, size = centre_and_size(rays, inverter.emphasis)
        return np.einsum("ij,ij->i", gradient, (rays - centre) / size)

    steps, here = _DIFFERENCE * np.eye(n), sky_change(np.zeros(n))
    ahead, behind = stacked(sky_change, steps), stacked(sky_change, -steps)
    jacobian = (ahead - behind) / (2 * _DIFFERENCE)

    # What is left of each column, seen through the beam, once the source has absorbed what it can.
    # Making the columns orthogonal first keeps the loose solves from swamping the weak directions.
    seen = stacked(term.apply, jacobian)
    basis = _whitener(jacobian @ seen.T)
    left = basis.T @ seen

    def absorb(row: np.ndarray) -> np.ndarray:
        rhs = plane.lensing.T @ row
        goal = Goal(300, 1e-3 * float(np.linalg.norm(rhs)), single=True)
        return inverter.solver.solve(system, rhs, goal).values

    absorbed = stacked(absorb, left)
    left -= stacked(lambda values: term.apply(plane.lensing @ values), absorbed)
    remainder = basis.T @ jacobian - (plane.lensing @ np.transpose(absorbed)).T
    roughness = plane.prior.root @ np.transpose(absorbed)
    curvature = remainder @ left.T + system.strength * roughness.T @ roughness
    unmix = np.linalg.inv(basis).T
    axes = _whitener(unmix @ curvature @ unmix.T)
    left = unmix @ left

    def second_difference(pair: tuple[int, int]) -> np.ndarray:
        a, b = pair
        if a == b:
            return left @ (ahead[a] + behind[a] - 2 * here)
        return left @ (sky_change(steps[a] + steps[b]) - ahead[a] - ahead[b] + here)

    second, (rows, columns) = np.empty((n, n, n)), np.triu_indices(n)
    changes = stacked(second_difference, zip(rows, columns, strict=True)).T / _DIFFERENCE**2
    second[:, rows, columns] = second[:, columns, rows] = changes
    bend = -np.einsum("ij,jab->iab", axes @ axes.T, second)
    slope = -2 * jacobian @ (term.rhs - term.apply(plane.lensing @ source))
    return Chart(vector, axes, bend), slope @ axes


def chart_about(objective: Objective, vector: np.ndarray, solution: Solution) -> Chart:
    """The chart of `linearise`, from the journal if it is there."""

    def compute() -> list[list[float]]:
        chart = linearise(objective, vector, solution)[0]
        return [chart.axes.tolist(), chart.bend.tolist()]

    axes, bend = objective.journal.recall("chart", [*vector, solution.strength], compute)
    return Chart(vector, np.array(axes), np.array(bend))


def _whitener(curvature: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors / np.sqrt(np.maximum(values, 0.0) + _WIDEST**-2)


def descend(
    objective: Objective, vector: np.ndarray, solution: Solution, most_steps: int, longest: float
) -> tuple[np.ndarray, Solution]:
    """Step until the gain is small, at the strength of `solution` and with the paper's log det.

    No step changes the vector by much more than `longest`.
    """
    cost = objective.cost(vector, solution)
    for _ in range(most_steps):
        chart, slope = linearise(objective, vector, solution)
        before, near = cost, solution
        for stretch in (1.0, 0.25, 0.05):
            while True:
                trial = _step(objective, chart, stretch * slope, longest * min(stretch, 1.0))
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


def _step(objective: Objective, chart: Chart, slope: np.ndarray, longest: float) -> np.ndarray:
    """A Levenberg-Marquardt step, damped just enough to keep it short."""
    widths = np.linalg.norm(chart.axes, axis=0)
    damping = 0.0
    while np.linalg.norm(widths * slope / (2 + 2 * damping * widths**2)) > longest:
        damping = max(1.5 * damping, 1.0)
    model = Quadratic(np.zeros(len(slope)), slope, np.diag(np.sqrt(1 + damping * widths**2)))
    return chart.vector(model.minimum(chart, objective.space, 1e6))
