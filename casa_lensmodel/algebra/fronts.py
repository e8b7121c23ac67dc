"""The shape of a multifrontal Cholesky factor (Duff & Reid 1983), before any of its values.

Each group of a dissection is eliminated in one dense matrix, its front. That holds the group's own
unknowns, the pivots, and then the later ones that they touch. Unknowns are numbered by slots: their
place in the order of elimination, with each group padded to whole blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..compiling import compiled, inlined
from .dissection import dissect
from .lanes import REGISTER_BYTES, item, lowest_bit

BLOCK = 4  # rows that are worked on together
ROW = REGISTER_BYTES // 8  # a front's rows are padded to a multiple of this
TILE = BLOCK * ROW


class Fronts(NamedTuple):
    """Arrays of starts have one more entry at the end. The last slot belongs to no front.

    The factor is stored as a solve reads it: for each block of pivots, the tiles of BLOCK x ROW
    values from the diagonal on.
    """

    slots: np.ndarray  # of each unknown
    first_slots: np.ndarray  # of each front
    member_starts: np.ndarray
    members: np.ndarray  # the slots of each front, ascending, and padded with the last slot

    @property
    def nvalues(self) -> int:
        blocks = np.diff(self.first_slots).astype(np.int64) // BLOCK
        left_of_diagonal = (blocks - 1) ** 2 // 4 if ROW > BLOCK else blocks * (blocks - 1) // 2
        return int(TILE * (blocks * np.diff(self.member_starts) // ROW - left_of_diagonal).sum())


class Assembly(NamedTuple):
    """How the matrix's entries, and what is left of each front, reach the later fronts."""

    parents: np.ndarray
    entry_starts: np.ndarray  # by the earlier slot
    entry_slots: np.ndarray  # the later slot
    entry_numbers: np.ndarray  # the place among the matrix's values


def analyse(rows: np.ndarray, columns: np.ndarray, points: np.ndarray) -> tuple[Fronts, Assembly]:
    """For a symmetric matrix with these entries in one triangle, on vertices at `points`."""
    order, firsts, parents = dissect(points, *_graph(rows, columns, len(points)))
    sizes = np.diff(firsts)
    first_slots = np.concatenate([[0], np.cumsum(sizes + -sizes % BLOCK)]).astype(np.int32)
    slots = np.empty(len(order), np.int32)
    slots[order] = np.arange(len(order)) + np.repeat((first_slots - firsts)[:-1], sizes)
    entries = _by_earlier_slot(rows, columns, slots, first_slots[-1])
    member_starts, members = _members(first_slots, parents, *entries[:2])
    return Fronts(slots, first_slots, member_starts, members), Assembly(parents, *entries)


@inlined
def _add_up(counts: np.ndarray) -> None:
    for k in range(1, len(counts)):
        counts[k] += counts[k - 1]


@compiled
def _graph(rows: np.ndarray, columns: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    starts, neighbours = np.zeros(n + 2, np.uint32), np.empty(2 * len(rows), np.int32)
    for k in range(len(rows)):
        starts[np.uint32(rows[k] + 2)] += 1
        starts[np.uint32(columns[k] + 2)] += 1
    _add_up(starts)
    for k in range(len(rows)):
        for a, b in ((rows[k], columns[k]), (columns[k], rows[k])):
            neighbours[starts[np.uint32(a + 1)]] = b
            starts[np.uint32(a + 1)] += 1
    return starts, neighbours


@compiled
def _by_earlier_slot(
    rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, nslots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(nslots + 2, np.uint32)
    later, numbers = np.empty(len(rows), np.int32), np.empty(len(rows), np.int32)
    for k in range(len(rows)):
        starts[np.uint32(min(item(slots, rows[k]), item(slots, columns[k])) + 2)] += 1
    _add_up(starts)
    for k in range(len(rows)):
        a, b = item(slots, rows[k]), item(slots, columns[k])
        free = np.uint32(min(a, b) + 1)
        later[starts[free]], numbers[starts[free]] = max(a, b), k
        starts[free] += 1
    return starts, later, numbers


@inlined
def _mark(bits: np.ndarray, slot: int) -> None:
    bits[np.uint32(slot >> 6)] |= 1 << (slot & 63)


@compiled
def _members(
    first_slots: np.ndarray, parents: np.ndarray, entry_starts: np.ndarray, entry_slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    nfronts, nslots = len(parents), first_slots[-1]
    starts, members = np.zeros(nfronts + 1, np.int64), np.empty(16 * nslots + 64, np.int32)
    bits, unmerged, depth = np.zeros(nslots // 64 + 1, np.int64), np.empty(nfronts, np.int32), 0
    for front in range(nfronts):
        low, high, count = first_slots[front], first_slots[front + 1], starts[front]
        if count + nslots + ROW > len(members):
            members = np.concatenate((members, members))
        for slot in range(low, high):
            _mark(bits, slot)
        for k in range(entry_starts[low], entry_starts[high]):
            _mark(bits, item(entry_slots, k))
        while depth and parents[unmerged[depth - 1]] == front:
            depth -= 1
            child = unmerged[depth]
            pivots = first_slots[child + 1] - first_slots[child]
            for k in range(starts[child] + pivots, starts[child + 1]):
                if item(members, k) < nslots:
                    _mark(bits, item(members, k))
        ancestor = front
        while ancestor >= 0:
            for word in range(first_slots[ancestor] >> 6, (first_slots[ancestor + 1] >> 6) + 1):
                left, bits[word] = bits[word], 0
                while left:
                    members[np.uint64(count)] = 64 * word + lowest_bit(left)
                    left, count = left & (left - 1), count + 1
            ancestor = parents[ancestor]
        while count % ROW:
            members[count], count = nslots, count + 1
        starts[front + 1], unmerged[depth], depth = count, front, depth + 1
    return starts, members[: starts[-1]]
