"""Supernodal sparse Cholesky factors, by CHOLMOD as shipped in cvxopt."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from cvxopt import cholmod, matrix, spmatrix
from numba import njit
from scipy import sparse

from ..errors import EvaluationError

_MANY_COLUMNS = 10
_PERMUTE = 7  # CHOLMOD's number for the system P^T x = b


class SparseCholesky:
    """The factor of a positive definite matrix, of which only the upper triangle is read."""

    def __init__(self, upper: sparse.csr_matrix) -> None:
        rows = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        values, columns = upper.data, upper.indices.astype(np.int64)
        if not (above := columns >= rows).all():
            kept = np.flatnonzero(above)
            values, columns, rows = values[kept], columns[kept], rows[kept]
        lower = spmatrix(matrix(values), matrix(columns), matrix(rows), upper.shape)
        self._factor, self._size = cholmod.symbolic(lower), upper.shape[0]
        self._unpacked: tuple[np.ndarray, ...] | None = None
        try:
            cholmod.numeric(lower, self._factor)
        except ArithmeticError:
            raise EvaluationError("a sparse matrix is not positive definite") from None

    @cached_property
    def logdet(self) -> float:
        return 2 * float(np.log(np.asarray(cholmod.diag(self._factor))).sum())

    def _unpack(self) -> tuple[np.ndarray, ...]:
        """The order of the unknowns, and L by columns. CHOLMOD gives up its own copy."""
        _ = self.logdet
        order = matrix(np.arange(self._size, dtype=float))
        cholmod.solve(self._factor, order, sys=_PERMUTE)
        starts, rows, values = (np.ravel(each) for each in cholmod.getfactor(self._factor).CCS)
        return np.ravel(order).astype(np.int64), starts, rows.astype(np.uint32), values

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""
        # cvxopt reads the whole factor again for each column.
        if self._unpacked is None and rhs.size >= _MANY_COLUMNS * self._size:
            self._unpacked = self._unpack()
        if self._unpacked is None:
            solution = matrix(np.ascontiguousarray(rhs))
            cholmod.solve(self._factor, solution)
            return np.asarray(solution).reshape(rhs.shape)
        order, starts, rows, values = self._unpacked
        columns, result = np.ascontiguousarray(rhs[order], float), np.empty(rhs.shape)
        (_substitute if rhs.ndim == 2 else _substitute_one)(starts, rows, values, columns)
        result[order] = columns
        return result


@njit(cache=True, nogil=True, fastmath=True)
def _substitute(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Solve L L^T in place. Each column of L starts with its diagonal."""
    n, width = x.shape
    row = np.empty(width)
    for j in range(n):
        for c in range(width):
            row[c] = x[j, c] = x[j, c] / values[starts[j]]
        for k in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            i, value = rows[k], values[k]
            for c in range(width):
                x[i, c] -= value * row[c]
    for j in range(n - 1, -1, -1):
        for c in range(width):
            row[c] = x[j, c]
        for k in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            i, value = rows[k], values[k]
            for c in range(width):
                row[c] -= value * x[i, c]
        for c in range(width):
            x[j, c] = row[c] / values[starts[j]]


@njit(cache=True, nogil=True, fastmath=True)
def _substitute_one(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray
) -> None:
    for j in range(len(x)):
        x[j] = known = x[j] / values[starts[j]]
        for k in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            x[rows[k]] -= values[k] * known
    for j in range(len(x) - 1, -1, -1):
        total = x[j]
        for k in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            total -= values[k] * x[rows[k]]
        x[j] = total / values[starts[j]]
