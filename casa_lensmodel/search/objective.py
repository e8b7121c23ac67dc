"""What a fit minimises."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..errors import EvaluationError
from ..inversion.inverter import Inverter
from ..inversion.solution import Solution
from .space import ParameterSpace


@dataclass(frozen=True)
class Objective:
    """The evidence of one inverter over a space of lenses. A `strength` of None is fitted."""

    inverter: Inverter
    space: ParameterSpace
    strength: float | None

    def solve(self, vector: np.ndarray, near: Solution, logdet: str) -> Solution | None:
        """The solution at the strength of `near`; None rejects this trial, not the search."""
        try:
            plane = self.inverter.plane(self.space.physical_lens(vector))
            return self.inverter.solve(plane, near.strength, logdet, near.rough.values)
        except EvaluationError:
            return None

    def with_best_strength(self, vector: np.ndarray, guess: float, logdet: str) -> Solution:
        return self.inverter.invert(self.space.lens(vector), self.strength, guess, logdet)

    def cost(self, vector: np.ndarray, solution: Solution | None) -> float:
        """-2 log (evidence times prior)."""
        if solution is None:
            return math.inf
        residuals = self.space.residuals(vector)
        return -2 * solution.logevidence + float(residuals @ residuals)
