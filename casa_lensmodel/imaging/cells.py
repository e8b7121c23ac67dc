"""Rows of a Measurement Set as flat arrays, over which loops run fastest.

A cell is one correlation of one channel, so a flat row runs over [channel, correlation].
"""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.numerics.compiling import compiled


def flat(cube: np.ndarray, channels: np.ndarray, nchannels: int) -> np.ndarray:
    """Return the sorted `channels` of a cube [row, channel, correlation] as [row, cell].

    The result is a view if it can be. The spectral window has `nchannels`. A cube with one channel
    for all, as weights may have, keeps that one.
    """
    if cube.shape[1] == nchannels > len(channels):
        cube = cube.take(channels, axis=1)
    return cube.reshape(len(cube), -1)


@compiled
def spread(values: np.ndarray, cells: np.ndarray) -> None:
    """Fill `cells` with `values`, which are repeated if they are those of only one channel."""
    for k in range(len(values)):
        cells[k] = values[k]
    nfilled = len(values)
    while nfilled < len(cells):
        source = cells[:nfilled]
        target = cells[nfilled : 2 * nfilled]
        for k in range(len(target)):
            target[k] = source[k]
        nfilled *= 2


@compiled
def usable_weights(weights: np.ndarray, flags: np.ndarray, cells: np.ndarray) -> None:
    """Fill `cells` with a row's weights, and with 0 where flagged, not positive or not finite."""
    spread(weights, cells)
    for k in range(len(cells)):
        usable = (cells[k] > 0) & (cells[k] < math.inf) & (flags[k] == 0)
        cells[k] = cells[k] if usable else 0
