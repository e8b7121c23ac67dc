"""Back ends that solve A s = b."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.numerics.parallel.signals import handlers_kept

_petsc_turn = threading.Lock()
_GAIN_STEPS = 3
_ROUNDING = 1e-15  # a relative residual below which further steps divide by zero


@dataclass(frozen=True)
class Goal:
    """When to stop: once |A s - rhs| is below `residual`, or the last few steps together raise
    the log evidence by less than `gain`. A loose goal can do with `single` precision.
    """

    maxiter: int
    residual: float = 0.0
    gain: float = 0.0
    single: bool = False


@dataclass(frozen=True)
class Solved:
    values: np.ndarray
    iterations: int
    converged: bool


class Solver(Protocol):
    name: str
    description: str

    def solve(self, system: System, rhs: np.ndarray, goal: Goal) -> Solved: ...


class _Watched:
    """The two operators of conjugate gradients. Their arguments give the gain of each step."""

    def __init__(self, system: System, goal: Goal) -> None:
        self._system, self._goal, self._norm = system, goal, 0.0
        self.gains: list[float] = []

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        result = self._system.lean_preconditioner.solve(residual)
        self._norm = float(residual @ result)
        return result

    def apply(self, direction: np.ndarray) -> np.ndarray:
        product = self._system.apply(direction, self._goal.single)
        self.gains.append(self._norm**2 / (2 * direction @ product))
        return product

    @property
    def stalled(self) -> bool:
        return len(self.gains) >= _GAIN_STEPS and sum(self.gains[-_GAIN_STEPS:]) < self._goal.gain


class DenseSolver:
    name = "dense"
    description = "a dense Cholesky factor"

    def solve(self, system: System, rhs: np.ndarray, goal: Goal) -> Solved:
        values = linalg.cho_solve((system.dense_factor, True), rhs, check_finite=False)
        return Solved(values, 0, True)


class ScipySolver:
    name = "scipy"
    description = "conjugate gradients on scipy, preconditioned by a sparse factor"

    def solve(self, system: System, rhs: np.ndarray, goal: Goal) -> Solved:
        shape, watched = (system.size, system.size), _Watched(system, goal)
        matrix = LinearOperator(shape, watched.apply, dtype=float)
        inverse = LinearOperator(shape, watched.precondition, dtype=float)

        def check(values: np.ndarray) -> None:
            if watched.stalled:
                raise StopIteration(values)

        try:
            values, unfinished = cg(
                matrix, rhs, rtol=_ROUNDING, atol=goal.residual, maxiter=goal.maxiter, M=inverse,
                callback=check,
            )  # fmt: skip
        except StopIteration as stop:
            values, unfinished = stop.value, False
        return Solved(values, len(watched.gains), not unfinished)


class _Shell:
    """A function of a vector, as PETSc's Python matrices and preconditioners want it."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._function(x.array_r)

    apply = mult


class PetscSolver:
    """The preconditioner is our own factor, which `benchmarks/factors.py` times against MUMPS."""

    name = "petsc"
    description = "conjugate gradients on PETSc, preconditioned by a sparse factor"

    def __init__(self, petsc: Any) -> None:
        self._petsc = petsc

    def solve(self, system: System, rhs: np.ndarray, goal: Goal) -> Solved:
        """PETSc is not safe in threads; while one has it, others take the same steps on scipy."""
        if not _petsc_turn.acquire(blocking=False):
            return ScipySolver().solve(system, rhs, goal)
        try:
            return self._solve(system, rhs, goal)
        finally:
            _petsc_turn.release()

    def _solve(self, system: System, rhs: np.ndarray, goal: Goal) -> Solved:
        petsc, alone = self._petsc, self._petsc.COMM_SELF
        values, watched = np.zeros(system.size), _Watched(system, goal)
        enough = max(goal.residual, _ROUNDING * float(np.linalg.norm(rhs)))
        reasons = petsc.KSP.ConvergedReason

        def check(_: Any, step: int, norm: float) -> int:
            if norm <= enough or watched.stalled:
                return int(reasons.CONVERGED_ATOL)
            return int(reasons.DIVERGED_MAX_IT if step >= goal.maxiter else reasons.ITERATING)

        matrix = petsc.Mat().createPython(system.size, _Shell(watched.apply), comm=alone)
        x, b = (petsc.Vec().createWithArray(array, comm=alone) for array in (values, rhs.copy()))
        ksp = petsc.KSP().create(alone)
        try:
            matrix.setUp()
            ksp.setOperators(matrix)
            ksp.setType(petsc.KSP.Type.CG)
            ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(max_it=goal.maxiter)
            ksp.setConvergenceTest(check)
            ksp.getPC().setType(petsc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(_Shell(watched.precondition))
            ksp.solve(b, x)
            return Solved(values, ksp.getIterationNumber(), ksp.getConvergedReason() > 0)
        finally:
            for item in (ksp, matrix, x, b):
                item.destroy()


@cache
def _load_petsc() -> tuple[Any, str]:
    """The PETSc module, or None and the reason."""
    try:
        # PETSc and its MPI would catch SIGTERM, SIGHUP and SIGPIPE, among others, and abort.
        with handlers_kept():
            from petsc4py import PETSc
    except ImportError as error:
        return None, f"petsc4py does not import ({error})"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return None, "petsc4py is not built for real double-precision numbers"
    return PETSc, ""


def choose_solver(name: str) -> Solver:
    """The named back end; "auto" is PETSc where it imports, and scipy elsewhere."""
    if name in ("dense", "scipy"):
        return DenseSolver() if name == "dense" else ScipySolver()
    petsc, reason = _load_petsc()
    if petsc is not None:
        return PetscSolver(petsc)
    if name == "petsc":
        raise InputError(
            f"solver='petsc' cannot be used: {reason}. Install from environment.yml, "
            "or use solver='scipy', which gives the same results."
        )
    fallback = ScipySolver()
    fallback.description += f", because {reason}"
    return fallback
