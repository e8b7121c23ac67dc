"""Back ends that solve A s = b."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from ..errors import InputError
from .system import System


@dataclass(frozen=True)
class Solved:
    values: np.ndarray
    iterations: int
    converged: bool


class Solver(Protocol):
    name: str
    description: str

    def solve(self, system: System, rhs: np.ndarray, residual: float, maxiter: int) -> Solved:
        """Solve until |A s - rhs| is below `residual`."""


class DenseSolver:
    name = "dense"
    description = "a dense Cholesky factor"

    def solve(self, system: System, rhs: np.ndarray, residual: float, maxiter: int) -> Solved:
        return Solved(
            linalg.cho_solve((system.dense_factor, True), rhs, check_finite=False), 0, True
        )


class ScipySolver:
    name = "scipy"
    description = "conjugate gradients on scipy, preconditioned by CHOLMOD"

    def solve(self, system: System, rhs: np.ndarray, residual: float, maxiter: int) -> Solved:
        shape = (system.size, system.size)
        matrix = LinearOperator(shape, system.apply, dtype=float)
        inverse = LinearOperator(shape, system.preconditioner.solve, dtype=float)
        steps: list[None] = []
        values, unfinished = cg(
            matrix, rhs, rtol=0.0, atol=residual, maxiter=maxiter, M=inverse,
            callback=lambda _: steps.append(None),
        )  # fmt: skip
        return Solved(values, len(steps), not unfinished)


class _Shell:
    """A function of a vector, as PETSc's Python matrices and preconditioners want it."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._function(x.array_r)

    apply = mult


class PetscSolver:
    """The preconditioner is CHOLMOD's factor, which `benchmarks/factors.py` times against MUMPS."""

    name = "petsc"
    description = "conjugate gradients on PETSc, with a shell matrix, preconditioned by CHOLMOD"

    def __init__(self, petsc: Any) -> None:
        self._petsc = petsc

    def solve(self, system: System, rhs: np.ndarray, residual: float, maxiter: int) -> Solved:
        petsc, alone = self._petsc, self._petsc.COMM_SELF
        values, inverse = np.zeros(system.size), _Shell(system.preconditioner.solve)
        matrix = petsc.Mat().createPython(system.size, _Shell(system.apply), comm=alone)
        x, b = (petsc.Vec().createWithArray(array, comm=alone) for array in (values, rhs.copy()))
        ksp = petsc.KSP().create(alone)
        try:
            matrix.setUp()
            ksp.setOperators(matrix)
            ksp.setType(petsc.KSP.Type.CG)
            ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(rtol=0.0, atol=residual, divtol=1e30, max_it=maxiter)
            ksp.getPC().setType(petsc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(inverse)
            ksp.solve(b, x)
            return Solved(values, ksp.getIterationNumber(), ksp.getConvergedReason() > 0)
        finally:
            for item in (ksp, matrix, x, b):
                item.destroy()


@cache
def _load_petsc() -> tuple[Any, str]:
    """The PETSc module, or None and the reason."""
    try:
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
