"""What a fit minimises."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import EvaluationError
from ..inversion.inverter import Inverter
from ..inversion.solution import Solution
from .journal import Journal
from .space import ParameterSpace


@dataclass(frozen=True)
class Objective:
    """The evidence of one inverter over a space of lenses. A `strength` of None is fitted.

    Trials use the paper's log det; what that leaves out is added where it matters.
    """

    inverter: Inverter
    space: ParameterSpace
    strength: float | None
    journal: Journal = field(default_factory=Journal)

    def solve(self, vector: np.ndarray, near: Solution) -> Solution | None:
        """The solution at the strength of `near`; None rejects this trial, not the search."""
        try:
            plane = self.inverter.plane(self.space.physical_lens(vector))
            found = self.inverter.solve(plane, near.strength, "preconditioner", near.rough.values)
        except EvaluationError:
            return None
        self.journal.note(plane.lens, found.logevidence)
        return found

    def misfit(self, vector: np.ndarray, near: Solution) -> float:
        """-2 log evidence at the strength of `near`, from the journal if it is there."""

        def compute() -> float | None:
            found = self.solve(vector, near)
            return None if found is None else -2 * found.logevidence

        value = self.journal.recall("misfit", [*vector, near.strength], compute)
        return math.inf if value is None else value

    def at(self, vector: np.ndarray, strength: float) -> Solution:
        return self.inverter.invert(self.space.lens(vector), strength, 0.0, "preconditioner")

    def with_best_strength(self, vector: np.ndarray, guess: float) -> Solution:
        """The strength is the best for the paper's log det."""
        return self.inverter.invert(self.space.lens(vector), self.strength, guess, "preconditioner")

    def true_strength(self, vector: np.ndarray, guess: float) -> float:
        """The best strength for the log det that was asked for."""
        lens, logdet = self.space.lens(vector), self.inverter.layout.quick_logdet
        return self.strength or self.journal.recall(
            "strength", vector, lambda: self.inverter.invert(lens, None, guess, logdet).strength
        )

    def penalty(self, vector: np.ndarray) -> float:
        """-2 log prior, but for a constant."""
        residuals = self.space.residuals(vector)
        return float(residuals @ residuals)

    def cost(self, vector: np.ndarray, solution: Solution | None) -> float:
        """-2 log (evidence times prior)."""
        return math.inf if solution is None else -2 * solution.logevidence + self.penalty(vector)
