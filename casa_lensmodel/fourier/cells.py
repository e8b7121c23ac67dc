"""Rows of [channel, correlation] cells as flat arrays, over which loops run fastest."""

from __future__ import annotations

import math

import numpy as np

from ..compiling import compiled


def flat(cube: np.ndarray, channels: np.ndarray, nchannels: int) -> np.ndarray:
    """[row, cell] for the sorted `channels`; a view if it can be. One channel for all stays one."""
    if cube.shape[1] == nchannels > len(channels):
        cube = cube.take(channels, axis=1)
    return cube.reshape(len(cube), -1)


@compiled
def spread(values: np.ndarray, cells: np.ndarray) -> None:
    """Fill `cells` with `values`, which are as many, or those of one channel."""
    for k in range(len(values)):
        cells[k] = values[k]
    done = len(values)
    while done < len(cells):
        old, new = cells[:done], cells[done : 2 * done]
        for k in range(len(new)):
            new[k] = old[k]
        done *= 2


@compiled
def usable_weights(weights: np.ndarray, flags: np.ndarray, cells: np.ndarray) -> None:
    """Fill `cells` with a row's weights, and 0 where they are flagged or make no sense."""
    spread(weights, cells)
    for k in range(len(cells)):
        cells[k] = cells[k] if (cells[k] > 0) & (cells[k] < math.inf) & (flags[k] == 0) else 0
