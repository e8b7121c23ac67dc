"""The pass that turns Measurement Sets into dirty images and beams."""

from __future__ import annotations

import math
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, PlaneSplitter
from casa_lensmodel.casa.ms.directions import rotation
from casa_lensmodel.casa.ms.instrument import through_instrument
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.compress import Chunk, Compressed
from casa_lensmodel.imaging.compressor import Compressor
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.smearing import smearing_tensor
from casa_lensmodel.imaging.stokes import Baselines, Correlations
from casa_lensmodel.numerics.parallel.executor import Executor, WorkerState
from casa_lensmodel.numerics.parallel.threads import in_pool, in_threads

_SMEARING_ROWS = 2000  # of a block; they stand for the rest
_MOST_THREADS = 8  # more would wait for the one that reads, and each holds a block
_AHEAD = 5  # blocks
_SHARE_CELLS = 500_000_000  # the most for one piece of a cluster's work
_SHARES_EACH = 3
_Read = tuple[Correlations, np.ndarray, PlaneSplitter | None]


def baselines_of(ms: MeasurementSet, block: Block, centre: Direction) -> Baselines:
    """The selected channels of a block, about `centre`."""
    window, uvw = ms.windows[block.description], block.read("UVW", (3,), np.float64)
    turn = rotation(ms.fields[block.field], centre)
    baselines = Baselines.rotated(uvw, window.frequencies[window.channels], turn)
    return through_instrument(baselines, ms, block, centre)


def correlations_of(ms: MeasurementSet, block: Block, centre: Direction) -> Correlations:
    """Read a block's cells, with weights that allow for the noise that their channels share."""
    window = ms.windows[block.description]
    cells = Correlations(
        baselines_of(ms, block, centre), ms.read_cube(block, ms.column), ms.read_flags(block),
        ms.read_weights(block), window.channels, np.flatnonzero(window.parallel),
    )  # fmt: skip
    return cells.with_inflation(ms.continuum_inflation(block.description))


def block_threads(gridder: Gridder) -> int:
    """How many blocks are worked on at once."""
    return min(gridder.nthreads, _MOST_THREADS)


@dataclass(frozen=True)
class _Share:
    """Some rows of set `number`."""

    number: int
    span: range


@dataclass(frozen=True)
class Imaging:
    """Images about `centre`. All grids but the first get a taper to suit their cells; or with a
    `axes`, each grid gets one of its planes.
    """

    sets: Sequence[MeasurementSet]
    centre: Direction
    grids: Sequence[Grid]
    axes: CubeAxes | None = None

    def run(self, gridder: Gridder, executor: Executor) -> list[Compressed]:
        if not executor.remote:
            shares = [_Share(k, range(ms.nrows)) for k, ms in enumerate(self.sets)]
            images = self._images(shares, gridder)
        else:
            images = [Compressor(grid, gridder).result() for grid in self.grids]
            worker_state = WorkerState(
                f"lensmodel-{uuid.uuid4().hex}", self, partial(_same, self), 0.0
            )
            work = partial(Imaging._part, nufft=gridder.name)
            for parts in executor.map(work, self._shares(executor.size), worker_state):
                images = [image + part for image, part in zip(images, parts, strict=True)]
        return images

    def _shares(self, workers: int) -> Iterator[_Share]:
        cells = [ms.selected_cells for ms in self.sets]
        each = min(_SHARE_CELLS, sum(cells) / (_SHARES_EACH * workers))
        for number, ms in enumerate(self.sets):
            count = sum(ms.selected_rows.values())
            firsts = np.arange(0, count, math.ceil(count / math.ceil(cells[number] / each)))
            edges = [*(firsts if ms.rows is None else ms.rows[firsts]).tolist(), ms.nrows]
            yield from (_Share(number, span) for span in map(range, edges, edges[1:]))

    def _part(self, share: _Share, nufft: str) -> list[Compressed]:
        return self._images([share], choose_gridder(nufft, 1))

    def _images(self, shares: list[_Share], gridder: Gridder) -> list[Compressed]:
        compressors = [Compressor(grid, gridder, len(self.grids)) for grid in self.grids]

        def add(chunks: list[Chunk | None]) -> None:
            for compressor, chunk in zip(compressors, chunks, strict=True):
                if chunk:
                    compressor.add(chunk)

        with blas_threads(), closing(self._read(shares)) as blocks:
            ready = in_threads(self._chunks, blocks, block_threads(gridder))
            # Reading goes on while a batch is transformed.
            list(in_pool(add, ready, 1, ahead=_AHEAD) if gridder.nthreads > 1 else map(add, ready))
        return [compressor.result() for compressor in compressors]

    def _read(self, shares: list[_Share]) -> Generator[_Read]:
        for share in shares:
            ms = self.sets[share.number]
            with open_table(ms.path) as table:
                for block in ms.blocks(table, share.span):
                    cells = correlations_of(ms, block, self.centre)
                    yield (
                        cells,
                        self._smearing(ms, block, cells),
                        self.axes.splitter(ms, block) if self.axes else None,
                    )

    def _smearing(self, ms: MeasurementSet, block: Block, cells: Correlations) -> np.ndarray:
        window, field = ms.windows[block.description], ms.fields[block.field]
        # An odd step does not keep to a few baselines, as one that divides their number would.
        step = max(len(block.rows) // _SMEARING_ROWS, cells.flags.size // 100_000) | 1
        flags, weights = cells.flags[::step], cells.weights[::step]
        usable = np.where(flags | ~np.isfinite(weights), 0, weights).clip(0)
        return smearing_tensor(
            block.read("UVW", (3,), np.float64)[::step], block.table.getcol("INTERVAL")[::step],
            sum(usable[:, window.channels, hand] for hand in cells.hands)
            + np.zeros((len(flags), len(window.channels))),
            window.frequencies[window.channels], window.widths[window.channels],
            field.latitude, rotation(self.centre, field)[:2, 2],
        )  # fmt: skip

    def _chunks(self, read: _Read) -> list[Chunk | None]:
        if split_planes := read[2]:
            parts = zip(split_planes(read[0]), self.grids, strict=True)
            return [cells.stokes_i().for_grid(grid) if cells else None for cells, grid in parts]
        spectra = read[0].stokes_i()
        sums = replace(spectra.sums, smearing=read[1] * spectra.planes[2].sum())
        spectra = replace(spectra, sums=sums)
        return [spectra.for_grid(grid, tapered=k > 0) for k, grid in enumerate(self.grids)]


def _same(imaging: Imaging) -> Imaging:
    return imaging
