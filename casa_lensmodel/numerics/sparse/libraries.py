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
from casa_lensmodel.numerics.petsc import load_petsc, lock
from casa_lensmodel.numerics.sparse.protocol import Factor, Factoriser, rows_of, whole_of

_BATCH_WIDTH = 16
_NOT_POSITIVE = "a sparse matrix is not positive definite"
# The garbage collector runs in any thread, so these wait for the next one that holds PETSc's lock.
_abandoned: list[Any] = []


class _SuperluFactor:
    """An LU factor without pivoting, whose pivots are then those of a Cholesky factor squared."""

    dtype = np.dtype(np.float64)
    batch_width = _BATCH_WIDTH

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        options = {"SymmetricMode": True}
        try:
            self._lu = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:  # A pivot is exactly zero.
            raise EvaluationError(_NOT_POSITIVE) from None
        pivots = self._lu.U.diagonal()
        if not ((pivots > 0).all() and np.array_equal(self._lu.perm_r, self._lu.perm_c)):
            raise EvaluationError(_NOT_POSITIVE)
        self.logdet = float(np.log(pivots).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._lu.solve(np.asarray(rhs, float)))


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
