"""The Gram matrix J^T C J, as in eq. 8 of Powell et al. (2021), for columns that light few pixels.

A convolution by FFTs costs the same for every column, however little of the sky it lights. Here the
pixels are cut into small tiles instead, and each tile keeps only the columns that light it. The
dirty beam between two groups of pixels is looked up (eq. 13), and the rest is products of small
dense matrices. The sizes below were chosen by judgement.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.parallel.threads import in_threads

_TILE_SIDE = 8  # pixels
_TILES_AT_ONCE = 16  # whose dirty images, of all the columns, stay in the processor's cache


@dataclass(frozen=True)
class _Tile:
    """The lit pixels of one square of the sky."""

    pixels: np.ndarray  # their numbers
    columns: np.ndarray  # the numbers of the columns that light any of them
    values: np.ndarray  # [column, pixel]


class LocalColumns:
    """The images `columns` [pixel, column], of which most are zero at each of the `pixels`.

    `pixels` holds the indices [pixel, 2] in an image.
    """

    def __init__(self, columns: np.ndarray, pixels: np.ndarray) -> None:
        self._pixels = pixels
        self._ncolumns = columns.shape[1]
        self._dtype = columns.dtype
        squares = pixels // _TILE_SIDE
        labels = squares[:, 0] * (squares[:, 1].max() + 1) + squares[:, 1]
        order = np.argsort(labels, kind="stable")
        self._tiles = []
        for numbers in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            rows = columns[numbers]
            is_lit = rows != 0
            lit_pixels = is_lit.any(axis=1)
            lit_columns = np.flatnonzero(is_lit.any(axis=0))
            if len(lit_columns):
                values = np.ascontiguousarray(rows[lit_pixels][:, lit_columns].T)
                self._tiles.append(_Tile(numbers[lit_pixels], lit_columns, values))

    @property
    def operations(self) -> float:
        """About how many floating-point operations `gram` takes.

        Each value of a tile is multiplied and added for half of the pixels, and for every column.
        """
        npixels = sum(len(tile.pixels) for tile in self._tiles)
        return float(npixels + 2 * self._ncolumns) * sum(tile.values.size for tile in self._tiles)

    def gram(self, lags: np.ndarray, nthreads: int = 1) -> np.ndarray:
        """Return J^T B J, where B holds the beam `lags` [2 mx - 1, 2 my - 1] between all pixels."""
        beam = lags.astype(self._dtype).ravel()
        places = self._pixels @ [lags.shape[1], 1]

        def lower_part(first: int) -> np.ndarray:
            return self._lower_part(beam, places, first)

        lower = np.zeros((self._ncolumns, self._ncolumns))
        for part in in_threads(lower_part, range(0, len(self._tiles), _TILES_AT_ONCE), nthreads):
            lower += part
        return lower + lower.T

    def _lower_part(self, beam: np.ndarray, places: np.ndarray, first: int) -> np.ndarray:
        """Return the products of a group of tiles with all earlier ones, and half of its own."""
        group = self._tiles[first : first + _TILES_AT_ONCE]
        group_places = places[np.concatenate([tile.pixels for tile in group])]
        dirty = np.zeros((self._ncolumns, len(group_places)), self._dtype)
        for number, tile in enumerate(self._tiles[: first + _TILES_AT_ONCE]):
            between = _beam_between(beam, places[tile.pixels], group_places)
            _add_rows(tile.values @ between, 1.0 if number < first else 0.5, tile.columns, dirty)
        part = np.zeros((self._ncolumns, self._ncolumns), self._dtype)
        start = 0
        for tile in group:
            stop = start + len(tile.pixels)
            _add_rows(tile.values @ dirty[:, start:stop].T, 1.0, tile.columns, part)
            start = stop
        return part


@compiled
def _beam_between(beam: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the flattened `beam` at the lags between two lists of places in it."""
    block = np.empty((len(rows), len(columns)), beam.dtype)
    for i in range(len(rows)):
        shift = len(beam) // 2 - rows[i]
        for j in range(len(columns)):
            block[i, j] = beam[np.uint64(shift + columns[j])]
    return block


@compiled
def _add_rows(rows: np.ndarray, weight: float, numbers: np.ndarray, total: np.ndarray) -> None:
    """Add `weight` times `rows` to the rows of `total` that have those `numbers`."""
    factor = total.dtype.type(weight)
    for i in range(len(numbers)):
        row = rows[i]
        target = total[numbers[i]]
        for j in range(len(row)):
            target[j] += factor * row[j]
