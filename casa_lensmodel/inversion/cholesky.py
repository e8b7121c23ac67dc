"""Supernodal sparse Cholesky factors, by CHOLMOD as shipped in cvxopt."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from cvxopt import cholmod, matrix, spmatrix
from scipy import sparse

from ..errors import EvaluationError


class SparseCholesky:
    """The factor of a positive definite matrix, of which only the upper triangle is read."""

    def __init__(self, upper: sparse.csr_matrix) -> None:
        rows = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        values, columns = upper.data, upper.indices.astype(np.int64)
        if not (above := columns >= rows).all():
            kept = np.flatnonzero(above)
            values, columns, rows = values[kept], columns[kept], rows[kept]
        lower = spmatrix(matrix(values), matrix(columns), matrix(rows), upper.shape)
        self._factor = cholmod.symbolic(lower)
        try:
            cholmod.numeric(lower, self._factor)
        except ArithmeticError:
            raise EvaluationError("a sparse matrix is not positive definite") from None

    @cached_property
    def logdet(self) -> float:
        return 2 * float(np.log(np.asarray(cholmod.diag(self._factor))).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = matrix(np.ascontiguousarray(rhs))
        cholmod.solve(self._factor, solution)
        return np.asarray(solution).reshape(rhs.shape)
