"""From starting lenses to the basins of the evidence, coarse to fine."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.gauss_newton import descend
from casa_lensmodel.inference.optimise.levels import coarse_levels
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)

_SHARP = 0.02  # the cell, in Einstein radii, from which a level can improve on a parametric fit
_LONGEST_STEP = 0.05
_DISTINCT = 0.05  # the distance between vectors that can make them two modes
_SAME = 0.002  # and that within which a second descent would only repeat the first
_RIDGE = 2.0  # the rise in cost between them that makes two modes
_SLIGHT = 0.002  # a gain for each vertex that leaves the best strength as it is
_MOST_KEPT = 4
_HOPELESS = 40.0  # in cost, behind the best


@dataclass(frozen=True)
class Candidate:
    vector: np.ndarray
    solution: Solution
    cost: float

    @property
    def lens(self) -> Lens:
        return self.solution.system.plane.lens


def find_modes(
    objective: Objective, rough: Sequence[Lens], close: Sequence[Lens], *, blurred: bool = False
) -> list[Candidate]:
    """Distinct local maxima, best first.

    The `rough` starts go through every level. The `close` ones skip the blurred levels, whose
    errors would only lead them astray. A `blurred` search stops short of the full data, if it can.
    """
    space, journal = objective.space, objective.journal
    journal.begin("coarse")
    levels = coarse_levels(objective.likelihood.main, space.start.thetaE)
    found: list[Candidate] = []
    vectors, waiting = ([space.vector(lens) for lens in lenses] for lenses in (rough, close))
    for number, level in enumerate(levels):
        sharp = level.data.grid.cell_arcsec <= _SHARP * space.start.thetaE
        if sharp:
            vectors, waiting = waiting + vectors, []
        coarse = replace(objective, likelihood=level, strength=None)
        # Blurred images say little about these keys, and free ones let the search wander off.
        unseen = [key for key in space.extras if key.startswith("subhalos")]
        found = _improved(coarse, vectors, 15, unseen if sharp else ["slope", *space.extras])
        vectors = [each.vector for each in found if each.cost < found[0].cost + _HOPELESS]
        journal.evaluations += level.evaluations.count
        journal.advance(2.0 ** (number + 1 - len(levels)))
    if blurred and found and not waiting:
        return found
    journal.begin("descent")
    starts = waiting + vectors or [space.vector(space.start)]
    found = _improved(objective, starts, 10, [])
    if not found:
        found = _improved(objective, [objective.beside(each, 2) for each in starts], 10, [])
    if not found:
        raise EvaluationError("the evidence cannot be computed at any starting lens, or near one")
    return found


def _improved(
    objective: Objective, vectors: list[np.ndarray], most_steps: int, held: list[str]
) -> list[Candidate]:
    """Descend from each vector, and keep the distinct results."""
    starts: list[np.ndarray] = []
    for vector in vectors:
        if all(np.linalg.norm(vector - other) > _SAME for other in starts):
            starts.append(vector)
    work = partial(descended, most_steps=most_steps, held=held)
    ends = objective.journal.recall_each(
        "descent", [[objective.likelihood.main.data.grid.cell_arcsec, *start] for start in starts],
        lambda new: objective.each(work, [starts[k] for k in new]),
    )  # fmt: skip
    found: list[Candidate] = []
    for strength, *end in filter(None, ends):
        with contextlib.suppress(EvaluationError):
            vector, solution = objective.usable_near(np.array(end), strength)
            found.append(Candidate(vector, solution, objective.cost(vector, solution)))
            objective.journal.note(found[-1].lens, solution.logevidence)
    kept: list[Candidate] = []
    for candidate in sorted(found, key=lambda each: each.cost):
        if all(_apart(objective, candidate, better) for better in kept):
            kept.append(candidate)
    if kept:
        log.info(
            "Cell %.3g arcsec, %d vertices: %d mode(s); the best is %s",
            objective.likelihood.main.data.grid.cell_arcsec, kept[0].solution.nsource, len(kept),
            kept[0].lens.summary(),
        )  # fmt: skip
    return kept[:_MOST_KEPT]


def _apart(objective: Objective, candidate: Candidate, better: Candidate) -> bool:
    """Whether a ridge lies between the two; on a flat floor, descents stop at different places."""
    if np.linalg.norm(candidate.vector - better.vector) <= _DISTINCT:
        return False
    halfway = (candidate.vector + better.vector) / 2
    between = objective.solve(halfway, candidate.solution)
    return objective.cost(halfway, between) > candidate.cost + _RIDGE


def descended(
    objective: Objective, start: np.ndarray, most_steps: int, held: list[str]
) -> list[float] | None:
    """Alternate between the lens and the strength, until the strength stops changing.

    Returns the strength, and then the vector.
    """
    lens = objective.space.lens(start)
    free = replace(objective, space=objective.space.holding(lens, held))
    try:
        vector = free.space.vector(lens)
        solution = free.with_best_strength(vector, 0.0)
        for _ in range(3):
            first = solution.logevidence
            vector, solution = descend(free, vector, solution, most_steps, _LONGEST_STEP)
            if solution.logevidence - first < _SLIGHT * solution.nsource:
                break
            before, solution = solution.strength, free.with_best_strength(vector, solution.strength)
            if 0.7 < solution.strength / before < 1.4:
                break
    except (EvaluationError, np.linalg.LinAlgError) as error:
        log.debug("A candidate is dropped: %s", error)
        return None
    return [solution.strength, *objective.space.vector(free.space.lens(vector)).tolist()]
