"""The pass that turns Measurement Sets into dirty images and beams.

These are all that the inversion needs of the data: the dirty image is on the right of eq. 15 of
Powell et al. (2021), and the dirty beam is the image-plane operator of eq. 13.
"""

from __future__ import annotations

import itertools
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
from casa_lensmodel.casa.passes.settings import STREAMING
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.compress import Chunk, Compressed
from casa_lensmodel.imaging.compressor import Compressor
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.smearing import smearing_tensor
from casa_lensmodel.imaging.stokes import Baselines, Correlations
from casa_lensmodel.numerics.parallel.executor import Executor, WorkerState
from casa_lensmodel.numerics.parallel.threads import in_pool, in_threads


def baselines_of(ms: MeasurementSet, block: Block, centre: Direction) -> Baselines:
    """Return the geometry of a block's selected channels, rotated to the phase centre `centre`."""
    window = ms.windows[block.description]
    uvw = block.read("UVW", (3,), np.float64)
    to_centre = rotation(ms.fields[block.field], centre)
    baselines = Baselines.rotated(uvw, window.frequencies[window.channels], to_centre)
    return through_instrument(baselines, ms, block, centre)


def correlations_of(ms: MeasurementSet, block: Block, centre: Direction) -> Correlations:
    """Read a block's cells, with weights that allow for the noise that their channels share."""
    window = ms.windows[block.description]
    cells = Correlations(
        baselines=baselines_of(ms, block, centre),
        data=ms.read_cube(block, ms.column),
        flags=ms.read_flags(block),
        weights=ms.read_weights(block),
        channels=window.channels,
        hands=np.flatnonzero(window.parallel),
    )
    return cells.with_inflation(ms.continuum_inflation(block.description))


def block_threads(gridder: Gridder) -> int:
    """Return how many blocks are worked on at once."""
    return min(gridder.nthreads, STREAMING.most_block_threads)


@dataclass(frozen=True)
class _Share:
    """One piece of the work: the selected rows within a span of one Measurement Set."""

    set_number: int
    span: range


@dataclass(frozen=True)
class _ReadBlock:
    """All that is read for one block, so that other threads need not touch the table."""

    cells: Correlations
    smearing: np.ndarray  # the 3 x 3 tensor from `smearing_tensor`
    split_planes: PlaneSplitter | None  # only for a cube


@dataclass(frozen=True)
class Imaging:
    """A pass that makes a dirty image and beam about `centre` on each of the `grids`.

    Without `axes`, every grid gets Stokes I of the whole band, and all but the first get a taper
    to suit their cells. With `axes`, each grid gets one plane of the cube.
    """

    sets: Sequence[MeasurementSet]
    centre: Direction
    grids: Sequence[Grid]
    axes: CubeAxes | None = None

    def run(self, gridder: Gridder, executor: Executor) -> list[Compressed]:
        """Return the compressed data for each grid. A cluster's workers share the rows."""
        if not executor.remote:
            shares = [_Share(number, range(ms.nrows)) for number, ms in enumerate(self.sets)]
            return self._images(shares, gridder)

        images = [Compressor(grid, gridder).result() for grid in self.grids]
        name = f"lensmodel-{uuid.uuid4().hex}"
        worker_state = WorkerState(name, self, partial(_identity, self), 0.0)
        work = partial(Imaging._images_on_worker, nufft=gridder.name)
        for parts in executor.map(work, self._shares(executor.size), worker_state):
            images = [image + part for image, part in zip(images, parts, strict=True)]
        return images

    def _shares(self, nworkers: int) -> Iterator[_Share]:
        """Divide the selected rows into a few pieces of similar size for each worker."""
        total_cells = sum(ms.selected_cells for ms in self.sets)
        even_share = total_cells / (STREAMING.shares_per_worker * nworkers)
        share_cells = min(STREAMING.most_share_cells, even_share)
        for number, ms in enumerate(self.sets):
            nshares = math.ceil(ms.selected_cells / share_cells)
            nselected = sum(ms.selected_rows.values())
            first_rows = np.arange(0, nselected, math.ceil(nselected / nshares))
            if ms.rows is not None:
                first_rows = ms.rows[first_rows]
            for start, stop in itertools.pairwise([*first_rows.tolist(), ms.nrows]):
                yield _Share(number, range(start, stop))

    def _images_on_worker(self, share: _Share, nufft: str) -> list[Compressed]:
        """Return the images of one share, made on one thread by the gridder named `nufft`."""
        return self._images([share], choose_gridder(nufft, 1))

    def _images(self, shares: list[_Share], gridder: Gridder) -> list[Compressed]:
        """Return the compressed data of the `shares` together, for each grid."""
        compressors = [Compressor(grid, gridder, len(self.grids)) for grid in self.grids]

        def add(chunks: list[Chunk | None]) -> None:
            for compressor, chunk in zip(compressors, chunks, strict=True):
                if chunk:
                    compressor.add(chunk)

        with blas_threads(), closing(self._read(shares)) as blocks:
            chunks_by_block = in_threads(self._chunks, blocks, block_threads(gridder))
            if gridder.nthreads > 1:
                # Another thread adds them, so that reading goes on while a batch is transformed.
                list(in_pool(add, chunks_by_block, 1, ahead=STREAMING.blocks_ahead))
            else:
                list(map(add, chunks_by_block))
        return [compressor.result() for compressor in compressors]

    def _read(self, shares: list[_Share]) -> Generator[_ReadBlock]:
        """Yield each block of the `shares`."""
        for share in shares:
            ms = self.sets[share.set_number]
            with open_table(ms.path) as table:
                for block in ms.blocks(table, share.span):
                    cells = correlations_of(ms, block, self.centre)
                    smearing = self._smearing(ms, block, cells)
                    split_planes = self.axes.splitter(ms, block) if self.axes else None
                    yield _ReadBlock(cells, smearing, split_planes)

    def _smearing(self, ms: MeasurementSet, block: Block, cells: Correlations) -> np.ndarray:
        """Return the block's `smearing_tensor`, from a sample of its rows."""
        window = ms.windows[block.description]
        field = ms.fields[block.field]
        step = max(
            len(block.rows) // STREAMING.smearing_rows, cells.flags.size // STREAMING.smearing_cells
        )
        # An odd step does not keep to a few baselines, as one that divides their number would.
        if step % 2 == 0:
            step += 1
        flags = cells.flags[::step]
        weights = cells.weights[::step]
        usable_weights = np.where(flags | ~np.isfinite(weights), 0, weights).clip(0)
        stokes_i_weights = np.zeros((len(flags), len(window.channels)))
        stokes_i_weights += sum(usable_weights[:, window.channels, hand] for hand in cells.hands)
        return smearing_tensor(
            uvw=block.read("UVW", (3,), np.float64)[::step],
            seconds=block.table.getcol("INTERVAL")[::step],
            weights=stokes_i_weights,
            frequencies=window.frequencies[window.channels],
            widths=window.widths[window.channels],
            declination=field.latitude,
            offset=rotation(self.centre, field)[:2, 2],
        )

    def _chunks(self, block: _ReadBlock) -> list[Chunk | None]:
        """Return a block's samples for each grid, or None for a plane in which it has no data."""
        if block.split_planes:
            planes = zip(block.split_planes(block.cells), self.grids, strict=True)
            return [cells.stokes_i().for_grid(grid) if cells else None for cells, grid in planes]
        spectra = block.cells.stokes_i()
        total_weight = spectra.planes[2].sum()
        sums = replace(spectra.sums, smearing=block.smearing * total_weight)
        spectra = replace(spectra, sums=sums)
        return [spectra.for_grid(grid, tapered=k > 0) for k, grid in enumerate(self.grids)]


def _identity(imaging: Imaging) -> Imaging:
    """Return the argument. Unlike a lambda, this can be sent to a worker."""
    return imaging
