"""An order of elimination for a sparse matrix on a planar mesh, by nested dissection (George 1973).

A straight cut splits the vertices in two. Those on one side that have a neighbour on the other form
a separator, which is eliminated after both halves. Sixteen directions are tried at once.
"""

from __future__ import annotations

import numpy as np

from ..compiling import compiled, inlined
from .lanes import REGISTER_BYTES, aligned, below, item, load, maximum, narrow, store

_DIRECTIONS = REGISTER_BYTES // 4  # the lanes of a narrow vector of single precision
_TURNS = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.137) / _DIRECTIONS
_AXES = np.array([np.cos(_TURNS), np.sin(_TURNS)], np.float32)
_LEAF = 16  # vertices that are not split further


def dissect(
    points: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices in order, where each group of them starts, and each group's parent.

    A group comes after its children, and the last has the parent -1.
    """
    return _dissect(np.ascontiguousarray(points, np.float32), _AXES, starts, neighbours)


@inlined
def _measure(
    vertex: int, keys: np.ndarray, reach: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> None:
    """How far the vertex and its neighbours get in each direction."""
    far = load(narrow(keys), keys, vertex * _DIRECTIONS)
    for k in range(item(starts, vertex), item(starts, vertex + 1)):
        far = maximum(far, load(far, keys, item(neighbours, k) * _DIRECTIONS))
    store(reach, vertex * _DIRECTIONS, far)


@compiled
def _best_cut(
    members: np.ndarray, keys: np.ndarray, reach: np.ndarray, counts: np.ndarray
) -> tuple[int, np.float32]:
    """Of the cuts through a few of the members, the direction and the place; -1 if none splits."""
    size, zero = len(members), narrow(keys)
    best, direction, place = np.inf, -1, np.float32(0)
    trials = 12 if size > 500 else 6 if size > 60 else 2
    for trial in range(0, trials, 2):
        one = members[(2 * trial + 1) * size // (2 * trials)] * _DIRECTIONS
        other = members[(2 * trial + 3) * size // (2 * trials)] * _DIRECTIONS
        a, b = load(zero, keys, one), load(zero, keys, other)
        behind_a = clear_a = behind_b = clear_b = zero
        for k in range(size):
            at = item(members, k) * _DIRECTIONS
            key, far = load(zero, keys, at), load(zero, reach, at)
            behind_a, clear_a = behind_a + below(key, a), clear_a + below(far, a)
            behind_b, clear_b = behind_b + below(key, b), clear_b + below(far, b)
        store(counts, 0, behind_a)
        store(counts, _DIRECTIONS, behind_b)
        store(counts, 2 * _DIRECTIONS, clear_a)
        store(counts, 3 * _DIRECTIONS, clear_b)
        for k in range(2 * _DIRECTIONS):
            behind, clear = counts[k], counts[k + 2 * _DIRECTIONS]
            cost = (behind - clear + 1) / (clear * (size - behind))
            if cost < best:
                best, direction = cost, k % _DIRECTIONS
                place = keys[(one if k < _DIRECTIONS else other) + direction]
    return direction, place


@compiled
def _dissect(
    points: np.ndarray, axes: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n, zero = len(points), narrow(axes)
    keys, reach = aligned(n * _DIRECTIONS, axes), aligned(n * _DIRECTIONS, axes)
    east, north = load(zero, axes, 0), load(zero, axes, _DIRECTIONS)
    order, spare = np.empty(n, np.int32), np.empty(n, np.int32)
    for v in range(n):
        order[v] = v
        store(keys, v * _DIRECTIONS, east * points[v, 0] + north * points[v, 1])
    stale, counts = np.ones(n, np.int32), aligned(4 * _DIRECTIONS, axes)

    # Groups are found from the last to the first.
    firsts, parents, found = np.empty(2 * n + 1, np.int32), np.empty(2 * n, np.int32), 0
    waiting, depth = np.empty((n + 1, 3), np.int32), 1
    waiting[0, 0], waiting[0, 1], waiting[0, 2] = 0, n, -1
    firsts[0] = n
    while depth:
        depth -= 1
        low, high, parents[found] = waiting[depth, 0], waiting[depth, 1], waiting[depth, 2]
        direction, place, first = -1, np.float32(0), low
        if high - low > _LEAF:
            for k in range(low, high):
                v = item(order, k)
                if item(stale, v):
                    _measure(v, keys, reach, starts, neighbours)
                    stale[v] = 0
            direction, place = _best_cut(order[low:high], keys, reach, counts)
        if direction >= 0:
            middle, ahead, last = low, low, high
            for k in range(low, high):
                v = item(order, k)
                past = item(keys, v * _DIRECTIONS + direction) >= place
                reaches = item(reach, v * _DIRECTIONS + direction) >= place
                order[middle] = spare[ahead] = spare[last - 1] = v
                middle, ahead, last = middle + (not reaches), ahead + past, last - (reaches > past)
            first = middle + ahead - low
            for k in range(middle, first):
                order[k] = spare[low + k - middle]
            for k in range(first, high):
                order[k] = v = spare[k]
                store(keys, v * _DIRECTIONS, zero - np.inf)
                for entry in range(starts[v], starts[v + 1]):
                    stale[np.uint32(item(neighbours, entry))] = 1
            for a, b in ((np.int64(low), middle), (middle, first)):
                waiting[depth, 0], waiting[depth, 1], waiting[depth, 2] = a, b, found
                depth += 1
        found += 1
        firsts[found] = first
    for k in range(1, found):
        parents[k] = found - 1 - parents[k]
    return order, firsts[: found + 1][::-1].copy(), parents[:found][::-1].copy()
