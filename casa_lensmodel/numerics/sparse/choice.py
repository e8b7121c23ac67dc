"""The choice between our own sparse factor and those of the libraries."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from casa_lensmodel.numerics.petsc import why_no_mumps
from casa_lensmodel.numerics.self_test import is_trusted
from casa_lensmodel.numerics.sparse.libraries import MUMPS, SUPERLU
from casa_lensmodel.numerics.sparse.protocol import Factoriser


@cache
def usual_factoriser() -> Factoriser:
    """Return our own factor, which is the fastest, if it works; or else MUMPS, or else SuperLU."""
    if is_trusted("sparse factor", _error_of_own):
        return _own()
    return SUPERLU if why_no_mumps() else MUMPS


def _own() -> Factoriser:
    from casa_lensmodel.numerics.sparse.cholesky import Pattern  # Even its import may fail.

    return Factoriser("own", Pattern)


def _error_of_own() -> float:
    """Return the largest relative error of our factor, on a matrix that has several fronts."""
    random = np.random.default_rng(0)
    points = random.random((150, 2))
    is_near = np.linalg.norm(points[:, None] - points, axis=2) < 0.12
    root = is_near * random.standard_normal(is_near.shape)
    matrix = root.T @ root + np.eye(len(root))
    rhs = random.standard_normal((len(root), 3))
    exact = np.linalg.solve(matrix, rhs)
    terms = _own().analyse([sparse.csr_matrix(np.triu(matrix))], points)
    errors = [abs(terms.logdet([1.0]) / np.linalg.slogdet(matrix)[1] - 1)]
    for dtype in (np.float32, np.float64):
        factor = terms.factor([1.0], dtype)
        solutions = np.column_stack([factor.solve(rhs[:, 0]), factor.solve(rhs[:, 1:])])
        errors.append(np.abs(solutions - exact).max() / np.abs(exact).max())
    return float(np.max(errors))
