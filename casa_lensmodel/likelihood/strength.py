"""The regularisation strength, lambda_s, that maximises the evidence for one lens."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.settings import STRENGTH


def best_strength(solve: Callable[[float], Solution], guess: float) -> Solution:
    """Return the solution of highest evidence, where `solve` gives the solution at any strength.

    The search steps out from `guess` until the maximum is bracketed, and then closes in by
    parabolas. If the evidence rises for ever, as for pure noise, it ends where that levels off.
    """
    best: Solution | None = None
    logevidences: dict[float, float] = {}  # by log strength; -inf where the solve failed
    log_strength: float | None = math.log(guess)
    while log_strength is not None and len(logevidences) < STRENGTH.max_trials:
        strength = math.exp(log_strength) if logevidences else guess
        try:
            solution = _solve_or_retry(solve, strength)
        except EvaluationError:
            logevidences[log_strength] = -math.inf
            if best is None and len(logevidences) == STRENGTH.max_failed_first_trials:
                raise
        else:
            logevidences[log_strength] = solution.logevidence
            if best is None or solution.logevidence > best.logevidence:
                best = solution
        if best is None:
            # A stronger prior conditions the matrix better.
            log_strength += math.log(STRENGTH.factor_after_failure)
        elif len(logevidences) == 1:
            log_strength += math.log(STRENGTH.first_step_factor)
        else:
            log_strength = _next_trial(logevidences)
    assert best is not None
    best.strength_converged = log_strength is None
    return best


def _solve_or_retry(solve: Callable[[float], Solution], strength: float) -> Solution:
    """Return the solution at `strength`, or if that fails at a slightly greater one.

    A strength that fails bounds the search, so one failure by rounding must not count.
    """
    try:
        return solve(strength)
    except EvaluationError:
        return solve(STRENGTH.retry_factor * strength)


def _next_trial(logevidences: dict[float, float]) -> float | None:
    """Return the log strength to try next, or None if the search has converged."""
    log_strengths, values = np.array(sorted(logevidences.items())).T
    ntrials = len(values)
    top = int(values.argmax())
    if top in (0, ntrials - 1):
        has_levelled_off = ntrials > 3 and values[top] - np.sort(values)[-2] < STRENGTH.min_gain
        if has_levelled_off:
            return None
        step = math.log(STRENGTH.first_step_factor) * STRENGTH.step_growth ** (ntrials - 2)
        step = min(step, math.log(STRENGTH.max_step_factor))
        return float(log_strengths[top] + (-step if top == 0 else step))
    bracket = slice(top - 1, top + 2)
    offset = _step_in_bracket(
        log_strengths[bracket] - log_strengths[top], values[bracket] - values[top]
    )
    if offset is None:
        return None
    return max(logevidences, key=logevidences.__getitem__) + offset


def _step_in_bracket(offsets: np.ndarray, gains: np.ndarray) -> float | None:
    """Return the step in log strength from the best trial, or None if none is worth taking.

    The arguments are the log strengths and the log evidences of three trials in order, relative to
    the middle one, which is the best.
    """
    below, _, above = offsets
    farther_end = below if -below > above else above
    if not np.isfinite(gains).all():
        return float(farther_end) / 2 if abs(farther_end) > STRENGTH.min_bracket else None
    quadratic, slope, _ = np.polyfit(offsets, gains, 2)
    if quadratic < 0 and -(slope**2) / (4 * quadratic) > STRENGTH.min_gain:
        return -float(slope / (2 * quadratic))
    # A parabola through distant points can agree with the best one by chance.
    if min(-below, above) > STRENGTH.max_trusted_bracket:
        return math.copysign(STRENGTH.check_step, farther_end)
    return None
