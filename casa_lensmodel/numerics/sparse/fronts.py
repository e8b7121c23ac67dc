"""The shape of a multifrontal Cholesky factor (Duff & Reid 1983), before any of its values.

Each group of a dissection is eliminated in one dense matrix, its front. The members of a front are
the group's unknowns, called its pivots, and then the later unknowns that they touch. Unknowns are
numbered by slots: their place in the order of elimination, with each group padded to whole blocks.

Indices in the compiled functions are cast to unsigned integers, which spares numba its test for
negative ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import REGISTER_BYTES, item, lowest_bit
from casa_lensmodel.numerics.sparse.dissection import dissect

BLOCK = 4  # This many rows are worked on together.
ROW = REGISTER_BYTES // 8  # A front's rows are padded to a multiple of this length.
TILE = BLOCK * ROW


class Fronts(NamedTuple):
    """The members of every front, which fix where each value of the factor is stored.

    Arrays of starts have one more entry at the end. The last slot belongs to no front.

    The factor is stored as a solve reads it: for each block of pivots, the tiles of BLOCK x ROW
    values from the diagonal on.
    """

    slots: np.ndarray  # the slot of each unknown
    first_slots: np.ndarray  # the first slot of each front
    member_starts: np.ndarray  # where each front starts in `members`
    members: np.ndarray  # the slots of each front, ascending, and padded with the last slot

    @property
    def nvalues(self) -> int:
        """The number of values in the stored factor."""
        nblocks = np.diff(self.first_slots).astype(np.int64) // BLOCK
        # The tiles that lie wholly left of the diagonal are not stored.
        nskipped = (nblocks - 1) ** 2 // 4 if ROW > BLOCK else nblocks * (nblocks - 1) // 2
        ntiles = nblocks * np.diff(self.member_starts) // ROW - nskipped
        return int(TILE * ntiles.sum())


class Assembly(NamedTuple):
    """How the matrix's entries, and what is left of each front, reach the later fronts.

    An entry joins two slots. The entries are sorted by the earlier of the two.
    """

    parents: np.ndarray  # the front that takes what is left of each front
    entry_starts: np.ndarray  # where the entries of each earlier slot start
    entry_slots: np.ndarray  # the later slot of each entry
    entry_numbers: np.ndarray  # the index of each entry among the matrix's values


def analyse(rows: np.ndarray, columns: np.ndarray, points: np.ndarray) -> tuple[Fronts, Assembly]:
    """Return the shape of the factor of a symmetric matrix whose unknowns lie at `points`, [n, 2].

    `rows` and `columns` list the entries of one triangle.
    """
    neighbour_starts, neighbours = _graph(rows, columns, len(points))
    order, group_starts, parents = dissect(points, neighbour_starts, neighbours)
    sizes = np.diff(group_starts)
    padded_sizes = sizes + -sizes % BLOCK
    first_slots = np.concatenate([[0], np.cumsum(padded_sizes)]).astype(np.int32)
    slots = np.empty(len(order), np.int32)
    slots[order] = np.arange(len(order)) + np.repeat((first_slots - group_starts)[:-1], sizes)
    assembly = Assembly(parents, *_by_earlier_slot(rows, columns, slots, first_slots[-1]))
    member_starts, members = _members(
        first_slots, parents, assembly.entry_starts, assembly.entry_slots
    )
    return Fronts(slots, first_slots, member_starts, members), assembly


@inlined
def _accumulate(counts: np.ndarray) -> None:
    """Replace the counts with their cumulative sum."""
    for k in range(1, len(counts)):
        counts[k] += counts[k - 1]


@compiled
def _graph(rows: np.ndarray, columns: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the neighbours of each of the n unknowns start, and those neighbours."""
    # This is a counting sort. While it fills, starts[v + 1] is the next free place of unknown v.
    starts = np.zeros(n + 2, np.uint32)
    neighbours = np.empty(2 * len(rows), np.int32)
    for k in range(len(rows)):
        starts[np.uint32(rows[k] + 2)] += 1
        starts[np.uint32(columns[k] + 2)] += 1
    _accumulate(starts)
    for k in range(len(rows)):
        for vertex, neighbour in ((rows[k], columns[k]), (columns[k], rows[k])):
            neighbours[starts[np.uint32(vertex + 1)]] = neighbour
            starts[np.uint32(vertex + 1)] += 1
    return starts, neighbours


@compiled
def _by_earlier_slot(
    rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, nslots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the last three fields of `Assembly`, by a counting sort as in `_graph`."""
    starts = np.zeros(nslots + 2, np.uint32)
    later_slots = np.empty(len(rows), np.int32)
    numbers = np.empty(len(rows), np.int32)
    for k in range(len(rows)):
        starts[np.uint32(min(item(slots, rows[k]), item(slots, columns[k])) + 2)] += 1
    _accumulate(starts)
    for k in range(len(rows)):
        row_slot = item(slots, rows[k])
        column_slot = item(slots, columns[k])
        cursor = np.uint32(min(row_slot, column_slot) + 1)
        later_slots[starts[cursor]] = max(row_slot, column_slot)
        numbers[starts[cursor]] = k
        starts[cursor] += 1
    return starts, later_slots, numbers


@inlined
def _mark(bits: np.ndarray, slot: int) -> None:
    """Add a slot to a set that is held as the bits of 64-bit words."""
    bits[np.uint32(slot >> 6)] |= 1 << (slot & 63)


@compiled
def _members(
    first_slots: np.ndarray, parents: np.ndarray, entry_starts: np.ndarray, entry_slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields `member_starts` and `members` of `Fronts`."""
    nfronts = len(parents)
    nslots = first_slots[-1]
    starts = np.zeros(nfronts + 1, np.int64)
    members = np.empty(16 * nslots + 64, np.int32)
    bits = np.zeros(nslots // 64 + 1, np.int64)
    unmerged = np.empty(nfronts, np.int32)  # a stack of the fronts that await their parent
    depth = 0
    for front in range(nfronts):
        low = first_slots[front]
        high = first_slots[front + 1]
        count = starts[front]
        if count + nslots + ROW > len(members):
            members = np.concatenate((members, members))

        # Mark the pivots, the slots that their entries touch, and the slots left by the children.
        for slot in range(low, high):
            _mark(bits, slot)
        for k in range(entry_starts[low], entry_starts[high]):
            _mark(bits, item(entry_slots, k))
        while depth > 0 and parents[unmerged[depth - 1]] == front:
            depth -= 1
            child = unmerged[depth]
            child_npivots = first_slots[child + 1] - first_slots[child]
            for k in range(starts[child] + child_npivots, starts[child + 1]):
                if item(members, k) < nslots:
                    _mark(bits, item(members, k))

        # List and clear the marks, in ascending order. All lie in this front or its ancestors.
        ancestor = front
        while ancestor >= 0:
            for word in range(first_slots[ancestor] >> 6, (first_slots[ancestor + 1] >> 6) + 1):
                marks = bits[word]
                bits[word] = 0
                while marks != 0:
                    members[np.uint64(count)] = 64 * word + lowest_bit(marks)
                    count += 1
                    marks &= marks - 1
            ancestor = parents[ancestor]
        while count % ROW != 0:
            members[count] = nslots
            count += 1
        starts[front + 1] = count
        unmerged[depth] = front
        depth += 1
    return starts, members[: starts[-1]]
