"""What the Lanczos process needs of the normal equations, on the CPU or on a GPU.

A, P, L, C and c are as in `normal_equations` and `logdet`.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.numerics.sparse.columns import column_dots, subtract_columns
from casa_lensmodel.numerics.sparse.protocol import Factor

# An array [vertex, column] of numpy or of CuPy. A number for each column is always numpy's.
Columns = Any


class Operators(Protocol):
    """The products with A and P, and the arithmetic, for several source vectors side by side."""

    size: int  # the number of vertices
    batch_width: int  # the number of columns that are best taken together
    nthreads: int  # the number of batches that can run at once

    def probes(self, numbers: range) -> tuple[Columns, Columns]:
        """Return L^T z and L^T (C - c) z, for the probes z of those `numbers`."""

    def precondition(self, columns: Columns) -> Columns:
        """Return P^-1 times the columns."""

    def excess(self, columns: Columns) -> Columns:
        """Return A - P times the columns."""

    def dots(self, a: Columns, b: Columns) -> np.ndarray:
        """Return the dot product of each column of `a` with the same column of `b`."""

    def subtract(self, a: Columns, weights: np.ndarray, b: Columns, scales: np.ndarray) -> None:
        """Set a = (a - weights b) scales in place, with a weight and a scale for each column."""


class HostOperators:
    """The `Operators` on the CPU, in the precision of a `factor` of the preconditioner."""

    def __init__(self, system: NormalEquations, factor: Factor) -> None:
        self._system = system
        self._factor = factor
        self.size = system.size
        self.batch_width = factor.batch_width
        self.nthreads = system.term.nthreads

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return `values` in the layout and the precision that the other methods take."""
        return np.ascontiguousarray(values, self._factor.dtype)

    def probes(self, numbers: range) -> tuple[np.ndarray, np.ndarray]:
        probes, products = self._system.term.probes(numbers, self._factor.dtype)
        plane = self._system.plane
        return self.columns(plane.to_vertices(probes)), self.columns(plane.to_vertices(products))

    def precondition(self, columns: np.ndarray) -> np.ndarray:
        return self._factor.solve(columns)

    def excess(self, columns: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._system.excess(columns))

    def dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return column_dots(a, b)

    def subtract(
        self, a: np.ndarray, weights: np.ndarray, b: np.ndarray, scales: np.ndarray
    ) -> None:
        subtract_columns(a, weights, b, scales)
