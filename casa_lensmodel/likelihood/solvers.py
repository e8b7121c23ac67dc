"""The back ends that solve the normal equations A s = b (eq. 15 of Powell et al. 2021).

The paper's method is preconditioned conjugate gradients (eq. 16), which runs on PETSc or on scipy.
A small system can also be solved by a dense Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.settings import SOLVER
from casa_lensmodel.numerics.petsc import load_petsc, why_no_mumps
from casa_lensmodel.numerics.petsc import lock as petsc_lock
from casa_lensmodel.numerics.sparse.choice import usual_factoriser
from casa_lensmodel.numerics.sparse.libraries import MUMPS, SUPERLU
from casa_lensmodel.numerics.sparse.protocol import Factoriser

_ROUNDING = 1e-15  # a relative residual below which further steps divide by zero


@dataclass(frozen=True)
class StoppingRule:
    """The rule by which conjugate gradients stop: at the first of three limits."""

    maxiter: int
    residual: float = 0.0  # the limit on |A s - rhs|
    gain: float = 0.0  # the limit on what the last few steps together add to the log evidence
    single: bool = False  # whether single precision is enough for the convolution

    def residual_limit(self, rhs: np.ndarray) -> float:
        """Return the limit on the residual, which is never below the rounding of `rhs`."""
        return max(self.residual, _ROUNDING * float(np.linalg.norm(rhs)))

    def has_stalled(self, gains: list[float]) -> bool:
        """Say whether the last few steps together gained less than the limit."""
        return len(gains) >= SOLVER.gain_steps and sum(gains[-SOLVER.gain_steps :]) < self.gain


@dataclass(frozen=True)
class SolverResult:
    """The `values` of s ([vertex]) at which a solver stopped."""

    values: np.ndarray
    iterations: int
    converged: bool


class Solver(Protocol):
    """A way to solve the normal equations. `name` is for results, and `description` for the log."""

    name: str
    description: str

    def solve(self, system: NormalEquations, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        """Solve A s = `rhs`, starting from zero."""


class _StepOperators:
    """The two operators of conjugate gradients, which also record the gain of each step.

    With the residual r and the direction p, a step raises the log evidence by
    (r^T P^-1 r)^2 / (2 p^T A p). Both products pass through here, whichever library runs the steps.
    """

    def __init__(self, system: NormalEquations, goal: StoppingRule) -> None:
        self._system = system
        self._goal = goal
        self._norm = 0.0  # r^T P^-1 r
        self.gains: list[float] = []

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Return P^-1 r."""
        result = self._system.lean_preconditioner.solve(residual)
        self._norm = float(residual @ result)
        return result

    def apply(self, direction: np.ndarray) -> np.ndarray:
        """Return A p."""
        product = self._system.apply(direction, self._goal.single)
        self.gains.append(self._norm**2 / (2 * direction @ product))
        return product


class DenseSolver:
    """A direct solve, which is exact whatever the stopping rule."""

    name = "dense"
    description = "a dense Cholesky factor"

    def solve(self, system: NormalEquations, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        values = linalg.cho_solve((system.dense_factor, True), rhs, check_finite=False)
        return SolverResult(values, 0, True)


class ScipySolver:
    """Preconditioned conjugate gradients on scipy."""

    name = "scipy"
    description = "conjugate gradients on scipy, preconditioned by a sparse factor"

    def solve(self, system: NormalEquations, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        shape = (system.size, system.size)
        operators = _StepOperators(system, goal)
        matrix = LinearOperator(shape, operators.apply, dtype=float)
        inverse = LinearOperator(shape, operators.precondition, dtype=float)

        def stop_if_stalled(values: np.ndarray) -> None:
            if goal.has_stalled(operators.gains):
                raise StopIteration(values)

        try:
            values, unfinished = cg(
                matrix,
                rhs,
                rtol=0.0,
                atol=goal.residual_limit(rhs),
                maxiter=goal.maxiter,
                M=inverse,
                callback=stop_if_stalled,
            )
        except StopIteration as stop:
            return SolverResult(stop.value, len(operators.gains), True)
        return SolverResult(values, len(operators.gains), not unfinished)


class _PetscOperator:
    """A function of a vector, as PETSc's Python matrices and preconditioners want it."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._function(x.array_r)

    apply = mult


class PetscSolver:
    """Preconditioned conjugate gradients on PETSc, as in the paper."""

    name = "petsc"
    description = "conjugate gradients on PETSc, preconditioned by a sparse factor"

    def __init__(self, petsc: Any) -> None:
        self._petsc = petsc

    def solve(self, system: NormalEquations, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        """Solve on PETSc, or while another thread has it, take the same steps on scipy.

        PETSc is not safe in threads.
        """
        if not petsc_lock.acquire(blocking=False):
            return ScipySolver().solve(system, rhs, goal)
        try:
            return self._solve(system, rhs, goal)
        finally:
            petsc_lock.release()

    def _solve(self, system: NormalEquations, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        petsc = self._petsc
        comm = petsc.COMM_SELF
        values = np.zeros(system.size)
        operators = _StepOperators(system, goal)
        residual_limit = goal.residual_limit(rhs)
        reasons = petsc.KSP.ConvergedReason

        def test_convergence(_: Any, step: int, norm: float) -> int:
            if norm <= residual_limit or goal.has_stalled(operators.gains):
                return int(reasons.CONVERGED_ATOL)
            return int(reasons.DIVERGED_MAX_IT if step >= goal.maxiter else reasons.ITERATING)

        matrix = petsc.Mat().createPython(system.size, _PetscOperator(operators.apply), comm=comm)
        x = petsc.Vec().createWithArray(values, comm=comm)
        b = petsc.Vec().createWithArray(rhs.copy(), comm=comm)
        ksp = petsc.KSP().create(comm)
        try:
            matrix.setUp()
            ksp.setOperators(matrix)
            ksp.setType(petsc.KSP.Type.CG)
            ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(max_it=goal.maxiter)
            ksp.setConvergenceTest(test_convergence)
            ksp.getPC().setType(petsc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(_PetscOperator(operators.precondition))
            ksp.solve(b, x)
            return SolverResult(values, ksp.getIterationNumber(), ksp.getConvergedReason() > 0)
        finally:
            for item in (ksp, matrix, x, b):
                item.destroy()


def choose_solver(name: str) -> Solver:
    """Return the named back end; "auto" is PETSc where it imports, and scipy elsewhere."""
    if name == "dense":
        return DenseSolver()
    if name in ("scipy", "superlu"):
        return ScipySolver()
    petsc, reason = load_petsc()
    if name == "mumps":
        reason = why_no_mumps()
    if not reason:
        return PetscSolver(petsc)
    if name != "auto":
        raise InputError(
            f"solver={name!r} cannot be used: {reason}. Install from environment.yml, "
            "or use solver='scipy', which gives the same results."
        )
    fallback = ScipySolver()
    fallback.description += f", because {reason}"
    return fallback


def choose_factoriser(solver_name: str) -> Factoriser:
    """Return the back end of the sparse factors that goes with a name of `choose_solver`."""
    if solver_name == "mumps":
        return MUMPS
    if solver_name == "superlu":
        return SUPERLU
    return usual_factoriser()
