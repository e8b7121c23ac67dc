"""From a rough lens to the basin of the best one, coarse to fine."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from ..errors import EvaluationError
from ..inversion.solution import Solution
from ..lens.model import Lens
from .gauss_newton import descend
from .levels import coarse_levels
from .objective import Objective

log = logging.getLogger(__name__)

_EXTRA_STARTS = 7
_SCATTER = 0.06  # of the extra starts, in each component of the vector
_LONGEST_STEP = 0.05
_DISTINCT = 0.05  # the distance between vectors that can make them two modes
_RIDGE = 2.0  # the rise in cost between them that does
_MOST_KEPT = 3
_HOPELESS = 40.0  # in cost, behind the best


@dataclass(frozen=True)
class Candidate:
    vector: np.ndarray
    solution: Solution
    cost: float

    @property
    def lens(self) -> Lens:
        return self.solution.system.plane.lens


def find_modes(objective: Objective) -> tuple[list[Candidate], int]:
    """Distinct local maxima near the start, best first, and the number of coarse evaluations."""
    space = objective.space
    levels = coarse_levels(objective.inverter, space.start.thetaE)
    lenses = [space.start]
    for number, level in enumerate(levels):
        # Blurred images say little about the slope, and a free one lets the search wander off.
        blurred = number < max(len(levels) - 2, 1)
        coarse = Objective(level, space.holding_slope() if blurred else space, None)
        if not number:
            lenses += _scattered(coarse)
        lenses = [each.lens for each in _improved(coarse, lenses, 15)] or [space.start]
    found = _improved(objective, lenses, 10)
    if not found:
        raise EvaluationError("the evidence cannot be computed at the starting lens, or near it")
    return found, sum(level.evaluations for level in levels)


def _scattered(objective: Objective) -> list[Lens]:
    space, random = objective.space, np.random.default_rng(0)
    start = space.vector(space.start)
    vectors = start + _SCATTER * random.standard_normal((20 * _EXTRA_STARTS, len(start)))
    allowed = [vector for vector in vectors if (space.slack(vector) >= 0).all()]
    return [space.lens(vector) for vector in allowed[:_EXTRA_STARTS]]


def _improved(objective: Objective, lenses: list[Lens], most_steps: int) -> list[Candidate]:
    """Descend from each lens, and keep the distinct results that are still in the race."""
    space, found = objective.space, []
    for lens in lenses:
        if candidate := _descended(objective, space.vector(lens), most_steps):
            found.append(candidate)
    # A start that is already good must not be lost to the errors of a coarser level.
    if found and space.start not in lenses:
        best, start = min(found, key=lambda each: each.cost), space.vector(space.start)
        at_start = objective.cost(start, objective.solve(start, best.solution, "preconditioner"))
        if at_start < best.cost and (candidate := _descended(objective, start, most_steps)):
            found.append(candidate)
    kept: list[Candidate] = []
    for candidate in sorted(found, key=lambda each: each.cost):
        in_the_race = not kept or candidate.cost < kept[0].cost + _HOPELESS
        if in_the_race and all(_apart(objective, candidate, better) for better in kept):
            kept.append(candidate)
    if kept:
        log.info(
            "Cell %.3g arcsec, %d vertices: %d mode(s); the best is %s",
            objective.inverter.data.grid.cell_arcsec, kept[0].solution.nsource, len(kept),
            kept[0].lens.summary(),
        )  # fmt: skip
    return kept[:_MOST_KEPT]


def _apart(objective: Objective, candidate: Candidate, better: Candidate) -> bool:
    """Whether a ridge lies between the two; on a flat floor, descents stop at different places."""
    if np.linalg.norm(candidate.vector - better.vector) <= _DISTINCT:
        return False
    halfway = (candidate.vector + better.vector) / 2
    between = objective.solve(halfway, candidate.solution, "preconditioner")
    return objective.cost(halfway, between) > candidate.cost + _RIDGE


def _descended(objective: Objective, vector: np.ndarray, most_steps: int) -> Candidate | None:
    """Alternate between the lens and the strength, until the strength stops changing."""
    try:
        solution = objective.with_best_strength(vector, 0.0, "preconditioner")
        for _ in range(3):
            vector, solution = descend(objective, vector, solution, most_steps, _LONGEST_STEP)
            before = solution.strength
            solution = objective.with_best_strength(vector, before, "preconditioner")
            if 0.7 < solution.strength / before < 1.4:
                break
    except (EvaluationError, np.linalg.LinAlgError) as error:
        log.debug("A candidate is dropped: %s", error)
        return None
    return Candidate(vector, solution, objective.cost(vector, solution))
