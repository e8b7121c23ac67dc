"""Fit a lens from close by, for comparing it with and without a subhalo."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.candidates import descended
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about, descend
from casa_lensmodel.inference.optimise.levels import coarse_levels
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.models.mass.lens import Lens

_MOST_CLIMBS = 3
_PEAK_SNR = 80.0  # of the tapered data
_LONGEST_STEP = 0.05
_NEAR = 2.0  # in sigma, or in log evidence


@dataclass(frozen=True)
class Model:
    """A lens with its evidence in full; `peak` is there once it has been climbed."""

    objective: Objective
    vector: np.ndarray
    strength: float
    merit: float  # the log of evidence times prior
    peak: Peak | None = None

    @property
    def lens(self) -> Lens:
        return self.objective.space.lens(self.vector)

    @classmethod
    def at(cls, objective: Objective, vector: np.ndarray, strength: float) -> Model:
        def compute() -> float:
            return objective.likelihood.invert(objective.space.lens(vector), strength).logevidence

        evidence = objective.journal.recall("evidence", [*vector, strength], compute)
        return cls(objective, vector, strength, evidence - objective.penalty(vector) / 2)

    def climbed(self) -> Model:
        """Climb along the degeneracies too, where Gauss-Newton stalls.

        The result has no `peak` if the climbs failed, or if the last one was still rising.
        """
        objective, best, crept = self.objective, self, 0.0
        for seed in range(_MOST_CLIMBS):
            start = best
            try:
                origin, near = objective.usable_near(start.vector, self.strength)
                peak = Stencil(
                    objective, coordinates_about(objective, origin, near), near, seed
                ).climb()
                top = Model.at(objective, peak.vector, self.strength)
            except (EvaluationError, np.linalg.LinAlgError):
                continue
            best = max(best, top, key=lambda each: each.merit)
            # Mass and place have a flat, curved valley, in which a quadratic only creeps on.
            while (top is best and best.merit > start.merit + 0.2) and (
                objective.space.slack(further := 2 * top.vector - start.vector) >= 0
            ).all():
                try:
                    top = Model.at(objective, further, self.strength)
                except EvaluationError:
                    break
                crept += max(top.merit - best.merit, 0.0)
                best = max(best, top, key=lambda each: each.merit)
            rested = peak.settled and peak.distance(best.vector) < _NEAR
            if rested or peak.jagged or best.merit < start.merit + 2 * _NEAR:
                return replace(best, peak=replace(peak, settled=peak.settled and crept < _NEAR))
        return best


def refined(objective: Objective, start: np.ndarray, strength: float, enough: float) -> Model:
    """The strength is renewed as long as the steps gain more than `enough`."""

    def compute() -> list[float]:
        vector, renewed = start, strength
        for number in range(6):
            vector, near = objective.usable_near(vector, renewed)
            vector, found = descend(objective, vector, near, 4, _LONGEST_STEP)
            if number and found.logevidence - near.logevidence < enough:
                break
            before, renewed = renewed, objective.true_strength(vector, renewed)
            if found.logevidence - near.logevidence < enough and 0.7 < renewed / before < 1.4:
                break
        return [renewed, *vector.tolist()]

    found, *end = objective.journal.recall("refined", [*start, strength], compute)
    return Model.at(objective, np.array(end), found)


def blurred_start(objective: Objective) -> list[float]:
    """A heavy subhalo moves rays by more than a beam, and its fit would stop in a false minimum. So
    it starts on tapered data, unless those lead it astray.
    """
    space = objective.space
    vector = start = space.vector(space.start)
    for level in coarse_levels(objective.likelihood.main, space.start.thetaE, 2, _PEAK_SNR):
        if end := descended(replace(objective, likelihood=level, strength=None), vector, 15, []):
            vector = np.array(end[1:])
    near = objective.with_best_strength(vector, 0.0)
    better = objective.cost(vector, near) < objective.cost(start, objective.solve(start, near))
    return (vector if better else start).tolist()
