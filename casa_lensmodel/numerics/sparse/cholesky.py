"""Sparse Cholesky factors of matrices on a planar mesh.

They serve the prior's log determinant and the preconditioner (eq. 17 of Powell et al. 2021).
A library's factor spends most of its time on choosing an order, which the mesh's geometry gives
almost for nothing, and solves one column at a time. `benchmarks/factors.py` compares them.

The work has four stages: `dissection` orders the unknowns, `fronts` finds the factor's shape,
`elimination` computes its values, and `substitution` solves with it. `inversion` gives the entries
of the inverse that the gradient of the evidence needs, and `levels` orders the fronts for a GPU.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.numerics.simd import REGISTER_BYTES, large_aligned
from casa_lensmodel.numerics.sparse.elimination import factorise, workspace_offsets
from casa_lensmodel.numerics.sparse.fronts import analyse
from casa_lensmodel.numerics.sparse.inversion import inverse_entries
from casa_lensmodel.numerics.sparse.levels import levels_of
from casa_lensmodel.numerics.sparse.protocol import Levels, rows_of
from casa_lensmodel.numerics.sparse.substitution import solve_many, solve_one


class Pattern:
    """A `SumOfTerms`: the order and the shape that the factors of all sums of `terms` share.

    Each term holds one triangle of a symmetric [n, n] matrix, whose unknowns lie at `points`
    ([n, 2], in any unit).
    """

    def __init__(self, terms: list[sparse.csr_matrix], points: np.ndarray) -> None:
        rows = np.concatenate([rows_of(term) for term in terms])
        columns = np.concatenate([term.indices for term in terms], dtype=np.int32)
        if any(term.shape != (len(points), len(points)) for term in terms):
            raise ValueError("each term needs a row and a column for each point")
        self.fronts, self._assembly = analyse(rows, columns, points)
        self._terms = terms

    def factor(self, weights: list[float], dtype: type = np.float64) -> SparseCholesky:
        return SparseCholesky(self, weights, dtype)

    def logdet(self, weights: list[float]) -> float:
        no_factor = np.empty(0, np.float32)
        return self.eliminate(weights, no_factor)[1]

    def inverse_entries(self, weights: list[float]) -> list[np.ndarray]:
        values = large_aligned(self.fronts.nvalues, np.empty(0))
        pivots, _ = self.eliminate(weights, values)
        entries = inverse_entries(values, pivots, *self.fronts[1:], *self._assembly)
        return np.split(entries, np.cumsum([term.nnz for term in self._terms[:-1]], dtype=int))

    def eliminate(self, weights: list[float], factor: np.ndarray) -> tuple[np.ndarray, float]:
        """Factorise the sum with these weights; return its pivots by slot and its log determinant.

        The factor's values are written into `factor`, unless that is empty.
        """
        entries = np.concatenate(
            [weight * term.data for weight, term in zip(weights, self._terms, strict=True)]
        )
        offsets, size = workspace_offsets(self.fronts.member_starts, self._assembly.parents)
        workspace = large_aligned(size, entries)
        pivots = factorise(
            entries,
            factor,
            workspace,
            offsets,
            self.fronts.first_slots,
            self.fronts.member_starts,
            self.fronts.members,
            *self._assembly,
        )
        logdet = float(np.log(pivots).sum())
        if not np.isfinite(logdet):
            raise EvaluationError("a sparse matrix is not positive definite")
        return pivots, logdet


class SparseCholesky:
    """The factor of one weighted sum of the terms of a `Pattern`.

    It is computed in double precision, and kept in `dtype`.
    """

    def __init__(self, pattern: Pattern, weights: list[float], dtype: type = np.float64) -> None:
        self._fronts = pattern.fronts
        self.dtype = np.dtype(dtype)
        self.batch_width = 2 * REGISTER_BYTES // self.dtype.itemsize  # for the price of one
        self._values = large_aligned(self._fronts.nvalues, np.empty(0, dtype))
        pivots, self.logdet = pattern.eliminate(weights, self._values)
        self._inverse_pivots = 1 / pivots

    def levels(self) -> Levels:
        return levels_of(self._values, self._inverse_pivots, self._fronts)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution for the right-hand side `rhs`, which is [n] or [n, column].

        A vector is solved in double precision, and columns in the precision of the factor.
        """
        nunknowns = len(self._fronts.slots)
        if len(rhs) != nunknowns:
            raise ValueError(f"{len(rhs)} values were given for {nunknowns} unknowns")
        factor = (self._values, self._inverse_pivots, *self._fronts)
        if rhs.ndim == 1:
            return solve_one(np.ascontiguousarray(rhs, float), *factor)
        ncolumns = rhs.shape[1]
        width = self.batch_width
        if ncolumns > width:
            return np.hstack([self.solve(rhs[:, k : k + width]) for k in range(0, ncolumns, width)])
        batch = rhs
        if ncolumns < width:
            batch = np.zeros((nunknowns, width), self.dtype)
            batch[:, :ncolumns] = rhs
        solutions = solve_many(np.ascontiguousarray(batch, self.dtype), *factor)
        return np.ascontiguousarray(solutions[:, :ncolumns])
