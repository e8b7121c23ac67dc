"""Compiled assembly of the sparse matrices of the prior and the preconditioner.

These are R^T R and L^T L in eqs. 5 and 17 of Powell et al. (2021). Indices in the compiled
functions are cast to unsigned integers, which spares numba its test for negative ones.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.numerics.compiling import compiled


def screened_laplacian(mesh: Mesh, length: float) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Return the matrix G = K + M / length^2, and its upper triangle.

    K is the cotangent Laplacian of the mesh, and the diagonal matrix M holds its Voronoi areas.
    `length` is in units of the source's size.
    """
    shape = (mesh.nvertices, mesh.nvertices)
    screening = mesh.areas / length**2
    whole = sparse.csr_matrix(_laplacian(mesh.edges, mesh.weights, screening, True), shape=shape)
    upper = sparse.csr_matrix(_laplacian(mesh.edges, mesh.weights, screening, False), shape=shape)
    return whole, upper


def gram_product(root: sparse.csr_matrix, values: np.ndarray) -> np.ndarray:
    """Return root^T root times the vector `values`, for a `root` with as many columns."""
    return _gram_product(root.data, root.indices, root.indptr, values)


@compiled
def _gram_product(
    data: np.ndarray, columns: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Do the work of `gram_product` on the CSR arrays of the root, in one sweep."""
    product = np.zeros(len(values))
    for row in range(len(starts) - 1):
        entries = range(np.uint32(starts[row]), np.uint32(starts[row + 1]))
        total = 0.0
        for k in entries:
            total += data[k] * values[np.uint32(columns[k])]
        for k in entries:
            product[np.uint32(columns[k])] += data[k] * total
    return product


def upper_gram(root: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the upper triangle of root^T root. The indices within a row are not sorted."""
    by_column = root.tocsc()
    root = by_column.tocsr()  # the quickest way to sort the rows
    arrays = _upper_gram(
        by_column.data, by_column.indices, by_column.indptr, root.data, root.indices, root.indptr
    )
    return sparse.csr_matrix(arrays, shape=(root.shape[1], root.shape[1]))


@compiled
def _laplacian(
    edges: np.ndarray, weights: np.ndarray, screening: np.ndarray, both_triangles: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR arrays of the Laplacian plus the diagonal `screening`.

    Each row starts with its diagonal entry. An edge to a ghost adds only to that.
    """
    n = len(screening)
    counts = np.ones(n, np.int32)
    for e in range(len(edges)):
        if edges[e, 1] < n:
            counts[edges[e, 0]] += 1
            if both_triangles:
                counts[edges[e, 1]] += 1
    starts = np.zeros(n + 1, np.int32)
    starts[1:] = np.cumsum(counts)
    values = np.empty(starts[n])
    columns = np.empty(starts[n], np.int32)
    for i in range(n):
        values[starts[i]] = screening[i]
        columns[starts[i]] = i
    next_free = starts[:n] + 1
    for e in range(len(edges)):
        a = edges[e, 0]
        b = edges[e, 1]
        values[starts[a]] += weights[e]
        if b < n:
            values[starts[b]] += weights[e]
            values[next_free[a]] = -weights[e]
            columns[next_free[a]] = b
            next_free[a] += 1
            if both_triangles:
                values[next_free[b]] = -weights[e]
                columns[next_free[b]] = a
                next_free[b] += 1
    return values, columns, starts


@compiled
def _upper_gram(
    column_values: np.ndarray,
    rows: np.ndarray,
    column_starts: np.ndarray,
    row_values: np.ndarray,
    columns: np.ndarray,
    row_starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR arrays of `upper_gram`, from the root's CSC and sorted CSR arrays."""
    n = len(column_starts) - 1
    capacity = 1
    for row in range(len(row_starts) - 1):
        length = row_starts[row + 1] - row_starts[row]
        capacity += length * (length + 1) // 2
    values = np.empty(capacity)
    indices = np.empty(capacity, np.int32)
    starts = np.zeros(n + 1, np.int32)
    sums = np.zeros(n)  # row i of the result, dense
    last_listed_in = np.full(n, -1, np.int32)  # the last row of the result that holds each column
    cursors = row_starts.copy()  # where each row of the root reaches column i
    count = 0
    for i in range(n):
        for entry in range(np.uint32(column_starts[i]), np.uint32(column_starts[i + 1])):
            row = np.uint32(rows[entry])  # type: ignore[assignment]
            for other in range(np.uint32(cursors[row]), np.uint32(row_starts[row + 1])):
                j = np.uint32(columns[other])
                sums[j] += column_values[entry] * row_values[other]
                # The column is always written, and kept only if it is new. That avoids a branch.
                indices[np.uint64(count)] = j
                count += int(last_listed_in[j] != i)
                last_listed_in[j] = i
            cursors[row] += 1
        for entry in range(np.uint32(starts[i]), np.uint32(count)):
            j = np.uint32(indices[entry])
            values[entry] = sums[j]
            sums[j] = 0.0
        starts[i + 1] = count
    return values[:count], indices[:count], starts
