"""What a fit minimises."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import EvaluationCounter
from casa_lensmodel.likelihood.logdet import truncated_correction
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.numerics.parallel.executor import Executor

log = logging.getLogger(__name__)

_DETOURS = (1e-5, 1e-4, 1e-3)  # in the units of the vector
_EXACT_TRIALS = 1500  # pixels
# The noise of N probes moves the peak by about 0.7/sqrt(N) sigma along each axis.
_PROBES, _FEWER_PROBES, _MANY_VERTICES = 64, 32, 12_000


@dataclass(frozen=True)
class Objective:
    """The evidence of one likelihood over a space of lenses. A `strength` of None is fitted.

    Trials use the paper's log det; what that leaves out is added where it matters.
    """

    likelihood: Likelihood
    space: ParameterSpace
    strength: float | None
    journal: Journal = field(default_factory=Journal)
    executor: Executor = field(default_factory=Executor)

    def each(
        self, function: Callable[[Objective, Any], Any], pieces: Sequence[Any]
    ) -> Iterator[Any]:
        """function(objective, piece) for each piece, by the crew. A worker has no journal."""
        if len(pieces) < 2 or not (self.executor.remote or self.executor.size > 1):
            yield from map(partial(function, self), pieces)
            return
        visit = partial(
            _visit, function, self.likelihood.regularisation_weights, self.space, self.strength
        )
        for count, answer in self.executor.map(visit, pieces, self.likelihood.worker_state):
            self.likelihood.evaluations.add(count)
            yield answer

    @property
    def misfit_logdet(self) -> str:
        """A small problem can afford its own log det in every trial near the peak.

        With a free subhalo it is worth more, as what the paper's leaves out is far from a plane.
        """
        layout, npixels = self.likelihood.main.layout, len(self.likelihood.main.pixels)
        if npixels <= 4 * _EXACT_TRIALS and any(
            key.startswith("subhalos") for key in self.space.keys
        ):
            return layout.logdet
        return (
            "exact" if layout.logdet == "exact" and npixels <= _EXACT_TRIALS else "preconditioner"
        )

    def solve(self, vector: np.ndarray, near: Solution) -> Solution | None:
        """The solution at the strength of `near`; None rejects this trial, not the search."""
        found = self._trial(vector, near.strength, near.rough.values, "preconditioner")
        if found:
            self.journal.note(found.system.plane.lens, found.logevidence)
        return found

    def _trial(
        self, vector: np.ndarray, strength: float, start: np.ndarray, logdet: str
    ) -> Solution | None:
        try:
            plane = self.likelihood.plane(self.space.physical_lens(vector))
            return self.likelihood.solve(plane, strength, logdet, start)
        except EvaluationError:
            return None

    def _misfit(self, vector: np.ndarray, strength: float, start: np.ndarray) -> float | None:
        found = self._trial(vector, strength, start, self.misfit_logdet)
        return None if found is None else -2 * found.logevidence

    def new_misfits(self, vectors: Sequence[np.ndarray], near: Solution) -> Iterator[float | None]:
        """-2 log evidence at the strength of `near`, or None where that fails."""
        work = partial(Objective._misfit, strength=near.strength, start=near.rough.values)
        return self.each(work, vectors)

    def misfits(self, vectors: Sequence[np.ndarray], near: Solution) -> list[float]:
        """The same, from the journal where it is there, and infinite where it fails."""
        values = self.journal.recall_each(
            "misfit", [[*vector, near.strength] for vector in vectors],
            lambda new: self.new_misfits([vectors[k] for k in new], near),
        )  # fmt: skip
        found = []
        for vector, value in zip(vectors, values, strict=True):
            found.append(math.inf if value is None else value)
            if value is not None:
                self.journal.note(self.space.lens(vector), -value / 2)
        return found

    def misfit(self, vector: np.ndarray, near: Solution) -> float:
        return self.misfits([vector], near)[0]

    def _left_out(self, vector: np.ndarray, strength: float) -> float | None:
        likelihood = self.likelihood
        try:
            plane = likelihood.plane(self.space.physical_lens(vector))
            systems = likelihood.systems(plane, strength)
            if likelihood.main.layout.logdet == "exact":
                return sum(each.exact_logdet - each.papers_logdet for each in systems)
            many = systems[0].size > _MANY_VERTICES
            return sum(truncated_correction(s, _FEWER_PROBES if many else _PROBES) for s in systems)
        except EvaluationError:
            return None

    def left_out(self, vectors: Sequence[np.ndarray], strength: float) -> list[float | None]:
        """What `misfit` leaves out of log det A, but for a constant; None where that fails."""
        if self.likelihood.main.layout.logdet == self.misfit_logdet:
            return [0.0] * len(vectors)
        work = partial(Objective._left_out, strength=strength)
        values = self.journal.recall_each(
            "logdet", [[*vector, strength] for vector in vectors],
            lambda new: self.each(work, [vectors[k] for k in new]),
        )  # fmt: skip
        return list(values)

    def beside(self, vector: np.ndarray, attempt: int) -> np.ndarray:
        """Return an allowed vector close to one that failed; later attempts go further."""
        step = _DETOURS[attempt] * np.random.default_rng(attempt).standard_normal(len(vector))
        return self.space.vector(self.space.admitted(self.space.lens(vector + step)))

    def usable_near(self, vector: np.ndarray, strength: float) -> tuple[np.ndarray, Solution]:
        """Return `vector` and its solution, or if that fails those of a lens close by."""
        for attempt in range(len(_DETOURS)):
            try:
                return vector, self.at(vector, strength)
            except EvaluationError as error:
                log.debug("A lens close by is taken in place of one that fails: %s", error)
                vector = self.beside(vector, attempt)
        return vector, self.at(vector, strength)

    def at(self, vector: np.ndarray, strength: float) -> Solution:
        return self.likelihood.invert(self.space.lens(vector), strength, 0.0, "preconditioner")

    def with_best_strength(self, vector: np.ndarray, guess: float) -> Solution:
        """The strength is the best for the paper's log det."""
        return self.likelihood.invert(
            self.space.lens(vector), self.strength, guess, "preconditioner"
        )

    def true_strength(self, vector: np.ndarray, guess: float) -> float:
        """The best strength for the log det that was asked for."""
        lens, logdet = self.space.lens(vector), self.likelihood.main.layout.quick_logdet
        return self.strength or self.journal.recall(
            "strength", vector, lambda: self.likelihood.invert(lens, None, guess, logdet).strength
        )

    def penalty(self, vector: np.ndarray) -> float:
        """-2 log prior, but for a constant."""
        residuals = self.space.residuals(vector)
        return float(residuals @ residuals)

    def cost(self, vector: np.ndarray, solution: Solution | None) -> float:
        """-2 log (evidence times prior)."""
        return math.inf if solution is None else -2 * solution.logevidence + self.penalty(vector)


def _visit(
    function: Callable[[Objective, Any], Any], regularisation_weights: np.ndarray, space: ParameterSpace,
    strength: float | None, likelihood: Likelihood, piece: Any,
) -> tuple[int, Any]:  # fmt: skip
    """One piece of work, and how many evaluations it took."""
    likelihood = likelihood.with_regularisation_weights(regularisation_weights)
    likelihood.evaluations = EvaluationCounter()
    answer = function(Objective(likelihood, space, strength), piece)
    return likelihood.evaluations.count, answer
