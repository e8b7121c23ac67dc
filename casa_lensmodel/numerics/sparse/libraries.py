"""Sparse factors by libraries: MUMPS inside PETSc, as in the paper, and scipy's SuperLU."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.petsc import load_petsc, lock
from casa_lensmodel.numerics.sparse.protocol import Factor, Factoriser, rows_of, whole_of

_BATCH_WIDTH = 16
_MUMPS_OUT_OF_MEMORY = (-5, -7, -8, -9, -13, -19)
_NOT_POSITIVE = "a sparse matrix is not positive definite"
# The garbage collector runs in any thread, so these wait for the next one that holds PETSc's lock.
_abandoned: list[Any] = []


class _SuperluFactor:
    """The factor L D L^T, from an LU factor without pivoting.

    scipy can free its factor only in the thread that made it, so L and D are copied out.
    """

    dtype = np.dtype(np.float64)
    batch_width = _BATCH_WIDTH

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        options = {"SymmetricMode": True}
        try:
            lu = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:  # A pivot is exactly zero.
            raise EvaluationError(_NOT_POSITIVE) from None
        self._pivots = lu.U.diagonal()
        self._places = lu.perm_r.copy()  # of the unknowns, in the order of elimination
        self._lower = lu.L
        is_symmetric = np.array_equal(lu.perm_r, lu.perm_c)
        del lu  # An error's traceback could carry it to another thread.
        if not (is_symmetric and (self._pivots > 0).all()):
            raise EvaluationError(_NOT_POSITIVE)
        self.logdet = float(np.log(self._pivots).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        columns = np.empty((len(rhs), rhs.size // len(rhs)))
        columns[self._places] = rhs.reshape(columns.shape)
        lower = self._lower
        _substitute(lower.data, lower.indices, lower.indptr, self._pivots, columns)
        return columns[self._places].reshape(rhs.shape)


@compiled
def _substitute(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    """Solve with L D L^T in place, for x [n, column]. Those are the CSC arrays of L."""
    for j in range(len(x)):
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                for k in range(x.shape[1]):
                    x[rows[entry], k] -= values[entry] * x[j, k]
    for j in range(len(x) - 1, -1, -1):
        for k in range(x.shape[1]):
            x[j, k] /= pivots[j]
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                for k in range(x.shape[1]):
                    x[j, k] -= values[entry] * x[rows[entry], k]


class _MumpsFactor:
    """A Cholesky factor by MUMPS. The numbers of its controls are those of its manual."""

    dtype = np.dtype(np.float64)
    batch_width = _BATCH_WIDTH

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._petsc, _ = load_petsc()
        petsc = self._petsc
        matrix.sort_indices()
        arrays = (matrix.indptr.astype(petsc.IntType), matrix.indices.astype(petsc.IntType))
        with lock:
            while _abandoned:
                _abandoned.pop().destroy()
            operator = petsc.Mat().createAIJ(
                matrix.shape, csr=(*arrays, matrix.data), comm=petsc.COMM_SELF
            )
            operator.setOption(petsc.Mat.Option.SPD, True)
            solver = petsc.PC().create(petsc.COMM_SELF)
            solver.setOperators(operator)
            solver.setType("cholesky")
            solver.setFactorSolverType("mumps")
            solver.setFactorSetUpSolverType()
            self._factor = solver.getFactorMatrix()
            weakref.finalize(self, _abandoned.extend, [operator, solver, self._factor])
            self._factor.setMumpsIcntl(33, 1)  # Compute the determinant.
            solver.setUp()
            status = self._factor.getMumpsInfog(1)
            nnegative = self._factor.getMumpsInfog(12)
            mantissa = self._factor.getMumpsRinfog(12)
            exponent = self._factor.getMumpsInfog(34)
        if status in _MUMPS_OUT_OF_MEMORY:
            raise MemoryError(f"MUMPS ran out of memory, with the status {status}")
        if status < 0 or nnegative or not mantissa > 0:
            raise EvaluationError(f"{_NOT_POSITIVE}; the status of MUMPS is {status}")
        self.logdet = math.log(mantissa) + exponent * math.log(2)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        columns = np.array(rhs.reshape(len(rhs), -1), float, order="F")
        solutions = np.empty_like(columns)
        petsc = self._petsc
        with lock:
            dense = [
                petsc.Mat().createDense(array.shape, array=array, comm=petsc.COMM_SELF)
                for array in (columns, solutions)
            ]
            self._factor.matSolve(*dense)
            for matrix in dense:
                matrix.destroy()
        return np.ascontiguousarray(solutions).reshape(rhs.shape)


class _LibrarySum:
    """A `SumOfTerms` whose factors a library makes. It finds its own order, without the points."""

    def __init__(
        self,
        factorise: Callable[[sparse.csr_matrix], Factor],
        terms: list[sparse.csr_matrix],
        points: np.ndarray,
    ) -> None:
        self._factorise = factorise
        self._terms = terms

    def factor(self, weights: list[float], dtype: type = np.float64) -> Factor:
        upper = sum(weight * term for weight, term in zip(weights, self._terms, strict=True))
        matrix = whole_of(upper)
        if not np.isfinite(matrix.data).all():
            raise EvaluationError(_NOT_POSITIVE)
        return self._factorise(matrix)

    def logdet(self, weights: list[float]) -> float:
        return self.factor(weights).logdet

    def inverse_entries(self, weights: list[float]) -> list[np.ndarray]:
        """Solve for every row of the inverse, which is slow for a large matrix."""
        factor = self.factor(weights)
        size = self._terms[0].shape[0]
        rows = [rows_of(term) for term in self._terms]
        entries = [np.empty(term.nnz) for term in self._terms]
        for first in range(0, size, _BATCH_WIDTH):
            last = min(first + _BATCH_WIDTH, size)
            inverse = factor.solve(np.eye(size, last - first, -first))
            for term, of_rows, values in zip(self._terms, rows, entries, strict=True):
                part = slice(term.indptr[first], term.indptr[last])
                values[part] = inverse[term.indices[part], of_rows[part] - first]
        return entries


SUPERLU = Factoriser("superlu", partial(_LibrarySum, _SuperluFactor))
MUMPS = Factoriser("mumps", partial(_LibrarySum, _MumpsFactor))
