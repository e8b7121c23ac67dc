"""The entries of a matrix's inverse where the matrix itself has entries (Takahashi et al. 1973).

Let a front's rows of the factor V^T D V be [V_pp, V_pr], for its pivots and for the rest of its
members. With U = V_pp^-1 and B = U V_pr, the inverse Z at its members is

    Z_pr = -B Z_rr,    Z_pp = U D^-1 U^T - Z_pr B^T.

Z_rr is a part of Z at the members of the parent, so the fronts are taken from the root down.
`fronts` explains the terms.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.sparse.fronts import BLOCK, ROW, TILE


@compiled
def inverse_entries(
    v: np.ndarray,
    pivots: np.ndarray,
    first_slots: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
    parents: np.ndarray,
    entry_starts: np.ndarray,
    entry_slots: np.ndarray,
    entry_numbers: np.ndarray,
) -> np.ndarray:
    """Return the inverse at each entry of the matrix, whose factor is `v` with `pivots` D.

    The arrays after those are the fields of `Fronts` and `Assembly`.
    """
    nslots = first_slots[-1]
    entries = np.empty(len(entry_numbers))
    row_of_slot = np.zeros(nslots + 1, np.int64)
    ancestors = [(-1, np.zeros((0, 0)))]  # each with its Z, from above the root downwards
    end = len(v)
    for front in range(len(parents) - 1, -1, -1):
        first_slot = first_slots[front]
        npivots = first_slots[front + 1] - first_slot
        slots = members[member_starts[front] : member_starts[front + 1]]
        nrows = np.searchsorted(slots, nslots)
        solved, end = _solved_rows(v, end, npivots, len(slots), nrows)
        while ancestors[-1][0] != parents[front]:
            ancestors.pop()
        parent, of_parent = ancestors[-1]

        inverse = np.empty((nrows, nrows))
        scaled = solved[:, :npivots] / np.sqrt(pivots[first_slot : first_slot + npivots])
        of_pivots = scaled @ scaled.T
        if nrows > npivots:
            parent_slots = members[member_starts[parent] : member_starts[parent + 1]]
            of_rest = _submatrix(of_parent, np.searchsorted(parent_slots, slots[npivots:nrows]))
            coupling = solved[:, npivots:].copy()
            between = coupling @ of_rest
            of_pivots += between @ coupling.T
            _put(inverse, of_rest, npivots, npivots, 1.0)
            _put(inverse, between, 0, npivots, -1.0)
            _put(inverse, between.T.copy(), npivots, 0, -1.0)
        _put(inverse, of_pivots, 0, 0, 1.0)
        ancestors.append((front, inverse))

        for row in range(nrows):
            row_of_slot[slots[row]] = row
        for i in range(npivots):
            for k in range(entry_starts[first_slot + i], entry_starts[first_slot + i + 1]):
                entries[entry_numbers[k]] = inverse[i, row_of_slot[entry_slots[k]]]
    return entries


@compiled
def _solved_rows(
    v: np.ndarray, end: int, npivots: int, nmembers: int, nrows: int
) -> tuple[np.ndarray, int]:
    """Return [U, B] for the front whose values end at `end` in `v`, and where those begin."""
    solved = np.zeros((npivots, nrows))
    row = np.empty(nmembers)
    for block in range(npivots - BLOCK, -1, -BLOCK):
        first_column = block - block % ROW
        end -= TILE * ((nmembers - first_column) // ROW)
        for i in range(block + BLOCK - 1, block - 1, -1):
            for j in range(first_column, nmembers, ROW):
                at = end + BLOCK * (j - first_column) + (i - block) * ROW
                for k in range(ROW):
                    row[j + k] = v[at + k]
            target = solved[i]
            target[i] = 1.0
            for j in range(npivots, nrows):
                target[j] = row[j]
            for k in range(i + 1, npivots):
                later = solved[k, k:]
                tail = target[k:]
                multiplier = row[k]
                for j in range(len(tail)):
                    tail[j] -= multiplier * later[j]
    return solved, end


@compiled
def _submatrix(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return those `rows` of a matrix, and the same columns."""
    result = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(rows)):
            result[i, j] = row[np.uint64(rows[j])]
    return result


@compiled
def _put(matrix: np.ndarray, block: np.ndarray, row: int, column: int, sign: float) -> None:
    """Write `sign` times a block into a matrix, from that row and column on."""
    for i in range(block.shape[0]):
        target = matrix[row + i, column:]
        for j in range(block.shape[1]):
            target[j] = sign * block[i, j]
