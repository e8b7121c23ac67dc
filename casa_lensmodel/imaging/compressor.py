"""Add chunks of visibilities up into the dirty image and beam of `imaging.compress`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.compress import Chunk, Compressed, Sums, require_usable
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.settings import TRANSFORMS


def require_grid_fits(shape: tuple[int, int]) -> None:
    """Refuse a grid that is too large for the memory."""
    require_memory(
        TRANSFORMS.bytes_per_pixel * float(shape[0]) * float(shape[1]),
        f"a grid of {shape[0]} x {shape[1]} pixels",
        "use a smaller imsize, a larger cell, or uvrange to drop the longest baselines",
    )


class Compressor:
    """An accumulator that adds chunks into a dirty image and a dirty beam on one grid.

    `sharing` is the number of compressors at work together, which divide one batch between them.
    """

    def __init__(self, grid: Grid, gridder: Gridder, sharing: int = 1) -> None:
        require_grid_fits(grid.shape)
        nx, ny = grid.shape
        self._grid = grid
        self._beam_grid = Grid((2 * nx, 2 * ny), grid.cell_arcsec, (nx, ny))
        self._gridder = gridder
        self._batch_size = TRANSFORMS.batch_size / sharing
        self._dirty = np.zeros(grid.shape)
        self._beam = np.zeros(self._beam_grid.shape)
        self._sums = Sums()
        self._aliased_weight = 0.0
        self._pending: list[Chunk] = []
        self._npending = 0  # the number of samples in the pending chunks

    def add(self, chunk: Chunk) -> None:
        """Take in a chunk. It is gridded once a whole batch has been gathered."""
        aliased_weight = chunk.aliased
        if aliased_weight is None:
            beyond_nyquist = np.abs(chunk.uv) > 0.5 / (self._grid.cell_arcsec * ARCSEC)
            aliased_weight = float(chunk.weights[beyond_nyquist[:, 0] | beyond_nyquist[:, 1]].sum())
        self._sums += chunk.sums
        self._aliased_weight += aliased_weight
        self._pending.append(chunk)
        self._npending += len(chunk.uv)
        if self._npending >= self._batch_size:
            self._grid_pending()

    def _grid_pending(self) -> None:
        """Add the pending chunks to the dirty image and the dirty beam."""
        if self._npending == 0:
            self._pending = []
            return
        uv = np.concatenate([chunk.uv for chunk in self._pending])
        weighted = np.concatenate([chunk.weighted for chunk in self._pending])
        weights = np.concatenate([chunk.weights for chunk in self._pending])
        # Free the chunks before the transforms need their memory.
        self._pending = []
        self._npending = 0
        self._dirty += self._gridder.to_image(uv, weighted, self._grid)
        self._beam += self._gridder.to_image(uv, weights, self._beam_grid)

    def result(self) -> Compressed:
        """Return all the chunks so far, compressed."""
        self._grid_pending()
        return Compressed(self._grid, self._dirty, self._beam, self._sums, self._aliased_weight)


def compress(chunks: Iterable[Chunk], grid: Grid, gridder: Gridder) -> Compressed:
    """Return the chunks compressed on `grid`, in one pass; refuse them if none is usable."""
    compressor = Compressor(grid, gridder)
    for chunk in chunks:
        compressor.add(chunk)
    return require_usable(compressor.result())
