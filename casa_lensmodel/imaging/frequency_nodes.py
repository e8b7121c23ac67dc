"""Condense the many channels of each row into fewer points to transform.

Across a band, a baseline's fringe at any pixel is a smooth function of frequency. Its values at a
few Chebyshev nodes fix it to 1e-11. So a model is needed at the nodes alone, and by the transpose
of that interpolation the data can be moved to them. Unlike averaging, this smears nothing, whatever
the flags and the weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

from casa_lensmodel.imaging.settings import TRANSFORMS


@cache
def _widest_sweeps() -> np.ndarray:
    """Return, for each count of nodes, the largest x for which they interpolate exp(i x t).

    Here t runs from -1 to 1 across the band, so x is half the phase that the fringe sweeps.
    """

    def excess_error(x: float, count: int) -> float:
        return 8 * special.jv(count, x) - TRANSFORMS.interpolation_error

    counts = TRANSFORMS.node_counts
    return np.array([optimize.brentq(excess_error, 0, count, (count,)) for count in counts])


@lru_cache(32)
def _interpolation(channels: bytes, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` nodes, and the matrix [channel, node] that interpolates from them.

    Nodes and channels are in wavelengths per metre. The channels come as bytes, to be hashable.
    """
    per_metre = np.frombuffer(channels)
    nodes = chebyshev.chebpts1(count)
    middle = (per_metre.max() + per_metre.min()) / 2
    half_width = np.ptp(per_metre) / 2
    to_coefficients = 2 / count * chebyshev.chebvander(nodes, count - 1).T
    to_coefficients[0] /= 2
    scaled_channels = (per_metre - middle) / (half_width or 1.0)
    matrix = chebyshev.chebvander(scaled_channels, count - 1) @ to_coefficients
    return middle + half_width * nodes, matrix


@dataclass(frozen=True)
class _RowGroup:
    """Rows that share their nodes."""

    rows: np.ndarray
    matrix: np.ndarray | None  # [channel, node]; None if the nodes are the channels themselves


class Nodes:
    """The points `uv` ([node, 2], in wavelengths) that stand for rows of channels.

    They serve a sky within `reach` radians east and north of the phase centre. `metres` holds the
    (u, v) of each row, as [row, 2], and `per_metre` the wavelengths in a metre for each channel.
    """

    def __init__(self, metres: np.ndarray, per_metre: np.ndarray, reach: np.ndarray) -> None:
        self._nrows = len(metres)
        self._nchannels = len(per_metre)
        sweeps = np.pi * np.ptp(per_metre) * (np.abs(metres) @ reach)
        max_nodes = TRANSFORMS.max_nodes_per_channel * len(per_metre)
        nchoices = int(np.searchsorted(TRANSFORMS.node_counts, max_nodes, "right"))
        # A row's choice is an index into the counts of nodes, or `nchoices` if none is enough.
        choices = np.searchsorted(_widest_sweeps()[:nchoices], sweeps)
        self._groups: list[_RowGroup] = []
        points = [np.zeros((0, 2))]
        for choice in np.flatnonzero(np.bincount(choices)):
            rows = np.flatnonzero(choices == choice)
            if choice < nchoices:
                nodes, matrix = _interpolation(per_metre.tobytes(), TRANSFORMS.node_counts[choice])
                self._groups.append(_RowGroup(rows, matrix))
            else:
                nodes = per_metre
                self._groups.append(_RowGroup(rows, None))
            points.append(np.stack([np.outer(axis, nodes).ravel() for axis in metres[rows].T], 1))
        self.uv = np.concatenate(points)

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray | None, slice]]:
        """Yield rows that are few enough for the cache, their matrix, and their slice of `uv`."""
        step = max(TRANSFORMS.min_rows_per_part, TRANSFORMS.samples_per_part // self._nchannels)
        start = 0
        for group in self._groups:
            nodes_per_row = self._nchannels if group.matrix is None else group.matrix.shape[1]
            for first in range(0, len(group.rows), step):
                rows = group.rows[first : first + step]
                end = start + len(rows) * nodes_per_row
                yield rows, group.matrix, slice(start, end)
                start = end

    def gathered(self, planes: np.ndarray) -> np.ndarray:
        """Return real data [plane, row, channel] moved to the nodes, as [plane, node].

        This is the transpose of `spread`.
        """
        values = np.empty((len(planes), len(self.uv)))
        for rows, matrix, nodes in self._parts():
            samples = planes.take(rows, axis=1).reshape(-1, self._nchannels)
            if matrix is not None:
                samples = samples @ matrix
            values[:, nodes] = samples.reshape(len(planes), -1)
        return values

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return complex values at the nodes, interpolated to [(real, imaginary), row, channel]."""
        planes = np.empty((2, self._nrows, self._nchannels))
        for rows, matrix, nodes in self._parts():
            samples = np.array([values[nodes].real, values[nodes].imag]).reshape(2 * len(rows), -1)
            if matrix is not None:
                samples = samples @ matrix.T
            planes[:, rows] = samples.reshape(2, len(rows), -1)
        return planes
