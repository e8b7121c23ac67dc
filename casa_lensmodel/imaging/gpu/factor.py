"""Sparse matrices, and solves with a Cholesky factor, on a GPU. All arrays stay on the device."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from scipy import sparse

from casa_lensmodel.numerics.sparse.protocol import Levels


def device_matrix(matrix: sparse.spmatrix | np.ndarray) -> Any:
    """Return a sparse copy of a matrix on the current device, in double precision."""
    device_sparse = importlib.import_module("cupyx.scipy.sparse")
    return device_sparse.csr_matrix(sparse.csr_matrix(matrix, dtype=np.float64))


class DeviceFactor:
    """A factor that was computed on the CPU, and that solves on the device in double precision."""

    def __init__(self, cupy: Any, levels: Levels) -> None:
        self._cupy = cupy
        self._places = cupy.asarray(levels.places)
        self._inverse_pivots = cupy.asarray(levels.inverse_pivots[:, None])
        self._steps = [(span, device_matrix(rows)) for span, rows in levels.steps]

    def solve(self, rhs: Any) -> Any:
        """Return the solutions for the columns of `rhs`: [n, column]."""
        x = self._cupy.zeros((self._inverse_pivots.shape[0], rhs.shape[1]), dtype=np.float64)
        x[self._places] = rhs
        for span, rows in self._steps:
            x += rows.T @ x[span]
        x *= self._inverse_pivots
        for span, rows in reversed(self._steps):
            x[span] += rows @ x
        return x[self._places]
