"""Sparse matrices, and solves with a Cholesky factor, on a GPU. All arrays stay on the device."""

from __future__ import annotations

import importlib
import itertools
from typing import Any

import numpy as np
from scipy import sparse

from casa_lensmodel.imaging.gpu.kernels import Kernels, Program
from casa_lensmodel.numerics.sparse.protocol import Levels


def device_matrix(matrix: sparse.spmatrix | np.ndarray) -> Any:
    """Return a sparse copy of a matrix on the current device, in double precision."""
    device_sparse = importlib.import_module("cupyx.scipy.sparse")
    return device_sparse.csr_matrix(sparse.csr_matrix(matrix, dtype=np.float64))


class DeviceFactor:
    """A factor that was computed on the CPU, and that solves on the device in double precision.

    `factor.cu` defines the matrices V and G and the vectors x and z.
    """

    def __init__(self, cupy: Any, levels: Levels) -> None:
        self._cupy = cupy
        self._kernels = Kernels(cupy, Program("factor.cu", levels.layout))
        self._slots = cupy.asarray(levels.slots)
        self._nslots = len(levels.row_starts) + 1  # The last pads the fronts, and stays zero.
        self._inverse_pivots = cupy.asarray(levels.inverse_pivots)
        jobs = cupy.asarray(levels.jobs)
        bounds = itertools.pairwise(levels.level_starts.tolist())
        self._levels = [(jobs[start:stop], stop - start) for start, stop in bounds]
        fronts = cupy.asarray(levels.fronts)
        row_starts = cupy.asarray(levels.row_starts)
        v = cupy.asarray(levels.values).astype(np.float64)
        g = cupy.zeros(v.shape, dtype=np.float64)
        njobs = len(levels.jobs)
        self._kernels.launch("invert_fronts", njobs, jobs, njobs, fronts, row_starts, v, g)
        # These four arguments describe G to both kernels of a solve.
        self._g = (fronts, cupy.asarray(levels.members), row_starts, g)

    def solve(self, rhs: Any) -> Any:
        """Return the solutions for the columns of `rhs`: [n, column]."""
        ncolumns = rhs.shape[1]
        x = self._cupy.zeros((self._nslots, ncolumns), dtype=np.float64)
        z = self._cupy.empty(x.shape, dtype=np.float64)
        x[self._slots] = rhs
        launch = self._kernels.launch
        for jobs, njobs in self._levels:
            count = njobs * ncolumns
            launch("forward", count, jobs, njobs, *self._g, self._inverse_pivots, x, z, ncolumns)
        for jobs, njobs in reversed(self._levels):
            count = njobs * ncolumns
            launch("backward", count, jobs, njobs, *self._g, z, x, ncolumns)
        return x[self._slots]
