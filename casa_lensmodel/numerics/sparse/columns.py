"""Arithmetic on contiguous [n, column] arrays of one type, whose columns are separate vectors.

It is quickest where a whole number of rows fills a wide SIMD vector.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import aligned, load, store, wide, width

# This many terms are added in the arrays' precision, before their sum goes into double precision.
_RUN_LENGTH = 64


@inlined
def _vectorised_size(a: np.ndarray) -> int:
    """Return how many of the first elements can be taken as wide vectors of whole rows."""
    nlanes = width(wide(a))
    if nlanes % a.shape[1] != 0:
        return 0
    return a.size - a.size % nlanes


@compiled
def column_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot product of each column of `a` with the same column of `b`."""
    nrows, ncolumns = a.shape
    zero = wide(a)
    nlanes = width(zero)
    nvectorised = _vectorised_size(a)
    sums = np.zeros(ncolumns)
    lane_sums = np.empty(nlanes, a.dtype)
    for first in range(0, nvectorised, _RUN_LENGTH * nlanes):
        run_sum = zero
        for at in range(first, min(first + _RUN_LENGTH * nlanes, nvectorised), nlanes):
            run_sum += load(zero, a, at) * load(zero, b, at)
        store(lane_sums, 0, run_sum)
        for start in range(0, nlanes, ncolumns):
            for k in range(ncolumns):
                sums[k] += lane_sums[start + k]
    for i in range(nvectorised // ncolumns, nrows):
        for k in range(ncolumns):
            sums[k] += a[i, k] * b[i, k]
    return sums


@compiled
def subtract_columns(a: np.ndarray, weights: np.ndarray, b: np.ndarray, scales: np.ndarray) -> None:
    """Set a = (a - weights b) scales in place, with a weight and a scale for each column."""
    nrows, ncolumns = a.shape
    zero = wide(a)
    nlanes = width(zero)
    nvectorised = _vectorised_size(a)
    by_lane = aligned(2 * nlanes, a)
    for k in range(nlanes):
        by_lane[k] = weights[k % ncolumns]
        by_lane[nlanes + k] = scales[k % ncolumns]
    weight = load(zero, by_lane, 0)
    scale = load(zero, by_lane, nlanes)
    for at in range(0, nvectorised, nlanes):
        store(a, at, (load(zero, a, at) - weight * load(zero, b, at)) * scale)
    for i in range(nvectorised // ncolumns, nrows):
        for k in range(ncolumns):
            a[i, k] = (a[i, k] - weights[k] * b[i, k]) * scales[k]
