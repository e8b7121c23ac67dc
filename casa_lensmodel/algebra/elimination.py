"""The values of a multifrontal factor V^T D V, where V is upper triangular with a unit diagonal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiling import compiled, inlined
from .fronts import BLOCK, ROW, TILE
from .lanes import item, load, narrow, store, wide, width

_PANEL = 48  # pivots whose rows stay in the cache while they update the rest of a front


@inlined
def _update(like: Any, a: np.ndarray, base: int, m: int, i: int, j: int, pivots: range) -> None:
    """Subtract the `pivots`' share from the block at row i and column j of the front at `base`."""
    at = base + i * m + j
    s0, s1 = load(like, a, at), load(like, a, at + m)
    s2, s3 = load(like, a, at + 2 * m), load(like, a, at + 3 * m)
    for p in pivots:
        row, left = load(like, a, base + p * m + j), base + p * m + i
        s0, s1 = s0 - item(a, left) * row, s1 - item(a, left + 1) * row
        s2, s3 = s2 - item(a, left + 2) * row, s3 - item(a, left + 3) * row
    store(a, at, s0)
    store(a, at + m, s1)
    store(a, at + 2 * m, s2)
    store(a, at + 3 * m, s3)


@inlined
def _pivot_block(a: np.ndarray, base: int, m: int, i: int) -> None:
    """Turn the rows of a block into those of the Cholesky factor; NaN if there is none."""
    r0, r1, r2, r3 = base + i * m, base + (i + 1) * m, base + (i + 2) * m, base + (i + 3) * m
    d0 = 1 / math.sqrt(item(a, r0 + i))
    u01, u02, u03 = d0 * item(a, r0 + i + 1), d0 * item(a, r0 + i + 2), d0 * item(a, r0 + i + 3)
    d1 = 1 / math.sqrt(item(a, r1 + i + 1) - u01 * u01)
    u12, u13 = d1 * (item(a, r1 + i + 2) - u01 * u02), d1 * (item(a, r1 + i + 3) - u01 * u03)
    d2 = 1 / math.sqrt(item(a, r2 + i + 2) - u02 * u02 - u12 * u12)
    u23 = d2 * (item(a, r2 + i + 3) - u02 * u03 - u12 * u13)
    d3 = 1 / math.sqrt(item(a, r3 + i + 3) - u03 * u03 - u13 * u13 - u23 * u23)
    for j in range(i - i % ROW, m, ROW):
        s0 = d0 * load(narrow(a), a, r0 + j)
        s1 = d1 * (load(s0, a, r1 + j) - u01 * s0)
        s2 = d2 * (load(s0, a, r2 + j) - u02 * s0 - u12 * s1)
        s3 = d3 * (load(s0, a, r3 + j) - u03 * s0 - u13 * s1 - u23 * s2)
        store(a, r0 + j, s0)
        store(a, r1 + j, s1)
        store(a, r2 + j, s2)
        store(a, r3 + j, s3)


@compiled
def _eliminate(a: np.ndarray, base: int, m: int, npivots: int, nrows: int) -> None:
    for first in range(0, npivots, _PANEL):
        last = min(first + _PANEL, npivots)
        for i in range(first, nrows, BLOCK):
            pivots, start = range(first, min(i, last)), i - i % ROW
            if i > first:
                if (m - start) % width(wide(a)):
                    _update(narrow(a), a, base, m, i, start, pivots)
                    start += ROW
                for j in range(start, m, width(wide(a))):
                    _update(wide(a), a, base, m, i, j, pivots)
            if i < last:
                _pivot_block(a, base, m, i)


@compiled
def work_places(member_starts: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, int]:
    """Where each front lies in the work space, and the size of that.

    Two stacks take turns by depth, so that a front is built beside its children.
    """
    odd, places = np.zeros(len(parents), np.int64), np.zeros(len(parents), np.int64)
    ends, sizes = np.zeros(len(parents), np.int64), np.zeros(2, np.int64)
    for front in range(len(parents) - 2, -1, -1):
        odd[front] = 1 - odd[parents[front]]
    tops = np.zeros(2, np.int64)
    for front in range(len(parents)):
        size, side = (member_starts[front + 1] - member_starts[front]) ** 2, odd[front]
        places[front] = tops[side]
        tops[side] += size
        tops[1 - side] -= ends[front]
        ends[parents[front]] += size
        sizes[side] = max(sizes[side], tops[side])
    for front in range(len(parents)):
        places[front] += odd[front] * sizes[0]
    return places, sizes[0] + sizes[1]


@compiled
def factorise(
    entries: np.ndarray, factor: np.ndarray, a: np.ndarray, places: np.ndarray,
    first_slots: np.ndarray, member_starts: np.ndarray, members: np.ndarray,
    parents: np.ndarray, entry_starts: np.ndarray,
    entry_slots: np.ndarray, entry_numbers: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Returns D by slot, and writes V above its diagonal into `factor`, unless that is empty.

    `a` is the work space.
    """
    nslots, zero = first_slots[-1], narrow(entries)
    diagonal, local = np.ones(nslots + 1), np.zeros(nslots + 1, np.int32)
    spread, used = np.empty(nslots + 1, np.uint32), np.empty(len(parents), np.int64)
    unmerged, depth, stored = np.empty(len(parents), np.int32), 0, 0
    for front in range(len(parents)):
        low, base, own = first_slots[front], places[front], member_starts[front]
        npivots, m, nrows = first_slots[front + 1] - low, member_starts[front + 1] - own, 0
        while nrows < m and item(members, own + nrows) < nslots:
            local[np.uint32(item(members, own + nrows))] = nrows
            nrows += 1
        used[front] = nrows
        for i in range(m):
            for j in range(i - i % ROW, m, ROW):
                store(a, base + i * m + j, zero)
        for i in range(npivots):
            for k in range(entry_starts[low + i], entry_starts[low + i + 1]):
                at = base + i * m + item(local, item(entry_slots, k))
                a[np.uint64(at)] += item(entries, item(entry_numbers, k))
        while depth and parents[unmerged[depth - 1]] == front:
            depth -= 1
            child = unmerged[depth]
            skipped, its = first_slots[child + 1] - first_slots[child], member_starts[child]
            length, count = member_starts[child + 1] - its, used[child]
            for i in range(skipped, count):
                spread[i] = item(local, item(members, its + i))
            for i in range(skipped, count):
                source, target = places[child] + i * length, base + item(spread, i) * m
                for j in range(i, count):
                    a[np.uint64(target + item(spread, j))] += item(a, source + j)
        for i in range(npivots - 1, max(npivots - BLOCK, -1), -1):
            if entry_starts[low + i] == entry_starts[low + i + 1]:  # padding
                a[base + i * m + i] = 1.0
        _eliminate(a, base, m, npivots, nrows)
        for i in range(npivots):
            root, start = item(a, base + i * m + i), i - i % ROW
            diagonal[low + i] = root * root
            if len(factor):
                at, scale = stored + i % BLOCK * ROW, 1 / root
                for j in range(start, m, ROW):
                    # Adding 1 rounds tiny numbers to zero; subnormal ones are slow.
                    row = scale * load(zero, a, base + i * m + j) + 1.0 - 1.0
                    store(factor, at + BLOCK * (j - start), row)
                for j in range(i % ROW + 1):
                    factor[np.uint64(at + j)] = 0.0
                stored += TILE * ((m - start) // ROW) * (i % BLOCK == BLOCK - 1)
        unmerged[depth], depth = front, depth + 1
    return diagonal
