"""Simulated annealing, which is how section 2 of Powell et al. (2021) maximises eq. 9.

As in the paper, the first rounds use far too strong a regularisation, which smooths the evidence.
The lens and the strength are then optimised in turn, until a round gains little.

The paper does not say how its steps are drawn. Here they are drawn in the local coordinates of
Gauss-Newton, because along the lens's own keys the valley of good lenses is too thin for a random
step to stay in it.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about
from casa_lensmodel.inference.optimise.mode import Mode
from casa_lensmodel.inference.optimise.objective import (
    NUMERICAL_FAILURES,
    SLACK_ROUNDING,
    Objective,
)
from casa_lensmodel.inference.settings import ANNEALING, CHECKS
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


def anneal_to_modes(objective: Objective, lenses: list[Lens], seed: int) -> list[Mode]:
    """Anneal from each lens that does not lie in a mode already found, and return the modes.

    The best is first.
    """
    space = objective.space
    modes: list[Mode] = []
    for lens in lenses:
        start = space.vector(space.admitted(lens))
        distances = [np.linalg.norm(start - mode.vector) for mode in modes]
        if all(distance > CHECKS.other_lens_distance for distance in distances):
            try:
                modes.append(anneal(objective, start, seed))
            except NUMERICAL_FAILURES as error:
                log.debug("A start is dropped: %s", error)
    if not modes:
        raise EvaluationError("the evidence cannot be computed at any starting lens, or near one")
    if len(modes) > 1:
        modes.sort(key=lambda mode: _cost_of(objective, mode))
    return modes


def _cost_of(objective: Objective, mode: Mode) -> float:
    """Return the cost of a mode at its best strength, or infinity if that cannot be computed."""
    try:
        return objective.cost(mode.vector, objective.with_best_strength(mode.vector, mode.strength))
    except NUMERICAL_FAILURES:
        return math.inf


def anneal(objective: Objective, vector: np.ndarray, seed: int) -> Mode:
    """Anneal from the lens `vector`, and return the best lens of the last round."""
    objective.journal.begin("anneal")
    random = np.random.default_rng(seed)
    strength = 0.0  # there is no guess yet
    for factor in ANNEALING.strength_factors:
        strength = objective.true_strength(vector, strength)
        vector, solution = objective.usable_near(vector, factor * strength)
        vector, gain = _anneal_lens(objective, vector, solution, random)
        log.info(
            "Annealing at a strength of %.3g gained %.1f in log evidence, at %s",
            factor * strength,
            gain / 2,
            objective.space.lens(vector).summary(),
        )
        if factor == 1 and gain < ANNEALING.min_round_gain:
            break
    return Mode(vector, strength)


def _anneal_lens(
    objective: Objective, start: np.ndarray, near: Solution, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Run one round of Metropolis steps at a falling temperature, at the strength of `near`.

    Return the best vector that was met, and how far its cost is below that of `start`.
    """
    coordinates = coordinates_about(objective, start, near)
    nkeys = len(start)

    def cost_at(y: np.ndarray) -> float:
        vector = coordinates.vector(y)
        if (objective.space.slack(vector) < -SLACK_ROUNDING).any():
            return math.inf
        return objective.misfit(vector, near) + objective.penalty(vector)

    start_cost = objective.misfit(start, near) + objective.penalty(start)
    current = np.zeros(nkeys)
    current_cost = start_cost
    best = current
    best_cost = current_cost
    step_length = math.sqrt(ANNEALING.first_temperature / nkeys)
    temperatures = np.geomspace(
        ANNEALING.first_temperature, ANNEALING.last_temperature, ANNEALING.steps_per_key * nkeys
    )
    for temperature in temperatures:
        trial = current + step_length * random.standard_normal(nkeys)
        trial_cost = cost_at(trial)
        # This accepts a rise in cost with the probability exp(-rise / temperature).
        if trial_cost < current_cost + temperature * random.exponential():
            current = trial
            current_cost = trial_cost
            acceptance = 1.0
        else:
            acceptance = 0.0
        excess_acceptance = acceptance - ANNEALING.target_acceptance
        step_length *= math.exp(ANNEALING.adaptation_rate * excess_acceptance)
        if current_cost < best_cost:
            best = current
            best_cost = current_cost
    return coordinates.vector(best), start_cost - best_cost
