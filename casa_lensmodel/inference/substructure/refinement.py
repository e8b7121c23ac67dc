"""Fit a lens and a mesh from close by, to compare the lens with and without a subhalo."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.candidates import descend_to_mode
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about, descend
from casa_lensmodel.inference.optimise.levels import coarse_levels
from casa_lensmodel.inference.optimise.objective import NUMERICAL_FAILURES, Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.inference.substructure.settings import REFINEMENT
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class Model:
    """A lens and a strength of the source's prior, with their evidence at full accuracy."""

    objective: Objective
    vector: np.ndarray  # the lens, in the objective's space
    strength: float
    logposterior: float  # the log of the evidence times the lens's prior
    peak: Peak | None = None  # the quadratic about the lens, once it has been climbed

    @property
    def lens(self) -> Lens:
        return self.objective.space.lens(self.vector)

    @classmethod
    def at(cls, objective: Objective, vector: np.ndarray, strength: float) -> Model:
        """Return the model of this lens and strength. The journal remembers its evidence."""

        def compute() -> float:
            return objective.likelihood.invert(objective.space.lens(vector), strength).logevidence

        logevidence = objective.journal.recall("evidence", [*vector, strength], compute)
        return cls(objective, vector, strength, logevidence - objective.penalty(vector) / 2)

    def gain_over(self, other: Model) -> float:
        """Return by how much its log posterior exceeds that of another model."""
        return self.logposterior - other.logposterior

    def climbed(self) -> Model:
        """Return the model at the peak, climbing also the degeneracies where Gauss-Newton stalls.

        The result has no `peak` if the climbs failed, or if the last one was still rising.
        """
        objective = self.objective
        best = self
        extrapolated_gain = 0.0
        for seed in range(REFINEMENT.most_climbs):
            start = best
            try:
                origin, solution = objective.usable_near(start.vector, self.strength)
                coordinates = coordinates_about(objective, origin, solution)
                peak = Stencil(objective, coordinates, solution, seed).climb()
                top = Model.at(objective, peak.vector, self.strength)
            except NUMERICAL_FAILURES:
                continue
            if top.logposterior > start.logposterior:
                best = _extrapolated(start, top)
                extrapolated_gain += best.gain_over(top)
            arrived = peak.settled and peak.distance(best.vector) < REFINEMENT.near_peak_sigmas
            if arrived or peak.jagged or best.gain_over(start) < REFINEMENT.slight_climb_gain:
                settled = peak.settled and extrapolated_gain < REFINEMENT.unsettled_gain
                return replace(best, peak=replace(peak, settled=settled))
        return best


def best_of(*models: Model) -> Model:
    """Return the model with the highest posterior; of equal ones, the first."""
    return max(models, key=lambda model: model.logposterior)


def _extrapolated(start: Model, end: Model) -> Model:
    """Double the step from `start` to `end` for as long as that gains, and return the best model.

    A subhalo's mass and position have a flat, curved valley, along which the peak of a quadratic
    advances only slowly.
    """
    if end.gain_over(start) <= REFINEMENT.extrapolated_gain:
        return end
    objective = end.objective
    best = end
    while True:
        vector = 2 * best.vector - start.vector
        if not (objective.space.slack(vector) >= 0).all():
            return best
        try:
            further = Model.at(objective, vector, end.strength)
        except EvaluationError:
            return best
        if not further.logposterior > best.logposterior:
            return best
        best = further


def refined(objective: Objective, start: np.ndarray, strength: float, large_gain: float) -> Model:
    """Return the model that Gauss-Newton reaches from the vector `start`.

    The strength is renewed, and the descent repeated, for as long as a descent gains more log
    evidence than `large_gain`.
    """

    def compute() -> list[float]:
        vector, new_strength = _descents(objective, start, strength, large_gain)
        return [new_strength, *vector.tolist()]  # the journal holds only what JSON can

    new_strength, *vector = objective.journal.recall("refined", [*start, strength], compute)
    return Model.at(objective, np.array(vector), new_strength)


def _descents(
    objective: Objective, vector: np.ndarray, strength: float, large_gain: float
) -> tuple[np.ndarray, float]:
    """Alternate between the lens and the strength, and return the last vector and strength."""
    lowest_ratio, highest_ratio = REFINEMENT.settled_strength_ratios
    for number in range(REFINEMENT.most_descents):
        vector, before = objective.usable_near(vector, strength)
        vector, after = descend(
            objective, vector, before, REFINEMENT.steps_per_descent, REFINEMENT.longest_step
        )
        gained_little = after.logevidence - before.logevidence < large_gain
        if gained_little and number > 0:
            break
        old_strength = strength
        strength = objective.true_strength(vector, old_strength)
        if gained_little and lowest_ratio < strength / old_strength < highest_ratio:
            break
    return vector, strength


def tapered_start(objective: Objective) -> list[float]:
    """Return the vector of the lens as fitted to tapered data, from the start of the space.

    A heavy subhalo moves rays by more than a beam, and its fit to the full data would stop in a
    false minimum. If the tapered data lead to a worse lens, the start itself is returned.
    """
    space = objective.space
    start = space.vector(space.start)
    levels = coarse_levels(
        objective.likelihood.main,
        space.start.thetaE,
        REFINEMENT.tapered_levels,
        REFINEMENT.tapered_peak_snr,
    )
    vector = start
    for level in levels:
        tapered = replace(objective, likelihood=level, strength=None)
        mode = descend_to_mode(tapered, vector, REFINEMENT.tapered_steps, [])
        if mode:
            vector = mode.vector
    solution = objective.with_best_strength(vector, 0.0)
    if objective.cost(vector, solution) < objective.cost(start, objective.solve(start, solution)):
        return vector.tolist()
    return start.tolist()
