"""What a fit minimises."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import EvaluationError
from ..inversion.inverter import Inverter
from ..inversion.logdet import truncated_correction
from ..inversion.solution import Solution
from ..inversion.system import System
from .journal import Journal
from .space import ParameterSpace

_EXACT_TRIALS = 1500  # pixels
# The noise of N probes moves the peak by about 0.7/sqrt(N) sigma along each axis.
_PROBES, _FEWER_PROBES, _MANY_VERTICES = 64, 32, 12_000


@dataclass(frozen=True)
class Objective:
    """The evidence of one inverter over a space of lenses. A `strength` of None is fitted.

    Trials use the paper's log det; what that leaves out is added where it matters.
    """

    inverter: Inverter
    space: ParameterSpace
    strength: float | None
    journal: Journal = field(default_factory=Journal)

    @property
    def misfit_logdet(self) -> str:
        """A small problem can afford its exact log det in every trial near the peak."""
        layout = self.inverter.layout
        small = layout.logdet == "exact" and len(self.inverter.pixels) <= _EXACT_TRIALS
        return "exact" if small else "preconditioner"

    def solve(
        self, vector: np.ndarray, near: Solution, logdet: str = "preconditioner"
    ) -> Solution | None:
        """The solution at the strength of `near`; None rejects this trial, not the search."""
        try:
            plane = self.inverter.plane(self.space.physical_lens(vector))
            found = self.inverter.solve(plane, near.strength, logdet, near.rough.values)
        except EvaluationError:
            return None
        self.journal.note(plane.lens, found.logevidence)
        return found

    def misfit(self, vector: np.ndarray, near: Solution) -> float:
        """-2 log evidence at the strength of `near`, from the journal if it is there."""

        def compute() -> float | None:
            found = self.solve(vector, near, self.misfit_logdet)
            return None if found is None else -2 * found.logevidence

        known = self.journal.key("misfit", [*vector, near.strength]) in self.journal.memory
        value = self.journal.recall("misfit", [*vector, near.strength], compute)
        if known and value is not None:
            self.journal.note(self.space.lens(vector), -value / 2)
        return math.inf if value is None else value

    def left_out(self, vector: np.ndarray, strength: float) -> float | None:
        """What `misfit` leaves out of log det A, but for a constant; None if that fails."""
        inverter = self.inverter
        if inverter.layout.logdet == self.misfit_logdet:
            return 0.0

        def compute() -> float | None:
            try:
                plane = inverter.plane(self.space.physical_lens(vector))
                system = System(inverter.term, plane, strength)
                if inverter.layout.logdet == "exact":
                    return system.exact_logdet - system.papers_logdet
                many = system.size > _MANY_VERTICES
                return truncated_correction(system, _FEWER_PROBES if many else _PROBES)
            except EvaluationError:
                return None

        return self.journal.recall("logdet", [*vector, strength], compute)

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
