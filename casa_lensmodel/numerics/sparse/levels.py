"""A multifrontal factor V^T D V, rewritten as a few sparse products that a GPU can do.

Substitution takes one unknown after another. But fronts of the same height in the tree do not
depend on each other, and within a front the inverse of its triangle takes all the pivots at once.
So V^-1 is a product of one matrix for each height, and those have no more entries than V. This is
the partitioned inverse of Alvarado & Schreiber (1993). `fronts` explains the terms.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.sparse.fronts import BLOCK, ROW, TILE, Fronts
from casa_lensmodel.numerics.sparse.protocol import Levels


def levels_of(values: np.ndarray, inverse_pivots: np.ndarray, fronts: Fronts) -> Levels:
    """Return the `Levels` of the factor whose V has those stored `values`."""
    shape = (fronts.first_slots, fronts.member_starts, fronts.members)
    heights = np.repeat(_heights(*shape), np.diff(fronts.first_slots))  # by slot
    order = np.argsort(heights, kind="stable")
    places = np.argsort(order).astype(np.int32)
    entries, slots, row_starts = _inverse_rows(values, *shape)
    rows = sparse.csr_matrix((entries, places[slots], row_starts), (len(order), len(order)))
    bounds = np.searchsorted(heights[order], np.arange(heights.max() + 2)).tolist()
    spans = [slice(*ends) for ends in itertools.pairwise(bounds) if ends[0] < ends[1]]
    steps = [(span, rows[order[span]]) for span in spans]
    return Levels(places[fronts.slots], inverse_pivots[order], steps)


@compiled
def _heights(first_slots: np.ndarray, member_starts: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the height of each front: one more than that of any front whose members it takes."""
    nfronts = len(first_slots) - 1
    heights = np.zeros(nfronts, np.int64)
    least_heights = np.zeros(first_slots[-1] + 1, np.int64)  # by slot
    for front in range(nfronts):
        for slot in range(first_slots[front], first_slots[front + 1]):
            heights[front] = max(heights[front], least_heights[slot])
        for slot in members[member_starts[front] : member_starts[front + 1]]:
            least_heights[slot] = max(least_heights[slot], heights[front] + 1)
    return heights


@inlined
def _unpack(values: np.ndarray, at: int, rows: np.ndarray) -> int:
    """Copy a front's tiles from the offset `at` into its `rows`, and return the offset after."""
    for i in range(0, rows.shape[0], BLOCK):
        for j in range(i - i % ROW, rows.shape[1], ROW):
            for k in range(BLOCK):
                for lane in range(ROW):
                    rows[i + k, j + lane] = values[at + k * ROW + lane]
            at += TILE
    return at


@compiled
def _inverse_rows(
    values: np.ndarray, first_slots: np.ndarray, member_starts: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR arrays, by slot, of the rows of G.

    A front's rows of V are [T, B], where T is a triangle. Its rows of G are [T^-1 - 1, -T^-1 B].
    """
    nslots = first_slots[-1]
    entries = np.empty(len(values))
    slots = np.empty(len(values), np.int32)
    row_starts = np.zeros(nslots + 1, np.int32)
    at = 0
    count = 0
    for front in range(len(first_slots) - 1):
        own_members = members[member_starts[front] : member_starts[front + 1]]
        npivots = first_slots[front + 1] - first_slots[front]
        v = np.zeros((npivots, len(own_members)))  # without its unit diagonal
        at = _unpack(values, at, v)
        g = -v
        for i in range(npivots - 2, -1, -1):
            for j in range(i + 1, npivots):
                weight, target, later = v[i, j], g[i, j:], g[j, j:]
                for k in range(len(target)):
                    target[k] -= weight * later[k]
        for i in range(npivots):
            for j in range(i + 1, len(own_members)):
                if g[i, j] != 0 and own_members[j] < nslots:
                    entries[count] = g[i, j]
                    slots[count] = own_members[j]
                    count += 1
            row_starts[first_slots[front] + i + 1] = count
    return entries[:count], slots[:count], row_starts
