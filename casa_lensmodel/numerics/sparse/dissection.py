"""An order of elimination for a sparse matrix on a planar mesh, by nested dissection (George 1973).

A straight cut splits the vertices in two. Those behind the cut that have a neighbour ahead of it
form a separator, which is eliminated after both halves. Each lane of a SIMD vector tries one
direction for the cut: sixteen at once with AVX-512, and otherwise eight.

The compiled functions share two flat arrays of [vertex, direction]. `projections` holds each
vertex's coordinate along each direction, and `reach` the largest of those among the vertex and its
neighbours.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import (
    REGISTER_BYTES,
    aligned,
    below,
    item,
    load,
    maximum,
    narrow,
    store,
)

_DIRECTIONS = REGISTER_BYTES // 4  # the lanes of a narrow vector of single precision
_ANGLES = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.137) / _DIRECTIONS  # none lies along an axis
_AXES = np.array([np.cos(_ANGLES), np.sin(_ANGLES)], np.float32)
_LEAF_SIZE = 16  # A group of at most this many vertices is not split further.


def dissect(
    points: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vertices in order, where each group of them starts, and each group's parent.

    Vertex v lies at `points[v]`, and is joined to `neighbours[starts[v] : starts[v + 1]]`. A group
    is a separator or a leaf. It comes after its children, and the last has the parent -1.
    """
    return _dissect(np.ascontiguousarray(points, np.float32), _AXES, starts, neighbours)


@inlined
def _update_reach(
    vertex: int,
    projections: np.ndarray,
    reach: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
) -> None:
    """Store how far the vertex and its neighbours extend in each direction."""
    farthest = load(narrow(projections), projections, vertex * _DIRECTIONS)
    for k in range(item(starts, vertex), item(starts, vertex + 1)):
        farthest = maximum(farthest, load(farthest, projections, item(neighbours, k) * _DIRECTIONS))
    store(reach, vertex * _DIRECTIONS, farthest)


@inlined
def _trial_count(nvertices: int) -> int:
    """Return through how many vertices of a group cuts are tried; the number is even."""
    if nvertices > 500:
        return 12
    if nvertices > 60:
        return 6
    return 2


@compiled
def _best_cut(
    members: np.ndarray, projections: np.ndarray, reach: np.ndarray, counts: np.ndarray
) -> tuple[int, np.float32]:
    """Return the direction and the position of the best cut through a few of the `members`.

    The best cut has the smallest separator for the product of the sizes of its halves. The
    direction is -1 if no cut splits the members. `counts` is work space.
    """
    size = len(members)
    zero = narrow(projections)
    lowest_cost = np.inf
    direction = -1
    position = np.float32(0)
    ntrials = _trial_count(size)
    for trial in range(0, ntrials, 2):
        # One sweep over the members serves the cuts through two vertices, a and b.
        at_a = members[(2 * trial + 1) * size // (2 * ntrials)] * _DIRECTIONS
        at_b = members[(2 * trial + 3) * size // (2 * ntrials)] * _DIRECTIONS
        cuts_a = load(zero, projections, at_a)
        cuts_b = load(zero, projections, at_b)
        # A vertex is clear of a cut if it lies behind it with all its neighbours.
        behind_a = clear_a = behind_b = clear_b = zero
        for k in range(size):
            at = item(members, k) * _DIRECTIONS
            projection = load(zero, projections, at)
            farthest = load(zero, reach, at)
            behind_a = behind_a + below(projection, cuts_a)
            clear_a = clear_a + below(farthest, cuts_a)
            behind_b = behind_b + below(projection, cuts_b)
            clear_b = clear_b + below(farthest, cuts_b)
        store(counts, 0, behind_a)
        store(counts, _DIRECTIONS, behind_b)
        store(counts, 2 * _DIRECTIONS, clear_a)
        store(counts, 3 * _DIRECTIONS, clear_b)
        for k in range(2 * _DIRECTIONS):
            behind = counts[k]
            clear = counts[k + 2 * _DIRECTIONS]
            cost = (behind - clear + 1) / (clear * (size - behind))
            if cost < lowest_cost:
                lowest_cost = cost
                direction = k % _DIRECTIONS
                at_cut = at_a if k < _DIRECTIONS else at_b
                position = projections[at_cut + direction]
    return direction, position


@compiled
def _dissect(
    points: np.ndarray, axes: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do the work of `dissect`. `axes` holds the directions, as [(cosine, sine), direction]."""
    n = len(points)
    zero = narrow(axes)
    projections = aligned(n * _DIRECTIONS, axes)
    reach = aligned(n * _DIRECTIONS, axes)
    cosines = load(zero, axes, 0)
    sines = load(zero, axes, _DIRECTIONS)
    order = np.empty(n, np.int32)
    scratch = np.empty(n, np.int32)
    for v in range(n):
        order[v] = v
        store(projections, v * _DIRECTIONS, cosines * points[v, 0] + sines * points[v, 1])
    reach_is_stale = np.ones(n, np.int32)
    counts = aligned(4 * _DIRECTIONS, axes)

    # Groups are found from the last to the first.
    group_starts = np.empty(2 * n + 1, np.int32)
    group_starts[0] = n
    parents = np.empty(2 * n, np.int32)
    ngroups = 0
    # A row of the stack holds the start and the end of a part of `order`, and its parent group.
    stack = np.empty((n + 1, 3), np.int32)
    stack[0, 0] = 0
    stack[0, 1] = n
    stack[0, 2] = -1
    depth = 1
    while depth > 0:
        depth -= 1
        low = stack[depth, 0]
        high = stack[depth, 1]
        parents[ngroups] = stack[depth, 2]
        direction = -1
        position = np.float32(0)
        group_start = low
        if high - low > _LEAF_SIZE:
            for k in range(low, high):
                v = item(order, k)
                if item(reach_is_stale, v):
                    _update_reach(v, projections, reach, starts, neighbours)
                    reach_is_stale[v] = 0
            direction, position = _best_cut(order[low:high], projections, reach, counts)
        if direction >= 0:
            # Sort the vertices into three lists: clear of the cut, ahead of it, and the separator.
            # Each vertex is written to all three, and only the right list grows. That avoids a
            # branch which the processor could not predict.
            clear_end = low
            ahead_end = low
            separator_start = high
            for k in range(low, high):
                v = item(order, k)
                is_ahead = item(projections, v * _DIRECTIONS + direction) >= position
                reaches_ahead = item(reach, v * _DIRECTIONS + direction) >= position
                order[clear_end] = v
                scratch[ahead_end] = v
                scratch[separator_start - 1] = v
                clear_end += int(not reaches_ahead)
                ahead_end += int(is_ahead)
                separator_start -= int(reaches_ahead & (not is_ahead))
            group_start = clear_end + ahead_end - low
            for k in range(clear_end, group_start):
                order[k] = scratch[low + k - clear_end]
            for k in range(group_start, high):
                # The separator leaves the graph, so it adds to no neighbour's reach from now on.
                v = scratch[k]
                order[k] = v
                store(projections, v * _DIRECTIONS, zero - np.inf)
                for entry in range(starts[v], starts[v + 1]):
                    reach_is_stale[np.uint32(item(neighbours, entry))] = 1
            for start, end in ((np.int64(low), clear_end), (clear_end, group_start)):
                stack[depth, 0] = start
                stack[depth, 1] = end
                stack[depth, 2] = ngroups
                depth += 1
        ngroups += 1
        group_starts[ngroups] = group_start
    for k in range(1, ngroups):
        parents[k] = ngroups - 1 - parents[k]
    return order, group_starts[: ngroups + 1][::-1].copy(), parents[:ngroups][::-1].copy()
