"""Descend from the starting lenses to the modes of the evidence, from coarse data to fine.

This takes the place of the simulated annealing in section 2 of Powell et al. (2021). From each
start, Gauss-Newton steps on the lens alternate with a search for the best strength, as the paper
alternates between the two. The descents run on each of the coarse `levels` and then on the full
data, and the distinct results of one level are the starts of the next. Every evidence (eq. 10) here
has the paper's log det.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.gauss_newton import descend
from casa_lensmodel.inference.optimise.levels import coarse_levels
from casa_lensmodel.inference.optimise.mode import Candidate, Mode
from casa_lensmodel.inference.optimise.objective import NUMERICAL_FAILURES, Objective
from casa_lensmodel.inference.settings import DESCENT, OBJECTIVE
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


def find_modes(
    objective: Objective,
    rough: Sequence[Lens],
    close: Sequence[Lens],
    *,
    blurred: bool = False,
) -> list[Mode]:
    """Return the distinct local maxima of the evidence, best first.

    The `rough` starts go through every level. The `close` ones join at the first sharp level, as
    the errors of the blurred levels would only lead them astray. A `blurred` search stops short of
    the full data, if it can.
    """
    space = objective.space
    journal = objective.journal
    journal.begin("coarse")
    levels = coarse_levels(objective.likelihood.main, space.start.thetaE)
    starts = [space.vector(lens) for lens in rough]
    waiting_starts = [space.vector(lens) for lens in close]
    candidates: list[Candidate] = []
    for number, level in enumerate(levels, start=1):
        # Tapered data say little about the held keys, and free ones let the search wander off.
        if level.data.grid.cell_arcsec <= DESCENT.sharp_cell * space.start.thetaE:
            held = [key for key in space.extras if key.startswith("subhalos")]
            starts = waiting_starts + starts
            waiting_starts = []
        else:
            held = ["slope", *space.extras]
        coarse = replace(objective, likelihood=level, strength=None)
        candidates = _descend_from_all(coarse, starts, DESCENT.max_coarse_steps, held)
        starts = [
            candidate.vector
            for candidate in candidates
            if candidate.cost < candidates[0].cost + DESCENT.max_cost_behind
        ]
        journal.evaluations += level.evaluations.count
        journal.advance(2.0 ** (number - len(levels)))

    coarse_is_enough = blurred and candidates and not waiting_starts
    if not coarse_is_enough:
        candidates = _descend_on_full_data(objective, waiting_starts + starts)
    return [candidate.mode for candidate in candidates]


def _descend_on_full_data(objective: Objective, starts: list[np.ndarray]) -> list[Candidate]:
    """Return the distinct ends of the last descents, best first. There is at least one."""
    objective.journal.begin("descent")
    if not starts:
        starts = [objective.space.vector(objective.space.start)]
    candidates = _descend_from_all(objective, starts, DESCENT.max_full_steps, held=[])
    if not candidates:
        furthest_attempt = len(OBJECTIVE.retry_steps) - 1
        starts = [objective.beside(start, furthest_attempt) for start in starts]
        candidates = _descend_from_all(objective, starts, DESCENT.max_full_steps, held=[])
    if not candidates:
        raise EvaluationError("the evidence cannot be computed at any starting lens, or near one")
    return candidates


def _descend_from_all(
    objective: Objective, starts: list[np.ndarray], max_steps: int, held: list[str]
) -> list[Candidate]:
    """Descend from each start on one level, and return the distinct ends, best first."""
    ends = []
    for mode in _recalled_descents(objective, _without_repeats(starts), max_steps, held):
        try:
            vector, solution = objective.usable_near(mode.vector, mode.strength)
        except EvaluationError:
            continue
        end = Candidate(vector, solution, objective.cost(vector, solution))
        ends.append(end)
        objective.journal.note(end.lens, solution.logevidence)

    distinct: list[Candidate] = []
    for end in sorted(ends, key=lambda candidate: candidate.cost):
        if all(_are_separate_modes(objective, end, better) for better in distinct):
            distinct.append(end)
    if distinct:
        log.info(
            "Cell %.3g arcsec, %d vertices: %d mode(s); the best is %s",
            objective.likelihood.main.data.grid.cell_arcsec,
            distinct[0].solution.nsource,
            len(distinct),
            distinct[0].lens.summary(),
        )
    return distinct[: DESCENT.max_modes]


def _without_repeats(starts: list[np.ndarray]) -> list[np.ndarray]:
    """Return the starts, less those so near an earlier one that they would repeat its descent."""
    kept: list[np.ndarray] = []
    for start in starts:
        if all(np.linalg.norm(start - other) > DESCENT.same_start_distance for other in kept):
            kept.append(start)
    return kept


def _recalled_descents(
    objective: Objective, starts: list[np.ndarray], max_steps: int, held: list[str]
) -> Iterator[Mode]:
    """Yield the end of each descent that succeeds. Those not in the journal run in parallel."""

    def compute(indices: list[int]) -> Iterator[dict[str, Any] | None]:
        descend_from = partial(descend_to_mode, max_steps=max_steps, held=held)
        for mode in objective.each(descend_from, [starts[index] for index in indices]):
            yield None if mode is None else mode.to_state()

    cell_arcsec = objective.likelihood.main.data.grid.cell_arcsec  # this tells the levels apart
    inputs = [[cell_arcsec, *start] for start in starts]
    for state in objective.journal.recall_each("descent", inputs, compute):
        if state is not None:
            yield Mode.from_state(state)


def _are_separate_modes(objective: Objective, candidate: Candidate, better: Candidate) -> bool:
    """Return whether the cost has a ridge between two candidates.

    Distance alone does not tell, because in a flat valley descents stop at different places.
    """
    if np.linalg.norm(candidate.vector - better.vector) <= DESCENT.distinct_distance:
        return False
    halfway = (candidate.vector + better.vector) / 2
    solution = objective.solve(halfway, candidate.solution)
    return objective.cost(halfway, solution) > candidate.cost + DESCENT.ridge_cost


def descend_to_mode(
    objective: Objective, start: np.ndarray, max_steps: int, held: Sequence[str] = ()
) -> Mode | None:
    """Optimise the lens and the strength in turn, until the strength stops changing.

    Each turn of the lens takes at most `max_steps` Gauss-Newton steps. The keys in `held` keep
    their values in `start`. Return None if the evidence cannot be computed.
    """
    start_lens = objective.space.lens(start)
    reduced = replace(objective, space=objective.space.holding(start_lens, held))
    lowest_ratio, highest_ratio = DESCENT.settled_strength_ratios
    try:
        vector = reduced.space.vector(start_lens)
        solution = reduced.with_best_strength(vector, 0.0)
        for _ in range(DESCENT.max_alternations):
            old_logevidence = solution.logevidence
            vector, solution = descend(
                reduced, vector, solution, max_steps, DESCENT.max_step_length
            )
            gain = solution.logevidence - old_logevidence
            if gain < DESCENT.min_gain_per_vertex * solution.nsource:
                break
            old_strength = solution.strength
            solution = reduced.with_best_strength(vector, old_strength)
            if lowest_ratio < solution.strength / old_strength < highest_ratio:
                break
    except NUMERICAL_FAILURES as error:
        log.debug("A candidate is dropped: %s", error)
        return None
    end_lens = reduced.space.lens(vector)
    return Mode(objective.space.vector(end_lens), solution.strength)
