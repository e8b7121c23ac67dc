"""Rank the modes by their full evidence, climb the leading ones, and choose the highest peak.

Section 2 of Powell et al. (2021) follows one maximum of eq. 9, with the log det of the
preconditioner throughout. That log det can put distant modes in the wrong order. So here each mode
is inverted in full, with the log det and the source prior that were asked for, before any is
climbed. Each peak is inverted in full again before the highest is chosen.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about
from casa_lensmodel.inference.optimise.mode import Mode
from casa_lensmodel.inference.optimise.objective import NUMERICAL_FAILURES, Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.inference.settings import PEAKS
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.protocol import Likelihood

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InvertedPeak:
    """A peak of the evidence, with the full inversion at its lens."""

    peak: Peak
    likelihood: Likelihood  # with the source prior of `solution`, which may have been adapted
    solution: Solution


@dataclass(frozen=True)
class _RankedMode:
    """A mode that has not been climbed, with the cost by which it is ranked."""

    mode: Mode
    cost: float
    solution: Solution | None  # None for a leading mode that has no full inversion


def highest_peak(
    objective: Objective, modes: list[Mode], seed: int
) -> tuple[InvertedPeak, list[Solution]]:
    """Return the highest peak, and the solutions of the other modes by falling evidence."""
    ranking = _rank(objective, modes)
    max_cost = ranking[0].cost + PEAKS.max_cost_behind
    climbed: list[InvertedPeak] = []
    alternatives: list[Solution] = []
    failure: Exception | None = None
    for ranked in ranking:
        if _belongs_to_any(ranked.mode.vector, climbed):
            continue
        if climbed and (ranked.cost > max_cost or len(climbed) == PEAKS.max_climbed_modes):
            if ranked.solution is not None:
                alternatives.append(ranked.solution)
            continue
        try:
            peak, strength = _climb(objective, ranked.mode, seed)
            if not _belongs_to_any(peak.vector, climbed):
                likelihood, solution = _invert_in_full(objective, peak.vector, strength)
                climbed.append(InvertedPeak(peak, likelihood, solution))
        except NUMERICAL_FAILURES as error:
            # A mode with a solution stays on as a rival. The leader may have none, and no other
            # mode may replace it silently.
            if ranked.solution is None:
                raise
            failure = error
            alternatives.append(ranked.solution)
    if not climbed:
        raise EvaluationError(f"no peak of the evidence can be climbed: {failure}")

    climbed.sort(key=lambda inverted: objective.cost(inverted.peak.vector, inverted.solution))
    alternatives += [inverted.solution for inverted in climbed[1:]]
    alternatives.sort(key=lambda solution: -solution.logevidence)
    return climbed[0], alternatives


def _rank(objective: Objective, modes: list[Mode]) -> list[_RankedMode]:
    """Return the modes in the order of the cost of their full inversions, lowest first.

    A mode whose inversion fails is dropped, unless it is the first of `modes`. That one then leads.
    """
    leader = modes[0]
    if len(modes) == 1:
        return [_RankedMode(leader, 0.0, None)]
    ranking = []
    for mode in modes:
        try:
            _, solution = _invert_in_full(objective, mode.vector, None)
        except EvaluationError:
            continue
        ranking.append(_RankedMode(mode, objective.cost(mode.vector, solution), solution))
    ranking.sort(key=lambda ranked: ranked.cost)
    if not any(ranked.mode is leader for ranked in ranking):
        lowest_cost = ranking[0].cost if ranking else 0.0
        ranking.insert(0, _RankedMode(leader, lowest_cost, None))
    return ranking


def _belongs_to_any(vector: np.ndarray, climbed: list[InvertedPeak]) -> bool:
    """Return whether a lens lies in the mode of one of the peaks."""
    return any(inverted.peak.distance(vector) < PEAKS.same_mode_sigma for inverted in climbed)


def _invert_in_full(
    objective: Objective, vector: np.ndarray, uniform_strength: float | None
) -> tuple[Likelihood, Solution]:
    """Return the likelihood and the solution that `lensinvert` would give for a lens.

    `uniform_strength` is the best strength of a uniform source prior, if that is known.
    """
    strength = objective.strength
    if not strength and not objective.likelihood.main.options.adaptive:
        strength = uniform_strength
    return adaptive.invert(objective.likelihood, objective.space.lens(vector), strength)


def _climb(objective: Objective, mode: Mode, seed: int) -> tuple[Peak, float]:
    """Return the peak of a mode, and its regularisation strength.

    A climb holds the source prior: its strength, and its weights if it is adaptive. The climb is
    repeated if it went so far that this prior no longer suits the lens, if it did not settle, or if
    it failed.
    """
    is_adaptive = objective.likelihood.main.options.adaptive
    lowest_ratio, highest_ratio = PEAKS.settled_strength_ratios
    vector = mode.vector
    strength = mode.strength
    peak: Peak | None = None
    prior_holds = False
    failure: Exception | None = None
    for attempt in range(PEAKS.max_climbs):
        try:
            if is_adaptive:
                likelihood, solution = adaptive.invert(
                    objective.likelihood,
                    objective.space.lens(vector),
                    objective.strength,
                    quick=True,
                )
                objective = replace(objective, likelihood=likelihood)
                strength = solution.strength
            elif peak is None:
                strength = objective.true_strength(vector, strength)

            start, near = objective.usable_near(vector, strength)
            coordinates = coordinates_about(objective, start, near)
            peak = Stencil(objective, coordinates, near, seed + attempt).climb()
            vector = peak.vector

            sigmas_moved = peak.distance(start)
            if is_adaptive:
                prior_holds = sigmas_moved < PEAKS.adaptive_range_sigma
            elif sigmas_moved < PEAKS.strength_range_sigma:
                prior_holds = True
            else:
                strength = objective.true_strength(vector, strength)
                prior_holds = lowest_ratio < strength / near.strength < highest_ratio
        except NUMERICAL_FAILURES as error:
            log.info("A climb failed (%s), and starts again close by", error)
            vector = objective.beside(vector, attempt)
            prior_holds = False
            failure = error
            continue
        if (prior_holds and peak.settled) or peak.jagged:
            break
    if peak is None:
        raise EvaluationError(f"the peak of the evidence cannot be climbed: {failure}")
    return replace(peak, settled=peak.settled and prior_holds), strength
