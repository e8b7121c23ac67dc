"""Conversion between correlations and Stokes parameters, for feeds that are fixed on the sky."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casa_lensmodel.imaging.stokes import Correlations

# Each correlation as a sum of I, Q, U and V. The rows follow casacore's codes, from 1 to 12:
# I, Q, U, V; RR, RL, LR, LL; XX, XY, YX, YY.
_COEFFICIENTS = np.array(
    [
        *np.eye(4),
        [1, 0, 0, 1],
        [0, 1, 1j, 0],
        [0, 1, -1j, 0],
        [1, 0, 0, -1],
        [1, 1, 0, 0],
        [0, 0, 1, 1j],
        [0, 0, 1, -1j],
        [1, -1, 0, 0],
    ]
)
_COMPLETE_SETS = ([1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12])


def is_complete(codes: np.ndarray) -> bool:
    """Return whether the correlations with these casacore codes give all four Stokes parameters."""
    return sorted(codes.tolist()) in _COMPLETE_SETS


def mixing(codes: np.ndarray) -> np.ndarray:
    """Return the matrix [correlation, Stokes parameter] that makes the correlations `codes`."""
    return _COEFFICIENTS[codes - 1]


def one_stokes(cells: Correlations, shares: np.ndarray) -> Correlations:
    """Return one Stokes parameter, as new cells with a single hand.

    `shares` is that parameter's column of `mixing`. Both of its correlations must be usable, and
    count equally, so that no other parameter leaks into it.
    """
    hands = np.flatnonzero(shares)
    hand_weights = cells.weights[..., hands]
    has_weight = (hand_weights > 0) & np.isfinite(hand_weights)
    flags = (cells.flags[..., hands] | ~has_weight).any(axis=2)
    weights = len(hands) ** 2 / (1 / np.where(has_weight, hand_weights, 1)).sum(axis=2)
    with np.errstate(invalid="ignore"):
        data = (cells.data[..., hands] * (shares[hands].conj() / len(hands))).sum(axis=2)
    return replace(
        cells,
        data=np.ascontiguousarray(data[..., None], np.complex64),
        hands=np.arange(1),
        flags=np.ascontiguousarray(flags[..., None]),
        weights=np.ascontiguousarray(weights[..., None], np.float32),
    )
