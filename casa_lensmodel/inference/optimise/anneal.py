"""The paper's optimiser: simulated annealing from an over-regularised start, on the lens and the
strength in turn.

Steps are drawn in the coordinates of Gauss-Newton. Along the lens's own keys, the valley of good
lenses is too thin for a random step to stay in it.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.likelihood.evidence import Solution

log = logging.getLogger(__name__)

_EXCESS = (100.0, 10.0, 1.0, 1.0, 1.0, 1.0)  # of the strength over its best, in each round
_STEPS_PER_KEY = 18
_HOTTEST, _COLDEST = 30.0, 0.5  # in units of the cost
_ACCEPTED = 0.3  # the share of steps that their length is tuned for
_ENOUGH = 4.0  # a round that gains less cost than this is the last


def anneal(objective: Objective, vector: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """The best vector that was met, and its strength."""
    objective.journal.begin("anneal")
    random, strength = np.random.default_rng(seed), 0.0
    for excess in _EXCESS:
        strength = objective.true_strength(vector, strength)
        vector, near = objective.usable_near(vector, excess * strength)
        vector, gain = _cooled(objective, vector, near, random)
        log.info(
            "Annealing at a strength of %.3g gained %.1f in log evidence, at %s",
            excess * strength, gain / 2, objective.space.lens(vector).summary(),
        )  # fmt: skip
        if excess == 1 and gain < _ENOUGH:
            break
    return vector, strength


def _cooled(
    objective: Objective, start: np.ndarray, near: Solution, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    coordinates, n = coordinates_about(objective, start, near), len(start)

    def cost(y: np.ndarray) -> float:
        vector = coordinates.vector(y)
        if (objective.space.slack(vector) < -1e-6).any():
            return math.inf
        return objective.misfit(vector, near) + objective.penalty(vector)

    here = best = np.zeros(n)
    first = current = lowest = objective.misfit(start, near) + objective.penalty(start)
    length = math.sqrt(_HOTTEST / n)
    for temperature in np.geomspace(_HOTTEST, _COLDEST, _STEPS_PER_KEY * n):
        trial = here + length * random.standard_normal(n)
        value = cost(trial)
        if accepted := value < current + temperature * random.exponential():
            here, current = trial, value
        length *= math.exp(0.3 * (accepted - _ACCEPTED))
        if current < lowest:
            best, lowest = here, current
    return coordinates.vector(best), first - lowest
