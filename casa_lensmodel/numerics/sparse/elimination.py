"""The values of a multifrontal factor V^T D V, where V is upper triangular with a unit diagonal.

`fronts` explains the terms. A front is a dense m x m matrix, stored by rows from the offset `base`
of the flat array `work`. Only its upper triangle is used.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import item, load, narrow, store, wide, width
from casa_lensmodel.numerics.sparse.fronts import BLOCK, ROW, TILE

_PANEL = 48  # The rows of this many pivots stay in the cache while they update the rest of a front.


@inlined
def _update(like: Any, work: np.ndarray, base: int, m: int, i: int, j: int, pivots: range) -> None:
    """Subtract the contribution of the rows `pivots` from the block at row i and column j.

    The block has four rows, and as many columns as the vector `like` has lanes.
    """
    at = base + i * m + j
    s0 = load(like, work, at)
    s1 = load(like, work, at + m)
    s2 = load(like, work, at + 2 * m)
    s3 = load(like, work, at + 3 * m)
    for pivot in pivots:
        row = load(like, work, base + pivot * m + j)
        multipliers = base + pivot * m + i
        s0 = s0 - item(work, multipliers) * row
        s1 = s1 - item(work, multipliers + 1) * row
        s2 = s2 - item(work, multipliers + 2) * row
        s3 = s3 - item(work, multipliers + 3) * row
    store(work, at, s0)
    store(work, at + m, s1)
    store(work, at + 2 * m, s2)
    store(work, at + 3 * m, s3)


@inlined
def _pivot_block(work: np.ndarray, base: int, m: int, i: int) -> None:
    """Turn the four rows from row i into those of the Cholesky factor, or NaN if there is none."""
    r0 = base + i * m
    r1 = base + (i + 1) * m
    r2 = base + (i + 2) * m
    r3 = base + (i + 3) * m
    # Factorise the 4 x 4 block on the diagonal: u is above its diagonal, and d is 1 / diagonal.
    d0 = 1 / math.sqrt(item(work, r0 + i))
    u01 = d0 * item(work, r0 + i + 1)
    u02 = d0 * item(work, r0 + i + 2)
    u03 = d0 * item(work, r0 + i + 3)
    d1 = 1 / math.sqrt(item(work, r1 + i + 1) - u01 * u01)
    u12 = d1 * (item(work, r1 + i + 2) - u01 * u02)
    u13 = d1 * (item(work, r1 + i + 3) - u01 * u03)
    d2 = 1 / math.sqrt(item(work, r2 + i + 2) - u02 * u02 - u12 * u12)
    u23 = d2 * (item(work, r2 + i + 3) - u02 * u03 - u12 * u13)
    d3 = 1 / math.sqrt(item(work, r3 + i + 3) - u03 * u03 - u13 * u13 - u23 * u23)
    for j in range(i - i % ROW, m, ROW):
        s0 = d0 * load(narrow(work), work, r0 + j)
        s1 = d1 * (load(s0, work, r1 + j) - u01 * s0)
        s2 = d2 * (load(s0, work, r2 + j) - u02 * s0 - u12 * s1)
        s3 = d3 * (load(s0, work, r3 + j) - u03 * s0 - u13 * s1 - u23 * s2)
        store(work, r0 + j, s0)
        store(work, r1 + j, s1)
        store(work, r2 + j, s2)
        store(work, r3 + j, s3)


@compiled
def _eliminate(work: np.ndarray, base: int, m: int, npivots: int, nrows: int) -> None:
    """Factorise the first `npivots` rows of a front, and update the rest of its `nrows` rows."""
    for panel_start in range(0, npivots, _PANEL):
        panel_end = min(panel_start + _PANEL, npivots)
        for i in range(panel_start, nrows, BLOCK):
            pivots = range(panel_start, min(i, panel_end))
            first_column = i - i % ROW
            if i > panel_start:
                if (m - first_column) % width(wide(work)) != 0:
                    _update(narrow(work), work, base, m, i, first_column, pivots)
                    first_column += ROW
                for j in range(first_column, m, width(wide(work))):
                    _update(wide(work), work, base, m, i, j, pivots)
            if i < panel_end:
                _pivot_block(work, base, m, i)


@compiled
def workspace_offsets(member_starts: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, int]:
    """Return where each front starts in the work space, and the size of the work space.

    Fronts at even and at odd depths of the tree lie on two separate stacks, so that a front can be
    built while its children are still held.
    """
    nfronts = len(parents)
    stack_of = np.zeros(nfronts, np.int64)
    for front in range(nfronts - 2, -1, -1):
        stack_of[front] = 1 - stack_of[parents[front]]
    offsets = np.zeros(nfronts, np.int64)
    size_of_children = np.zeros(nfronts, np.int64)
    stack_tops = np.zeros(2, np.int64)
    stack_sizes = np.zeros(2, np.int64)
    for front in range(nfronts):
        size = (member_starts[front + 1] - member_starts[front]) ** 2
        stack = stack_of[front]
        offsets[front] = stack_tops[stack]
        stack_tops[stack] += size
        stack_tops[1 - stack] -= size_of_children[front]
        size_of_children[parents[front]] += size
        stack_sizes[stack] = max(stack_sizes[stack], stack_tops[stack])
    for front in range(nfronts):
        if stack_of[front] == 1:
            offsets[front] += stack_sizes[0]
    return offsets, stack_sizes[0] + stack_sizes[1]


@compiled
def factorise(
    entries: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    offsets: np.ndarray,
    first_slots: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
    parents: np.ndarray,
    entry_starts: np.ndarray,
    entry_slots: np.ndarray,
    entry_numbers: np.ndarray,
) -> np.ndarray:
    """Return D by slot, and write V above its diagonal into `factor`, unless that is empty.

    `entries` holds the matrix's values. `work` is the work space, with the fronts at `offsets`.
    The other arrays are the fields of `Fronts` and `Assembly`.
    """
    nslots = first_slots[-1]
    zero = narrow(entries)
    diagonal = np.ones(nslots + 1)
    row_of_slot = np.zeros(nslots + 1, np.int32)  # within the current front
    row_in_parent = np.empty(nslots + 1, np.uint32)  # for each row of the current child
    row_counts = np.empty(len(parents), np.int64)  # of each front, without the padding at its end
    unmerged = np.empty(len(parents), np.int32)  # a stack of the fronts that await their parent
    depth = 0
    nstored = 0
    for front in range(len(parents)):
        first_slot = first_slots[front]
        first_member = member_starts[front]
        base = offsets[front]
        npivots = first_slots[front + 1] - first_slot
        m = member_starts[front + 1] - first_member
        nrows = 0
        while nrows < m and item(members, first_member + nrows) < nslots:
            row_of_slot[np.uint32(item(members, first_member + nrows))] = nrows
            nrows += 1
        row_counts[front] = nrows

        # Fill the front with the matrix's entries.
        for i in range(m):
            for j in range(i - i % ROW, m, ROW):
                store(work, base + i * m + j, zero)
        for i in range(npivots):
            for k in range(entry_starts[first_slot + i], entry_starts[first_slot + i + 1]):
                at = base + i * m + item(row_of_slot, item(entry_slots, k))
                work[np.uint64(at)] += item(entries, item(entry_numbers, k))

        # Add what the elimination of each child has left (its Schur complement).
        while depth > 0 and parents[unmerged[depth - 1]] == front:
            depth -= 1
            child = unmerged[depth]
            child_npivots = first_slots[child + 1] - first_slots[child]
            child_first_member = member_starts[child]
            child_m = member_starts[child + 1] - child_first_member
            child_nrows = row_counts[child]
            for i in range(child_npivots, child_nrows):
                row_in_parent[i] = item(row_of_slot, item(members, child_first_member + i))
            for i in range(child_npivots, child_nrows):
                source = offsets[child] + i * child_m
                target = base + item(row_in_parent, i) * m
                for j in range(i, child_nrows):
                    work[np.uint64(target + item(row_in_parent, j))] += item(work, source + j)

        # A pivot with no entries is padding, and gets 1 on the diagonal.
        for i in range(npivots - 1, max(npivots - BLOCK, -1), -1):
            if entry_starts[first_slot + i] == entry_starts[first_slot + i + 1]:
                work[base + i * m + i] = 1.0
        _eliminate(work, base, m, npivots, nrows)

        # Split the rows of the Cholesky factor into D and V.
        for i in range(npivots):
            root = item(work, base + i * m + i)
            first_column = i - i % ROW
            diagonal[first_slot + i] = root * root
            if len(factor) > 0:
                at = nstored + i % BLOCK * ROW
                scale = 1 / root
                for j in range(first_column, m, ROW):
                    # Adding 1 rounds tiny numbers to zero; subnormal ones are slow.
                    row = scale * load(zero, work, base + i * m + j) + 1.0 - 1.0
                    store(factor, at + BLOCK * (j - first_column), row)
                for j in range(i % ROW + 1):
                    factor[np.uint64(at + j)] = 0.0
                if i % BLOCK == BLOCK - 1:
                    nstored += TILE * ((m - first_column) // ROW)
        unmerged[depth] = front
        depth += 1
    return diagonal
