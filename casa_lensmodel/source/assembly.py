"""Compiled assembly of the sparse matrices of the prior and the preconditioner."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy import sparse

from .mesh import Mesh


def screened_laplacian(mesh: Mesh, length: float) -> sparse.csr_matrix:
    """G = K + M / length^2, from the cotangent stiffness matrix and the Voronoi areas."""
    arrays = _laplacian(mesh.edges, mesh.weights, mesh.areas / length**2)
    return sparse.csr_matrix(arrays, shape=(mesh.nvertices, mesh.nvertices))


def gram_product(root: sparse.csr_matrix, values: np.ndarray) -> np.ndarray:
    """root^T root values, for a vector or for each column of a matrix."""
    if values.ndim == 2:
        return root.T @ (root @ values)
    return _gram_product(root.data, root.indices, root.indptr, values)


@njit(cache=True, nogil=True)
def _gram_product(
    data: np.ndarray, columns: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    product = np.zeros(len(values))
    for row in range(len(starts) - 1):
        # Unsigned indices spare numba its test for negative ones.
        entries, total = range(np.uint32(starts[row]), np.uint32(starts[row + 1])), 0.0
        for k in entries:
            total += data[k] * values[np.uint32(columns[k])]
        for k in entries:
            product[np.uint32(columns[k])] += data[k] * total
    return product


def upper_gram(root: sparse.csr_matrix) -> sparse.csr_matrix:
    """The upper triangle of root^T root, with sorted indices."""
    root.sort_indices()
    by_column = root.tocsc()
    arrays = _upper_gram(
        by_column.data, by_column.indices, by_column.indptr, root.data, root.indices, root.indptr
    )
    return sparse.csr_matrix(arrays, shape=(root.shape[1], root.shape[1]))


@njit(cache=True, nogil=True)
def _laplacian(
    edges: np.ndarray, weights: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(areas)
    counts = np.ones(n, np.int32)
    for e in range(len(edges)):
        if edges[e, 1] < n:
            counts[edges[e, 0]] += 1
            counts[edges[e, 1]] += 1
    starts = np.zeros(n + 1, np.int32)
    starts[1:] = np.cumsum(counts)
    values, columns = np.empty(starts[n]), np.empty(starts[n], np.int32)
    for i in range(n):
        values[starts[i]], columns[starts[i]] = areas[i], i
    free = starts[:n] + 1
    for e in range(len(edges)):
        a, b = edges[e, 0], edges[e, 1]
        values[starts[a]] += weights[e]
        if b < n:
            values[starts[b]] += weights[e]
            values[free[a]] = values[free[b]] = -weights[e]
            columns[free[a]], columns[free[b]] = b, a
            free[a] += 1
            free[b] += 1
    return values, columns, starts


@njit(cache=True, nogil=True)
def _upper_gram(
    column_values: np.ndarray, rows: np.ndarray, column_starts: np.ndarray,
    row_values: np.ndarray, columns: np.ndarray, row_starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    n = len(column_starts) - 1
    lengths = np.diff(row_starts).astype(np.int64)
    capacity = (lengths * (lengths + 1) // 2).sum()
    values, indices = np.empty(capacity), np.empty(capacity, np.int32)
    starts, sums, seen = np.zeros(n + 1, np.int32), np.zeros(n), np.full(n, -1, np.int32)
    count, cursors = 0, row_starts.copy()  # where each row reaches column i
    for i in range(n):
        for entry in range(column_starts[i], column_starts[i + 1]):
            row = rows[entry]
            cursors[row] += 1
            for other in range(cursors[row] - 1, row_starts[row + 1]):
                j = columns[other]
                sums[j] += column_values[entry] * row_values[other]
                if seen[j] != i:
                    seen[j], place = i, count
                    while place > starts[i] and indices[place - 1] > j:
                        indices[place] = indices[place - 1]
                        place -= 1
                    indices[place] = j
                    count += 1
        for entry in range(starts[i], count):
            values[entry], sums[indices[entry]] = sums[indices[entry]], 0.0
        starts[i + 1] = count
    return values[:count], indices[:count], starts
