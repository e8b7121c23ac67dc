"""Between correlations and the four Stokes parameters, for feeds that are fixed on the sky."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .stokes import Correlations

# By casacore's codes: I, Q, U, V; RR, RL, LR, LL; XX, XY, YX, YY.
_SHARES = np.array([
    *np.eye(4),
    [1, 0, 0, 1], [0, 1, 1j, 0], [0, 1, -1j, 0], [1, 0, 0, -1],
    [1, 1, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j], [1, -1, 0, 0],
])  # fmt: skip


def is_complete(codes: np.ndarray) -> bool:
    return sorted(codes.tolist()) in [list(range(first, first + 4)) for first in (1, 5, 9)]


def mixing(codes: np.ndarray) -> np.ndarray:
    """[correlation, Stokes parameter]."""
    return _SHARES[codes - 1]


def one_stokes(cells: Correlations, shares: np.ndarray) -> Correlations:
    """The parameter with those `shares`, as the one hand of new cells.

    Both of its correlations must be usable, and count equally, so that no other leaks into it.
    """
    hands = np.flatnonzero(shares)
    weights = cells.weights[..., hands]
    good = (weights > 0) & np.isfinite(weights)
    flags = (cells.flags[..., hands] | ~good).any(axis=2)
    weights = len(hands) ** 2 / (1 / np.where(good, weights, 1)).sum(axis=2)
    with np.errstate(invalid="ignore"):
        data = (cells.data[..., hands] * (shares[hands].conj() / len(hands))).sum(axis=2)
    return replace(
        cells, data=np.ascontiguousarray(data[..., None], np.complex64), hands=np.arange(1),
        flags=np.ascontiguousarray(flags[..., None]),
        weights=np.ascontiguousarray(weights[..., None], np.float32),
    )  # fmt: skip
