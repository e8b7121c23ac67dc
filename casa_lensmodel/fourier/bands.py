"""Fewer points to transform, for rows of many channels.

Across a band, a baseline's fringe at any pixel is a smooth function of frequency. Its values at a
few Chebyshev nodes fix it to 1e-11. So a model is needed at the nodes alone, and by the transpose
of that interpolation the data can be moved to them. Unlike averaging, this smears nothing, whatever
the flags and the weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

_ERROR = 1e-11
_COUNTS = (2, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 256, 384)
_WORTHWHILE = 0.75  # nodes for each channel


@cache
def _widest_sweeps() -> np.ndarray:
    """For each count of nodes, the largest x for which they interpolate exp(i x t), |t| <= 1."""

    def excess(x: float, count: int) -> float:
        return 8 * special.jv(count, x) - _ERROR

    return np.array([optimize.brentq(excess, 0, count, (count,)) for count in _COUNTS])


@lru_cache(32)
def _interpolation(channels: bytes, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the matrix [channel, node]."""
    per_metre, nodes = np.frombuffer(channels), chebyshev.chebpts1(count)
    middle, half = (per_metre.max() + per_metre.min()) / 2, np.ptp(per_metre) / 2
    inverse = 2 / count * chebyshev.chebvander(nodes, count - 1).T
    inverse[0] /= 2
    places = (per_metre - middle) / (half or 1.0)
    return middle + half * nodes, chebyshev.chebvander(places, count - 1) @ inverse


class Nodes:
    """Points `uv` that stand for rows of channels, within `reach` radians east and north of the
    phase centre.

    `metres` is [row, 2], and `per_metre` has the wavelengths in a metre for each channel.
    """

    def __init__(self, metres: np.ndarray, per_metre: np.ndarray, reach: np.ndarray) -> None:
        self._shape = len(metres), len(per_metre)
        sweeps = np.pi * np.ptp(per_metre) * (np.abs(metres) @ reach)
        choices = int(np.searchsorted(_COUNTS, _WORTHWHILE * len(per_metre), "right"))
        picks = np.searchsorted(_widest_sweeps()[:choices], sweeps)
        self._groups: list[tuple[np.ndarray, np.ndarray | None]] = []
        points = [np.zeros((0, 2))]
        for pick in np.flatnonzero(np.bincount(picks)):
            rows, nodes, matrix = np.flatnonzero(picks == pick), per_metre, None
            if pick < choices:
                nodes, matrix = _interpolation(per_metre.tobytes(), _COUNTS[pick])
            self._groups.append((rows, matrix))
            points.append(np.stack([np.outer(each, nodes).ravel() for each in metres[rows].T], 1))
        self.uv = np.concatenate(points)

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray | None, slice]]:
        """Rows, few enough for the cache; their matrix; and where their nodes are."""
        start, step = 0, max(32, 2**15 // self._shape[1])
        for rows, matrix in self._groups:
            count = self._shape[1] if matrix is None else matrix.shape[1]
            for first in range(0, len(rows), step):
                some = rows[first : first + step]
                yield some, matrix, slice(start, start := start + len(some) * count)

    def gathered(self, planes: np.ndarray) -> np.ndarray:
        """From real [plane, row, channel] to [plane, node]; the transpose of `spread`."""
        values = np.empty((len(planes), len(self.uv)))
        for rows, matrix, part in self._parts():
            own = planes.take(rows, axis=1).reshape(-1, self._shape[1])
            values[:, part] = (own if matrix is None else own @ matrix).reshape(len(planes), -1)
        return values

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From complex values at the nodes to [(real, imaginary), row, channel]."""
        planes = np.empty((2, *self._shape))
        for rows, matrix, part in self._parts():
            own = np.array([values[part].real, values[part].imag]).reshape(2 * len(rows), -1)
            planes[:, rows] = (own if matrix is None else own @ matrix.T).reshape(2, len(rows), -1)
        return planes
