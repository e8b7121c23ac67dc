"""The regularisation strength that maximises the evidence."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.evidence import Solution

_MOST_TRIALS = 24
_MOST_FIRST_TRIALS = 3  # if all of them fail, the fault is not in the strength
_WORTHWHILE = 0.03  # gain in log evidence


def best_strength(solve: Callable[[float], Solution], guess: float) -> Solution:
    """Step out from `guess` until the maximum is bracketed, then close in by parabolas.

    If the evidence rises for ever, as it does for pure noise, this ends where it has levelled off.
    """
    best: Solution | None = None
    evidence: dict[float, float] = {}
    step = math.log(2)
    trial: float | None = math.log(guess)
    while trial is not None and len(evidence) < _MOST_TRIALS:
        try:
            solution = _solved_near(solve, math.exp(trial) if evidence else guess)
        except EvaluationError:
            evidence[trial] = -math.inf
            if best is None and len(evidence) == _MOST_FIRST_TRIALS:
                raise
        else:
            evidence[trial] = solution.logevidence
            if best is None or solution.logevidence > best.logevidence:
                best = solution
        if best is None:
            trial += math.log(10)  # a stronger prior conditions the matrix better
        elif len(evidence) == 1:
            trial += step
        else:
            trial = _next_trial(evidence, step)
    assert best is not None
    best.strength_settled = trial is None
    return best


def _solved_near(solve: Callable[[float], Solution], strength: float) -> Solution:
    """A strength that fails bounds the search, so one failure by rounding must not count."""
    try:
        return solve(strength)
    except EvaluationError:
        return solve(1.001 * strength)


def _next_trial(evidence: dict[float, float], step: float) -> float | None:
    x, y = np.array(sorted(evidence.items())).T
    top = int(y.argmax())
    if top in (0, len(x) - 1):
        if len(x) > 3 and y[top] - np.sort(y)[-2] < _WORTHWHILE:
            return None
        reach = min(step * 1.6 ** (len(x) - 2), math.log(100))
        return float(x[top] + (reach if top else -reach))
    x, y = x[top - 1 : top + 2] - x[top], y[top - 1 : top + 2] - y[top]
    centre = max(evidence, key=evidence.__getitem__)
    widest = x[0] if -x[0] > x[2] else x[2]
    if not np.isfinite(y).all():
        return centre + float(widest) / 2 if abs(widest) > 0.05 else None
    curve, slope, _ = np.polyfit(x, y, 2)
    if curve < 0 and -(slope**2) / (4 * curve) > _WORTHWHILE:
        return centre - float(slope / (2 * curve))
    # A parabola through distant points can agree with the best one by chance.
    return centre + math.copysign(0.2, widest) if min(-x[0], x[2]) > 0.5 else None
