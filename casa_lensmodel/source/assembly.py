"""Compiled assembly of the sparse matrices of the prior and the preconditioner."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..compiling import compiled
from .mesh import Mesh


def screened_laplacian(mesh: Mesh, length: float) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """G = K + M / length^2, from the cotangent stiffness matrix and the Voronoi areas, and its
    upper triangle.
    """
    whole, upper = (
        sparse.csr_matrix(
            _laplacian(mesh.edges, mesh.weights, mesh.areas / length**2, both),
            shape=(mesh.nvertices, mesh.nvertices),
        )
        for both in (True, False)
    )
    return whole, upper


def gram_product(root: sparse.csr_matrix, values: np.ndarray) -> np.ndarray:
    """root^T root values, for a vector."""
    return _gram_product(root.data, root.indices, root.indptr, values)


@compiled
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
    """The upper triangle of root^T root, with its indices in no order."""
    by_column = root.tocsc()
    root = by_column.tocsr()  # the quickest way to sort the rows
    arrays = _upper_gram(
        by_column.data, by_column.indices, by_column.indptr, root.data, root.indices, root.indptr
    )
    return sparse.csr_matrix(arrays, shape=(root.shape[1], root.shape[1]))


@compiled
def _laplacian(
    edges: np.ndarray, weights: np.ndarray, areas: np.ndarray, both: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(areas)
    counts = np.ones(n, np.int32)
    for e in range(len(edges)):
        if edges[e, 1] < n:
            counts[edges[e, 0]] += 1
            counts[edges[e, 1]] += both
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
            values[free[a]], columns[free[a]] = -weights[e], b
            free[a] += 1
            if both:
                values[free[b]], columns[free[b]] = -weights[e], a
                free[b] += 1
    return values, columns, starts


@compiled
def _upper_gram(
    column_values: np.ndarray, rows: np.ndarray, column_starts: np.ndarray,
    row_values: np.ndarray, columns: np.ndarray, row_starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    n = len(column_starts) - 1
    capacity = 1
    for row in range(len(row_starts) - 1):
        length = row_starts[row + 1] - row_starts[row]
        capacity += length * (length + 1) // 2
    values, indices = np.empty(capacity), np.empty(capacity, np.int32)
    starts, sums, seen = np.zeros(n + 1, np.int32), np.zeros(n), np.full(n, -1, np.int32)
    count, cursors = 0, row_starts.copy()  # where each row reaches column i
    for i in range(n):
        for entry in range(np.uint32(column_starts[i]), np.uint32(column_starts[i + 1])):
            row = np.uint32(rows[entry])  # type: ignore[assignment]
            for other in range(np.uint32(cursors[row]), np.uint32(row_starts[row + 1])):
                j = np.uint32(columns[other])
                sums[j] += column_values[entry] * row_values[other]
                indices[np.uint64(count)] = j
                count, seen[j] = count + (seen[j] != i), i
            cursors[row] += 1
        for entry in range(np.uint32(starts[i]), np.uint32(count)):
            j = np.uint32(indices[entry])
            values[entry], sums[j] = sums[j], 0.0
        starts[i + 1] = count
    return values[:count], indices[:count], starts
