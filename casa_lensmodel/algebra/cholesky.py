"""Sparse Cholesky factors of matrices on a planar mesh.

A library's factor spends most of its time on choosing an order, which the mesh's geometry gives
almost for nothing, and solves one column at a time. `benchmarks/factors.py` compares them.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..errors import EvaluationError
from .elimination import factorise, work_places
from .fronts import analyse
from .lanes import REGISTER_BYTES, large_aligned
from .substitution import solve_many, solve_one


def batch_width(dtype: type | np.dtype) -> int:
    """The number of columns that are solved for the price of one."""
    return 2 * REGISTER_BYTES // np.dtype(dtype).itemsize


class Pattern:
    """All that the factors of weighted sums of `terms` have in common.

    Each term holds one triangle of a symmetric matrix, whose unknowns lie at `points`.
    """

    def __init__(self, terms: list[sparse.csr_matrix], points: np.ndarray) -> None:
        numbers = np.arange(len(points), dtype=np.int32)
        rows = np.concatenate([np.repeat(numbers, np.diff(term.indptr)) for term in terms])
        columns = np.concatenate([term.indices for term in terms], dtype=np.int32)
        if any(term.shape != (len(points),) * 2 for term in terms):
            raise ValueError("each term needs a row and a column for each point")
        self.fronts, self._assembly = analyse(rows, columns, points)
        self._terms = terms

    def eliminate(self, weights: list[float], factor: np.ndarray) -> tuple[np.ndarray, float]:
        """The pivots by slot, and the log determinant."""
        entries = np.concatenate([w * t.data for w, t in zip(weights, self._terms, strict=True)])
        places, size = work_places(self.fronts.member_starts, self._assembly.parents)
        work = large_aligned(size, entries)
        pivots = factorise(entries, factor, work, places, *self.fronts[1:], *self._assembly)
        logdet = float(np.log(pivots).sum())
        if not np.isfinite(logdet):
            raise EvaluationError("a sparse matrix is not positive definite")
        return pivots, logdet


def logdet(upper: sparse.csr_matrix, points: np.ndarray) -> float:
    """Of a positive definite matrix, from its upper triangle."""
    return Pattern([upper], points).eliminate([1.0], np.empty(0, np.float32))[1]


class SparseCholesky:
    """The factor of one weighted sum. It is computed in double precision, and kept in `dtype`."""

    def __init__(self, pattern: Pattern, weights: list[float], dtype: type = np.float64) -> None:
        self._fronts, self.dtype = pattern.fronts, np.dtype(dtype)
        self._values = large_aligned(self._fronts.nvalues, np.empty(0, dtype))
        pivots, self.logdet = pattern.eliminate(weights, self._values)
        self._inverse = 1 / pivots

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For a vector in double precision, or for each column of a matrix in the factor's."""
        fronts, dtype = self._fronts, self.dtype
        if len(rhs) != len(fronts.slots):
            raise ValueError(f"{len(rhs)} values were given for {len(fronts.slots)} unknowns")
        if rhs.ndim == 1:
            return solve_one(np.ascontiguousarray(rhs, float), self._values, self._inverse, *fronts)
        count, step = rhs.shape[1], batch_width(dtype)
        if count > step:
            return np.hstack([self.solve(rhs[:, k : k + step]) for k in range(0, count, step)])
        batch = np.zeros((len(rhs), step), dtype) if count < step else rhs
        if count < step:
            batch[:, :count] = rhs
        found = solve_many(np.ascontiguousarray(batch, dtype), self._values, self._inverse, *fronts)
        return np.ascontiguousarray(found[:, :count])
