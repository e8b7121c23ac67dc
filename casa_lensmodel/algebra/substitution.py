"""Solves with a multifrontal factor V^T D V. They stream through V once forwards and once back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..compiling import compiled, inlined
from .fronts import BLOCK, ROW, TILE
from .lanes import aligned, item, load, narrow, prefetch, store, total, wide, width

_AHEAD = 32 * TILE
Block = tuple[Any, Any, Any, Any]


@inlined
def _forward(v: np.ndarray, at: int, s: Block) -> Block:
    """Through the block on the diagonal that starts at `at`."""
    s1 = s[1] - item(v, at + 1) * s[0]
    s2 = s[2] - item(v, at + 2) * s[0] - item(v, at + ROW + 2) * s1
    s3 = s[3] - item(v, at + 3) * s[0] - item(v, at + ROW + 3) * s1 - item(v, at + 2 * ROW + 3) * s2
    return s[0], s1, s2, s3


@inlined
def _backward(v: np.ndarray, at: int, s: Block) -> Block:
    s2 = s[2] - item(v, at + 2 * ROW + 3) * s[3]
    s1 = s[1] - item(v, at + ROW + 3) * s[3] - item(v, at + ROW + 2) * s2
    s0 = s[0] - item(v, at + 3) * s[3] - item(v, at + 2) * s2 - item(v, at + 1) * s1
    return s0, s1, s2, s[3]


@inlined
def _items(x: np.ndarray, at: int, step: int) -> Block:
    return item(x, at), item(x, at + step), item(x, at + 2 * step), item(x, at + 3 * step)


@inlined
def _vectors(like: Any, x: np.ndarray, at: int) -> Block:
    a, b, c = at + width(like), at + 2 * width(like), at + 3 * width(like)
    return load(like, x, at), load(like, x, a), load(like, x, b), load(like, x, c)


@inlined
def _put(x: np.ndarray, at: int, s: Block) -> None:
    store(x, at, s[0])
    store(x, at + width(s[0]), s[1])
    store(x, at + 2 * width(s[0]), s[2])
    store(x, at + 3 * width(s[0]), s[3])


@inlined
def _less_dot(start: Any, a: Block, b: Block) -> Any:
    return start - a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]


@inlined
def _less(s: Block, a: Block, known: Any) -> Block:
    return s[0] - a[0] * known, s[1] - a[1] * known, s[2] - a[2] * known, s[3] - a[3] * known


@inlined
def _fetch_tile(v: np.ndarray, at: int) -> None:
    prefetch(v, at)
    prefetch(v, at + TILE // 2)


@compiled
def solve_one(
    rhs: np.ndarray, v: np.ndarray, inverse: np.ndarray, slots: np.ndarray, first_slots: np.ndarray,
    member_starts: np.ndarray, members: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """In double precision, whatever V has; `inverse` is 1/D."""
    x, w, zero, at = np.zeros(len(inverse)), aligned(len(inverse) + ROW, rhs), narrow(rhs), 0
    for k in range(len(slots)):
        x[np.uint32(slots[k])] = rhs[k]
    for front in range(len(first_slots) - 1):
        low, own = first_slots[front], member_starts[front]
        npivots, m = first_slots[front + 1] - low, member_starts[front + 1] - own
        for j in range(m):
            w[j] = item(x, item(members, own + j))
        for i in range(0, npivots, BLOCK):
            y = _forward(v, at + i % ROW, _items(w, i, 1))
            for j in range(i - i % ROW, m, ROW):
                _fetch_tile(v, at + _AHEAD)
                store(w, j, _less_dot(load(zero, w, j), y, _vectors(zero, v, at)))
                at += TILE
        for j in range(m):
            x[np.uint32(item(members, own + j))] = w[j]
    for front in range(len(first_slots) - 2, -1, -1):
        low, own = first_slots[front], member_starts[front]
        npivots, m = first_slots[front + 1] - low, member_starts[front + 1] - own
        for j in range(npivots):
            w[j] = 0.0
        for j in range(np.uint64(npivots), np.uint64(m)):
            w[j] = item(x, item(members, own + np.int64(j)))
        for i in range(npivots - BLOCK, -1, -BLOCK):
            s = (zero, zero, zero, zero)
            for j in range(m - ROW, i - ROW, -ROW):
                at -= TILE
                _fetch_tile(v, at - _AHEAD)
                s = _less(s, _vectors(zero, v, at), load(zero, w, j))
            y, d = _items(x, low + i, 1), _items(inverse, low + i, 1)
            sums = (
                y[0] * d[0] + total(s[0]), y[1] * d[1] + total(s[1]),
                y[2] * d[2] + total(s[2]), y[3] * d[3] + total(s[3]),
            )  # fmt: skip
            found = _backward(v, at + i % ROW, sums)
            for k in range(BLOCK):
                x[np.uint32(low + i + k)] = w[np.uint32(i + k)] = found[k]
    for k in range(len(slots)):
        w[k] = item(x, slots[k])
    return w[: len(slots)]


@compiled
def solve_many(
    rhs: np.ndarray, v: np.ndarray, inverse: np.ndarray, slots: np.ndarray, first_slots: np.ndarray,
    member_starts: np.ndarray, members: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For as many columns as a wide vector has lanes, in their precision."""
    zero = wide(rhs)
    step, at = width(zero), 0
    x, result = aligned(len(inverse) * step, rhs), aligned(rhs.size, rhs)
    for front in range(len(first_slots)):
        for slot in range(max(first_slots[front] - BLOCK + 1, 0), first_slots[front] + 1):
            store(x, step * slot, zero)
    for k in range(len(slots)):
        store(x, step * item(slots, k), load(zero, rhs, step * k))
    for front in range(len(first_slots) - 1):
        low, own = first_slots[front], member_starts[front]
        npivots, m = first_slots[front + 1] - low, member_starts[front + 1] - own
        for i in range(0, npivots, BLOCK):
            y = _forward(v, at + i % ROW, _vectors(zero, x, step * (low + i)))
            for j in range(i - i % ROW, m, ROW):
                _fetch_tile(v, at + _AHEAD)
                for k in range(ROW):
                    row = step * item(members, own + j + k)
                    store(x, row, _less_dot(load(zero, x, row), y, _items(v, at + k, ROW)))
                at += TILE
    for front in range(len(first_slots) - 2, -1, -1):
        low, own = first_slots[front], member_starts[front]
        npivots, m = first_slots[front + 1] - low, member_starts[front + 1] - own
        for i in range(npivots - BLOCK, -1, -BLOCK):
            y, d = _vectors(zero, x, step * (low + i)), _items(inverse, low + i, 1)
            s = (y[0] * d[0], y[1] * d[1], y[2] * d[2], y[3] * d[3])
            _put(x, step * (low + i), (zero, zero, zero, zero))
            for j in range(m - ROW, i - ROW, -ROW):
                at -= TILE
                _fetch_tile(v, at - _AHEAD)
                for k in range(ROW):
                    known = load(zero, x, step * item(members, own + j + k))
                    s = _less(s, _items(v, at + k, ROW), known)
            _put(x, step * (low + i), _backward(v, at + i % ROW, s))
    for k in range(len(slots)):
        store(result, step * k, load(zero, x, step * item(slots, k)))
    return result.reshape(rhs.shape)
