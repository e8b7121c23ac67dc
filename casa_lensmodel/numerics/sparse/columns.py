"""Arithmetic on contiguous [n, column] arrays of one type, whose columns are separate vectors."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled

# Rows are taken this many at a time, as one long row that fills the processor's vectors.
_ROWS_AT_ONCE = 32
# This many terms are added in the arrays' precision, before their sum goes into double precision.
_RUN_LENGTH = 64


@compiled
def column_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot product of each column of `a` with the same column of `b`."""
    ncolumns = a.shape[1]
    length = _ROWS_AT_ONCE * ncolumns
    flat_a, flat_b = a.ravel(), b.ravel()
    sums = np.zeros(length)
    for first in range(0, a.size, _RUN_LENGTH * length):
        run = np.zeros(length, a.dtype)
        for start in range(first, min(first + _RUN_LENGTH * length, a.size), length):
            of_a, of_b = flat_a[start : start + length], flat_b[start : start + length]
            for k in range(len(of_a)):
                run[k] += of_a[k] * of_b[k]
        for k in range(length):
            sums[k] += run[k]
    return sums.reshape(_ROWS_AT_ONCE, ncolumns).sum(axis=0)


@compiled
def subtract_columns(a: np.ndarray, weights: np.ndarray, b: np.ndarray, scales: np.ndarray) -> None:
    """Set a = (a - weights b) scales in place, with a weight and a scale for each column."""
    ncolumns = a.shape[1]
    length = _ROWS_AT_ONCE * ncolumns
    long_weights = np.empty(length, a.dtype)
    long_scales = np.empty(length, a.dtype)
    for first in range(0, length, ncolumns):
        for k in range(ncolumns):
            long_weights[first + k] = weights[k]
            long_scales[first + k] = scales[k]
    flat_a, flat_b = a.reshape(a.size), b.ravel()
    for start in range(0, a.size, length):
        of_a, of_b = flat_a[start : start + length], flat_b[start : start + length]
        for k in range(len(of_a)):
            of_a[k] = (of_a[k] - long_weights[k] * of_b[k]) * long_scales[k]


@compiled
def row_dots(a: np.ndarray, rows_a: np.ndarray, b: np.ndarray, rows_b: np.ndarray) -> np.ndarray:
    """Return the dot product of each listed row of `a` with that of `b`, in double precision."""
    dots = np.empty(len(rows_a))
    for pair in range(len(dots)):
        of_a, of_b = a[rows_a[pair]], b[rows_b[pair]]
        # Two sums, so that one addition need not wait for the last.
        even, odd = 0.0, 0.0
        for k in range(0, len(of_a) - 1, 2):
            even += np.float64(of_a[k]) * of_b[k]
            odd += np.float64(of_a[k + 1]) * of_b[k + 1]
        if len(of_a) % 2:
            even += np.float64(of_a[-1]) * of_b[-1]
        dots[pair] = even + odd
    return dots
