"""Arithmetic on contiguous arrays of one shape and type, whose columns are separate vectors.

It is quickest where a whole number of rows fills a wide vector.
"""

from __future__ import annotations

import numpy as np

from ..compiling import compiled, inlined
from .lanes import aligned, load, store, wide, width

_RUN = 64  # terms that are added in the arrays' own precision


@inlined
def _in_vectors(a: np.ndarray) -> int:
    """How many of the elements can be taken as wide vectors."""
    lanes = width(wide(a))
    return 0 if lanes % a.shape[1] else a.size - a.size % lanes


@compiled
def column_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (n, count), zero, whole = a.shape, wide(a), _in_vectors(a)
    sums, part = np.zeros(count), np.empty(width(zero), a.dtype)
    for first in range(0, whole, _RUN * width(zero)):
        run = zero
        for at in range(first, min(first + _RUN * width(zero), whole), width(zero)):
            run += load(zero, a, at) * load(zero, b, at)
        store(part, 0, run)
        for start in range(0, width(zero), count):
            for k in range(count):
                sums[k] += part[start + k]
    for i in range(whole // count, n):
        for k in range(count):
            sums[k] += a[i, k] * b[i, k]
    return sums


@compiled
def subtract_columns(a: np.ndarray, weights: np.ndarray, b: np.ndarray, scales: np.ndarray) -> None:
    """a = (a - weights b) scales, with a weight and a scale for each column."""
    (n, count), zero, whole = a.shape, wide(a), _in_vectors(a)
    lanes = width(zero)
    spread = aligned(2 * lanes, a)
    for k in range(lanes):
        spread[k], spread[lanes + k] = weights[k % count], scales[k % count]
    weight, scale = load(zero, spread, 0), load(zero, spread, lanes)
    for at in range(0, whole, lanes):
        store(a, at, (load(zero, a, at) - weight * load(zero, b, at)) * scale)
    for i in range(whole // count, n):
        for k in range(count):
            a[i, k] = (a[i, k] - weights[k] * b[i, k]) * scales[k]
