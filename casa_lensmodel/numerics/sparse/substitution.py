"""Solves with a multifrontal factor V^T D V. They stream through V once forwards and once back.

`fronts` explains the terms and how V is stored; `v` is its flat array, and `at` an offset in that.
A `Block` holds the values of four consecutive unknowns, as numbers or as SIMD vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import (
    aligned,
    item,
    load,
    narrow,
    prefetch,
    store,
    total,
    wide,
    width,
)
from casa_lensmodel.numerics.sparse.fronts import BLOCK, ROW, TILE

_PREFETCH_DISTANCE = 32 * TILE
Block = tuple[Any, Any, Any, Any]


@inlined
def _forward(v: np.ndarray, at: int, s: Block) -> Block:
    """Return `s` after forward substitution through the diagonal block that starts at `at`."""
    s1 = s[1] - item(v, at + 1) * s[0]
    s2 = s[2] - item(v, at + 2) * s[0] - item(v, at + ROW + 2) * s1
    s3 = s[3] - item(v, at + 3) * s[0] - item(v, at + ROW + 3) * s1 - item(v, at + 2 * ROW + 3) * s2
    return s[0], s1, s2, s3


@inlined
def _backward(v: np.ndarray, at: int, s: Block) -> Block:
    """Return `s` after back substitution through the diagonal block that starts at `at`."""
    s2 = s[2] - item(v, at + 2 * ROW + 3) * s[3]
    s1 = s[1] - item(v, at + ROW + 3) * s[3] - item(v, at + ROW + 2) * s2
    s0 = s[0] - item(v, at + 3) * s[3] - item(v, at + 2) * s2 - item(v, at + 1) * s1
    return s0, s1, s2, s[3]


@inlined
def _load_numbers(x: np.ndarray, at: int, step: int) -> Block:
    """Return four elements of `x` that lie `step` apart."""
    return item(x, at), item(x, at + step), item(x, at + 2 * step), item(x, at + 3 * step)


@inlined
def _load_vectors(like: Any, x: np.ndarray, at: int) -> Block:
    """Return four consecutive vectors of `x`, of the width and precision of `like`."""
    step = width(like)
    return (
        load(like, x, at),
        load(like, x, at + step),
        load(like, x, at + 2 * step),
        load(like, x, at + 3 * step),
    )


@inlined
def _store_vectors(x: np.ndarray, at: int, s: Block) -> None:
    """Write four consecutive vectors into `x`."""
    store(x, at, s[0])
    store(x, at + width(s[0]), s[1])
    store(x, at + 2 * width(s[0]), s[2])
    store(x, at + 3 * width(s[0]), s[3])


@inlined
def _minus_dot(start: Any, a: Block, b: Block) -> Any:
    """Return `start` minus the dot product of `a` and `b`."""
    return start - a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]


@inlined
def _minus_multiple(s: Block, a: Block, times: Any) -> Block:
    """Return s - a times."""
    return s[0] - a[0] * times, s[1] - a[1] * times, s[2] - a[2] * times, s[3] - a[3] * times


@inlined
def _prefetch_tile(v: np.ndarray, at: int) -> None:
    prefetch(v, at)
    prefetch(v, at + TILE // 2)


@compiled
def solve_one(
    rhs: np.ndarray,
    v: np.ndarray,
    inverse_pivots: np.ndarray,
    slots: np.ndarray,
    first_slots: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Return the solution for one vector `rhs`, in double precision whatever that of V.

    `inverse_pivots` is 1/D, and the arrays after it are the fields of `Fronts`.
    """
    zero = narrow(rhs)
    x = np.zeros(len(inverse_pivots))  # by slot
    work = aligned(len(inverse_pivots) + ROW, rhs)  # x at the members of the current front
    for k in range(len(slots)):
        x[np.uint32(slots[k])] = rhs[k]

    # Solve V^T y = rhs.
    at = 0
    for front in range(len(first_slots) - 1):
        first_slot = first_slots[front]
        first_member = member_starts[front]
        npivots = first_slots[front + 1] - first_slot
        nmembers = member_starts[front + 1] - first_member
        for j in range(nmembers):
            work[j] = item(x, item(members, first_member + j))
        for i in range(0, npivots, BLOCK):
            y = _forward(v, at + i % ROW, _load_numbers(work, i, 1))
            for j in range(i - i % ROW, nmembers, ROW):
                _prefetch_tile(v, at + _PREFETCH_DISTANCE)
                store(work, j, _minus_dot(load(zero, work, j), y, _load_vectors(zero, v, at)))
                at += TILE
        for j in range(nmembers):
            x[np.uint32(item(members, first_member + j))] = work[j]

    # Solve V x = y / D.
    for front in range(len(first_slots) - 2, -1, -1):
        first_slot = first_slots[front]
        first_member = member_starts[front]
        npivots = first_slots[front + 1] - first_slot
        nmembers = member_starts[front + 1] - first_member
        for j in range(npivots):
            work[j] = 0.0
        for j in range(np.uint64(npivots), np.uint64(nmembers)):
            work[j] = item(x, item(members, first_member + np.int64(j)))
        for i in range(npivots - BLOCK, -1, -BLOCK):
            s = (zero, zero, zero, zero)
            for j in range(nmembers - ROW, i - ROW, -ROW):
                at -= TILE
                _prefetch_tile(v, at - _PREFETCH_DISTANCE)
                s = _minus_multiple(s, _load_vectors(zero, v, at), load(zero, work, j))
            y = _load_numbers(x, first_slot + i, 1)
            inverse = _load_numbers(inverse_pivots, first_slot + i, 1)
            sums = (
                y[0] * inverse[0] + total(s[0]),
                y[1] * inverse[1] + total(s[1]),
                y[2] * inverse[2] + total(s[2]),
                y[3] * inverse[3] + total(s[3]),
            )
            solution = _backward(v, at + i % ROW, sums)
            for k in range(BLOCK):
                value = solution[k]
                x[np.uint32(first_slot + i + k)] = value
                work[np.uint32(i + k)] = value

    for k in range(len(slots)):
        work[k] = item(x, slots[k])
    return work[: len(slots)]


@compiled
def solve_many(
    rhs: np.ndarray,
    v: np.ndarray,
    inverse_pivots: np.ndarray,
    slots: np.ndarray,
    first_slots: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Return the solutions for the columns of `rhs`, in their precision.

    `rhs` has as many columns as a wide vector has lanes. The rest is as for `solve_one`.
    """
    zero = wide(rhs)
    nlanes = width(zero)
    x = aligned(len(inverse_pivots) * nlanes, rhs)  # [slot, column]
    result = aligned(rhs.size, rhs)
    # Clear the slots that may be padding, and then fill those of the unknowns.
    for front in range(len(first_slots)):
        for slot in range(max(first_slots[front] - BLOCK + 1, 0), first_slots[front] + 1):
            store(x, nlanes * slot, zero)
    for k in range(len(slots)):
        store(x, nlanes * item(slots, k), load(zero, rhs, nlanes * k))

    # Solve V^T y = rhs.
    at = 0
    for front in range(len(first_slots) - 1):
        first_slot = first_slots[front]
        first_member = member_starts[front]
        npivots = first_slots[front + 1] - first_slot
        nmembers = member_starts[front + 1] - first_member
        for i in range(0, npivots, BLOCK):
            y = _forward(v, at + i % ROW, _load_vectors(zero, x, nlanes * (first_slot + i)))
            for j in range(i - i % ROW, nmembers, ROW):
                _prefetch_tile(v, at + _PREFETCH_DISTANCE)
                for k in range(ROW):
                    row = nlanes * item(members, first_member + j + k)
                    store(x, row, _minus_dot(load(zero, x, row), y, _load_numbers(v, at + k, ROW)))
                at += TILE

    # Solve V x = y / D.
    for front in range(len(first_slots) - 2, -1, -1):
        first_slot = first_slots[front]
        first_member = member_starts[front]
        npivots = first_slots[front + 1] - first_slot
        nmembers = member_starts[front + 1] - first_member
        for i in range(npivots - BLOCK, -1, -BLOCK):
            y = _load_vectors(zero, x, nlanes * (first_slot + i))
            inverse = _load_numbers(inverse_pivots, first_slot + i, 1)
            s = (y[0] * inverse[0], y[1] * inverse[1], y[2] * inverse[2], y[3] * inverse[3])
            _store_vectors(x, nlanes * (first_slot + i), (zero, zero, zero, zero))
            for j in range(nmembers - ROW, i - ROW, -ROW):
                at -= TILE
                _prefetch_tile(v, at - _PREFETCH_DISTANCE)
                for k in range(ROW):
                    solved = load(zero, x, nlanes * item(members, first_member + j + k))
                    s = _minus_multiple(s, _load_numbers(v, at + k, ROW), solved)
            _store_vectors(x, nlanes * (first_slot + i), _backward(v, at + i % ROW, s))

    for k in range(len(slots)):
        store(result, nlanes * k, load(zero, x, nlanes * item(slots, k)))
    return result.reshape(rhs.shape)
