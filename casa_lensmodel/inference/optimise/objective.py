"""The function that a fit minimises: -2 log of eq. 9 of Powell et al. (2021), but for a constant.

    cost = misfit + penalty

The misfit is -2 log evidence (eq. 10). It comes from `Likelihood.solve` or `Likelihood.invert`, and
is computed in `likelihood.evidence`. The penalty is -2 log of the lens's Gaussian priors. Flat
priors add nothing to it; the optimisers keep within their limits. The prior of the strength is
log-uniform, as in the paper, so the best strength is that of the highest evidence.

"The paper's log det" is that of the preconditioner (eq. 17), which the paper uses in place of
log det A in eq. 10. It costs nothing, so most trials use it. Unlike the paper, the search adds what
it leaves out, the "correction", where that matters.
"""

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
from casa_lensmodel.inference.settings import OBJECTIVE
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.gradient import correction_gradient
from casa_lensmodel.likelihood.inverter import EvaluationCounter
from casa_lensmodel.likelihood.logdet import truncated_correction
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.derivatives import RAY_STEP, is_on_a_galaxy
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.numerics.parallel.executor import Executor

log = logging.getLogger(__name__)

# The errors that end one descent or one climb, but not the search.
NUMERICAL_FAILURES = (EvaluationError, np.linalg.LinAlgError)
# By rounding, a lens on the limit of a prior may lie this many half-widths beyond it.
SLACK_ROUNDING = 1e-6
_PAPERS_LOGDET = "preconditioner"


@dataclass(frozen=True)
class Objective:
    """The evidence of one likelihood over a space of lenses.

    Its methods take a lens as a `vector` of that space. Where they take a solution `near`, they
    use its regularisation strength, and start their solve from its source. A `guess` of the
    strength is 0 if there is none.
    """

    likelihood: Likelihood
    space: ParameterSpace
    strength: float | None  # the regularisation strength, or None if it is fitted
    journal: Journal = field(default_factory=Journal)
    executor: Executor = field(default_factory=Executor)

    def cost(self, vector: np.ndarray, solution: Solution | None) -> float:
        """Return -2 log (evidence times prior), which is infinite if there is no solution."""
        if solution is None:
            return math.inf
        return -2 * solution.logevidence + self.penalty(vector)

    def penalty(self, vector: np.ndarray) -> float:
        """Return -2 log of the lens's prior, but for a constant."""
        residuals = self.space.residuals(vector)
        return float(residuals @ residuals)

    # Solutions, all with the paper's log det.

    def at(self, vector: np.ndarray, strength: float) -> Solution:
        """Return the solution at `strength`."""
        return self.likelihood.invert(self.space.lens(vector), strength, 0.0, _PAPERS_LOGDET)

    def with_best_strength(self, vector: np.ndarray, guess: float) -> Solution:
        """Return the solution at the best strength, or at the objective's own if it has one."""
        return self.likelihood.invert(self.space.lens(vector), self.strength, guess, _PAPERS_LOGDET)

    def solve(self, vector: np.ndarray, near: Solution) -> Solution | None:
        """Return the solution for a trial lens, or None if it fails and so is to be rejected."""
        solution = self._trial(vector, near.strength, near.approximate.values, _PAPERS_LOGDET)
        if solution is not None:
            self.journal.note(solution.system.plane.lens, solution.logevidence)
        return solution

    def _trial(
        self, vector: np.ndarray, strength: float, start: np.ndarray, logdet: str
    ) -> Solution | None:
        """Evaluate eq. 10 once, starting from the source `start`. Return None if that fails."""
        try:
            plane = self.likelihood.plane(self.space.physical_lens(vector))
            return self.likelihood.solve(plane, strength, logdet, start)
        except EvaluationError:
            return None

    def usable_near(self, vector: np.ndarray, strength: float) -> tuple[np.ndarray, Solution]:
        """Return `vector` and its solution, or if that fails those of a lens close by."""
        for attempt in range(len(OBJECTIVE.retry_steps)):
            try:
                return vector, self.at(vector, strength)
            except EvaluationError as error:
                log.debug("A lens close by is taken in place of one that fails: %s", error)
                vector = self.beside(vector, attempt)
        return vector, self.at(vector, strength)

    def beside(self, vector: np.ndarray, attempt: int) -> np.ndarray:
        """Return an allowed vector close to one that failed. Later attempts go further."""
        random = np.random.default_rng(attempt)
        step = OBJECTIVE.retry_steps[attempt] * random.standard_normal(len(vector))
        lens = self.space.admitted(self.space.lens(vector + step))
        return self.space.vector(lens)

    # Misfits, for the many trials near a peak.

    @property
    def misfit_logdet(self) -> str:
        """The method of the log det in a misfit.

        A small problem can afford the log det that was asked for in every trial near the peak. With
        a free subhalo that is worth more, as the correction is then far from linear in the lens.
        """
        requested = self.likelihood.main.layout.logdet
        npixels = len(self.likelihood.main.pixels)
        has_free_subhalo = any(key.startswith("subhalos") for key in self.space.keys)
        if has_free_subhalo and npixels <= OBJECTIVE.max_subhalo_pixels:
            return requested
        if requested == "exact" and npixels <= OBJECTIVE.max_exact_pixels:
            return requested
        return _PAPERS_LOGDET

    @property
    def misfits_take_papers_logdet(self) -> bool:
        """Whether a misfit has the paper's log det, so that it and its gradient are cheap."""
        return self.misfit_logdet == _PAPERS_LOGDET

    def misfit(self, vector: np.ndarray, near: Solution) -> float:
        """Return the misfit of one lens, as `misfits` does."""
        return self.misfits([vector], near)[0]

    def misfits(self, vectors: Sequence[np.ndarray], near: Solution) -> list[float]:
        """Return -2 log evidence for each lens, or infinity where it fails.

        Those that the journal holds are not computed again.
        """

        def compute(indices: list[int]) -> Iterator[float | None]:
            return self.new_misfits([vectors[index] for index in indices], near)

        inputs = [[*vector, near.strength] for vector in vectors]
        recalled = self.journal.recall_each("misfit", inputs, compute)
        misfits = []
        for vector, misfit in zip(vectors, recalled, strict=True):
            if misfit is None:
                misfits.append(math.inf)
            else:
                misfits.append(misfit)
                self.journal.note(self.space.lens(vector), -misfit / 2)
        return misfits

    def new_misfits(self, vectors: Sequence[np.ndarray], near: Solution) -> Iterator[float | None]:
        """Yield -2 log evidence for each lens, or None where it fails, without the journal."""
        misfit_at = partial(
            Objective._misfit, strength=near.strength, start=near.approximate.values
        )
        return self.each(misfit_at, vectors)

    def _misfit(self, vector: np.ndarray, strength: float, start: np.ndarray) -> float | None:
        solution = self._trial(vector, strength, start, self.misfit_logdet)
        if solution is None:
            return None
        return -2 * solution.logevidence

    def misfits_and_gradients(
        self, vectors: Sequence[np.ndarray], near: Solution
    ) -> list[tuple[float, np.ndarray]]:
        """Return what `misfits` does, each with its gradient in the vector, or NaN for that."""

        def compute(indices: list[int]) -> Iterator[list[float] | None]:
            start = near.approximate.values
            at = partial(Objective._misfit_and_gradient, strength=near.strength, start=start)
            return self.each(at, [vectors[index] for index in indices])

        inputs = [[*vector, near.strength] for vector in vectors]
        recalled = self.journal.recall_each("misfit and gradient", inputs, compute)
        results = []
        for vector, numbers in zip(vectors, recalled, strict=True):
            misfit, *gradient = numbers or [math.inf]
            if numbers:
                self.journal.note(self.space.lens(vector), -misfit / 2)
            results.append((misfit, np.array(gradient or np.full(len(vector), np.nan))))
        return results

    def _misfit_and_gradient(
        self, vector: np.ndarray, strength: float, start: np.ndarray
    ) -> list[float] | None:
        """Return the misfit, followed by its gradient unless that fails."""
        solution = self._trial(vector, strength, start, self.misfit_logdet)
        if solution is None:
            return None
        misfit = -2 * solution.logevidence
        try:
            gradient = self._in_vector(vector, [part.per_ray for part in solution.parts])
        except EvaluationError:
            return [misfit]
        return [misfit, *gradient]

    def _in_vector(self, vector: np.ndarray, per_ray: Sequence[np.ndarray]) -> list[float]:
        """Return the misfit's gradient in the vector.

        `per_ray` holds, for each part of the likelihood, the log evidence's gradient in its rays.
        """
        lens = self.space.lens(vector)
        gradient = np.zeros(len(vector))
        for inverter, of_part in zip(self.likelihood.parts, per_ray, strict=True):
            cell = inverter.data.grid.cell_arcsec
            kept = ~is_on_a_galaxy(lens, inverter.pixels, cell / 2)
            pixels = inverter.pixels[kept]
            for component, step in enumerate(RAY_STEP * np.eye(len(vector))):
                ahead = cast(self.space.lens(vector + step), pixels, cell)
                behind = cast(self.space.lens(vector - step), pixels, cell)
                gradient[component] += np.vdot(of_part[kept], ahead - behind) / (2 * RAY_STEP)
        return list(map(float, -2 * gradient))

    # What needs more than the paper's log det.

    def logdet_gradient(self, vector: np.ndarray, strength: float) -> np.ndarray | None:
        """Return the gradient of what a misfit leaves out of log det A, or None if that fails."""
        requested = self.likelihood.main.layout.logdet
        if requested == self.misfit_logdet:
            return np.zeros(len(vector))

        def compute() -> list[float] | None:
            try:
                plane = self.likelihood.plane(self.space.physical_lens(vector))
                systems = self.likelihood.systems(plane, strength)
                per_ray = [correction_gradient(system, requested) for system in systems]
                return self._in_vector(vector, per_ray)
            except EvaluationError:
                return None

        gradient = self.journal.recall("logdet gradient", [*vector, strength], compute)
        return None if gradient is None else np.array(gradient)

    def logdet_corrections(
        self, vectors: Sequence[np.ndarray], strength: float
    ) -> list[float | None]:
        """Return what each lens's misfit leaves out of log det A, or None where that fails.

        The values share an unknown constant, so only their differences have a meaning.
        """
        if self.likelihood.main.layout.logdet == self.misfit_logdet:
            return [0.0] * len(vectors)

        def compute(indices: list[int]) -> Iterator[float | None]:
            correction_at = partial(Objective._logdet_correction, strength=strength)
            return self.each(correction_at, [vectors[index] for index in indices])

        inputs = [[*vector, strength] for vector in vectors]
        return list(self.journal.recall_each("logdet", inputs, compute))

    def _logdet_correction(self, vector: np.ndarray, strength: float) -> float | None:
        try:
            plane = self.likelihood.plane(self.space.physical_lens(vector))
            systems = self.likelihood.systems(plane, strength)
            if self.likelihood.main.layout.logdet == "exact":
                return sum(system.exact_logdet - system.preconditioner_logdet for system in systems)
            if systems[0].size > OBJECTIVE.large_mesh_vertices:
                nprobes = OBJECTIVE.nprobes_large_mesh
            else:
                nprobes = OBJECTIVE.nprobes
            return sum(truncated_correction(system, nprobes) for system in systems)
        except EvaluationError:
            return None

    def true_strength(self, vector: np.ndarray, guess: float) -> float:
        """Return the best strength under the log det that was asked for, not the paper's.

        If the objective has a strength of its own, that is returned.
        """
        if self.strength:
            return self.strength

        def compute() -> float:
            logdet = self.likelihood.main.layout.quick_logdet
            return self.likelihood.invert(self.space.lens(vector), None, guess, logdet).strength

        return self.journal.recall("strength", vector, compute)

    # Parallel work.

    def each(
        self, function: Callable[[Objective, Any], Any], pieces: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield `function(objective, piece)` for each piece in order, in parallel if possible.

        A worker process builds a copy of the objective, which does not share this one's journal.
        """
        has_workers = self.executor.remote or self.executor.size > 1
        if len(pieces) < 2 or not has_workers:
            for piece in pieces:
                yield function(self, piece)
            return
        weights = self.likelihood.regularisation_weights
        work = partial(_run_in_worker, function, weights, self.space, self.strength)
        for nevaluations, result in self.executor.map(work, pieces, self.likelihood.worker_state):
            self.likelihood.evaluations.add(nevaluations)
            yield result


def _run_in_worker(
    function: Callable[[Objective, Any], Any],
    regularisation_weights: np.ndarray,
    space: ParameterSpace,
    strength: float | None,
    likelihood: Likelihood,
    piece: Any,
) -> tuple[int, Any]:
    """Do one piece of work in a worker, and return its number of evaluations and its result."""
    likelihood = likelihood.with_regularisation_weights(regularisation_weights)
    likelihood.evaluations = EvaluationCounter()
    result = function(Objective(likelihood, space, strength), piece)
    return likelihood.evaluations.count, result
