"""The convolution with the dirty beam (eq. 14 of Powell et al. 2021), by our own FFT.

`_make_tables` computes the beam's spectrum once, and `_convolve` applies the rest. The transforms
are pruned: rows that hold only padding are skipped.

The FFTs work on one row or column in each lane of a SIMD vector. A strip is two vectors' worth of
rows of the image, which are transformed together as real and imaginary parts. A block is one
vector's worth of the frequencies along the rows.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.numerics import fft
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.parallel.threads import run_together, usable_threads
from casa_lensmodel.numerics.simd import (
    REGISTER_BYTES,
    aligned,
    item,
    load,
    narrow,
    store,
    transpose,
    width,
)

# The stages of a convolution: transform along the rows; transform across the rows, multiply by the
# beam's spectrum and transform back; and transform back along the rows.
_ROWS_FORWARD = 0
_COLUMNS = 1
_ROWS_BACK = 2
_NSTAGES = 3


class _Tables(NamedTuple):
    """What the compiled convolution needs to know of one mask and beam, in one precision."""

    along: fft.FftPlan  # the FFT along a row
    across: fft.FftPlan  # the FFT across the rows
    spectrum: np.ndarray  # the beam's, as [block, scrambled frequency across, lane], flattened
    nrows: int
    strip_starts: np.ndarray  # the first masked pixel of each strip
    places: np.ndarray  # where each masked pixel lies in its strip

    def arguments(self) -> tuple:
        """Return the arguments of `_convolve` from `radices` to `places`."""
        return (
            self.along.radices,
            self.along.twiddles,
            self.along.places,
            self.across.radices,
            self.across.twiddles,
            self.spectrum,
            self.nrows,
            self.strip_starts,
            self.places,
        )

    def plane_size(self) -> int:
        """Return the number of elements of an image that is transformed along its rows only.

        A spare vector after each block spreads the blocks over the cache.
        """
        nlanes = REGISTER_BYTES // self.spectrum.itemsize
        nblocks = len(self.spectrum) // (len(self.across.places) * nlanes)
        nstrips = len(self.strip_starts) - 1
        return nblocks * (nstrips * 4 * nlanes * nlanes + nlanes)


class SimdConvolution(BeamConvolution):
    """A `BeamConvolution` by the FFT of `numerics.fft`."""

    name = "own"

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int = 1) -> None:
        super().__init__(data, mask, nthreads)
        self._tables: dict[type, _Tables] = {}

    def _make_tables(self, dtype: type) -> _Tables:
        """Plan the FFTs, and lay out the beam's spectrum and the pixels for them."""
        mx, my = self.shape
        nlanes = REGISTER_BYTES // np.dtype(dtype).itemsize
        across = fft.plan(2 * mx - 1, dtype)
        along = fft.plan(2 * my - 1, dtype)
        half_spectrum = self.spectrum((len(across.places), len(along.places)))
        # Telling the two rows of a complex transform apart doubles each, hence the 2.
        half_spectrum = half_spectrum[np.argsort(across.places)] / 2
        half_spectrum = np.pad(half_spectrum, ((0, 0), (0, -half_spectrum.shape[1] % nlanes)))
        spectrum = aligned(half_spectrum.size, along.twiddles)
        spectrum[:] = half_spectrum.reshape(len(half_spectrum), -1, nlanes).swapaxes(0, 1).ravel()
        strip, row_in_strip = np.divmod(self.pixels[:, 0], 2 * nlanes)
        places = (2 * nlanes * self.pixels[:, 1] + row_in_strip).astype(np.uint32)
        strip_starts = np.searchsorted(strip, np.arange(strip[-1] + 2))
        return _Tables(along, across, spectrum, mx, strip_starts, places)

    def _convolved(self, values: np.ndarray, scale: float, less: float) -> np.ndarray:
        dtype = values.dtype.type
        if values.ndim == 1:
            return self._convolve_images(values[None], dtype, scale, less)[0]
        return _transposed(self._convolve_images(_transposed(values), dtype, scale, less))

    def _convolve_images(
        self, images: np.ndarray, dtype: type, scale: float, less: float
    ) -> np.ndarray:
        """Do the work of `_convolved` for [image, pixel], with any threads that are free."""
        if dtype not in self._tables:
            self._tables[dtype] = self._make_tables(dtype)
        tables = self._tables[dtype]
        result = np.empty_like(images)
        plane = aligned(tables.plane_size(), images)
        arguments = (plane, *tables.arguments(), scale, less)
        nthreads = usable_threads(self._nthreads)
        if nthreads == 1:
            _convolve(images, result, *arguments, 0, _NSTAGES, 0, 1)
            return result
        # The threads share each stage, and all must finish it before the next begins.
        for k in range(len(images)):
            for stage in range(_NSTAGES):
                run = partial(
                    _convolve, images[k : k + 1], result[k : k + 1], *arguments, stage, stage + 1
                )
                run_together([partial(run, part, nthreads) for part in range(nthreads)], nthreads)
        return result


@compiled
def _transposed(matrix: np.ndarray) -> np.ndarray:
    """Return a contiguous transpose of a contiguous matrix."""
    m, n = matrix.shape
    nlanes = width(narrow(matrix))
    result = aligned(m * n, matrix).reshape(n, m)
    # Whole squares of vectors cover this many rows and columns. The rest is copied one by one.
    rows = m - m % nlanes
    columns = n - n % nlanes
    if m > n:
        for i in range(0, rows, nlanes):
            for j in range(0, columns, nlanes):
                transpose(matrix, i * n + j, n, result, j * m + i, m)
    else:
        for j in range(0, columns, nlanes):
            for i in range(0, rows, nlanes):
                transpose(matrix, i * n + j, n, result, j * m + i, m)
    for i in range(m):
        first_column = columns if i < rows else 0
        for j in range(first_column, n):
            result[j, i] = matrix[i, j]
    return result


@compiled
def _scatter(values: np.ndarray, places: np.ndarray, line: np.ndarray) -> None:
    """Set line[places] = values."""
    for k in range(len(places)):
        line[places[k]] = values[k]


@compiled
def _gather(line: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Set values[:] = line[places]."""
    for k in range(len(places)):
        values[k] = line[places[k]]


@compiled
def _convolve(
    images: np.ndarray,
    result: np.ndarray,
    plane: np.ndarray,
    radices: np.ndarray,
    twiddles: np.ndarray,
    order: np.ndarray,
    across_radices: np.ndarray,
    across_twiddles: np.ndarray,
    spectrum: np.ndarray,
    nrows: int,
    strip_starts: np.ndarray,
    places: np.ndarray,
    scale: float,
    less: float,
    first_stage: int,
    end_stage: int,
    part: int,
    nparts: int,
) -> None:
    """Convolve `images` ([image, pixel]) into `result`, or do a part of that work.

    The stages from `first_stage` to before `end_stage` are run. Each is split into `nparts`, of
    which this call does the one numbered `part`. `plane` holds an image between the stages. The
    arguments from `radices` to `places` come from `_Tables`.
    """
    zero = narrow(images)
    nlanes = width(zero)
    pair = 2 * nlanes  # the size of a complex element: a real vector, then an imaginary one
    square = nlanes * nlanes
    length = len(order)  # of the FFT along a row
    height = len(across_twiddles) // 2  # the length of the FFT across the rows
    nstrips = len(strip_starts) - 1
    nblocks = len(spectrum) // (height * nlanes)
    block_size = nstrips * pair * pair + nlanes
    # Subtracting a multiple of the image is subtracting a constant from the beam's spectrum.
    spectrum_offset = less / (2 * length * height)
    strips = range(part * nstrips // nparts, (part + 1) * nstrips // nparts)
    blocks = range(part * nblocks // nparts, (part + 1) * nblocks // nparts)
    line = aligned(max(length, height) * pair, images)
    tiles = aligned(4 * square, images)
    for image in range(len(images)):
        if first_stage <= _ROWS_FORWARD < end_stage:
            for strip in strips:
                for at in range(0, length * pair, nlanes):
                    store(line, at, zero)
                first = strip_starts[strip]
                last = strip_starts[strip + 1]
                _scatter(images[image, first:last], places[first:last], line)
                fft.transform(line, radices, twiddles, False)
                for block in range(nblocks):
                    # The frequencies k and -k together give the spectra of the two real rows.
                    for lane in range(nlanes):
                        k = min(block * nlanes + lane, length // 2)
                        here = pair * item(order, k)
                        mirror = pair * item(order, length - k if k != 0 else 0)
                        a = load(zero, line, here)
                        b = load(zero, line, here + nlanes)
                        c = load(zero, line, mirror)
                        d = load(zero, line, mirror + nlanes)
                        store(tiles, lane * nlanes, a + c)
                        store(tiles, lane * nlanes + square, b - d)
                        store(tiles, lane * nlanes + 2 * square, b + d)
                        store(tiles, lane * nlanes + 3 * square, c - a)
                    for tile in range(4):
                        at = block * block_size + (strip * pair + tile // 2 * nlanes) * pair
                        transpose(tiles, tile * square, nlanes, plane, at + tile % 2 * nlanes, pair)

        if first_stage <= _COLUMNS < end_stage:
            for block in blocks:
                first = block * block_size
                for at in range(0, height * pair, nlanes):
                    store(line, at, load(zero, plane, first + at) if at < nrows * pair else zero)
                fft.transform(line, across_radices, across_twiddles, False)
                for k in range(height):
                    beam = load(zero, spectrum, (block * height + k) * nlanes)
                    gain = scale * beam - spectrum_offset
                    store(line, k * pair, gain * load(zero, line, k * pair))
                    store(line, k * pair + nlanes, gain * load(zero, line, k * pair + nlanes))
                fft.transform(line, across_radices, across_twiddles, True)
                for at in range(0, nrows * pair, nlanes):
                    store(plane, first + at, load(zero, line, at))

        if first_stage <= _ROWS_BACK < end_stage:
            for strip in strips:
                for block in range(nblocks):
                    for tile in range(4):
                        at = block * block_size + (strip * pair + tile // 2 * nlanes) * pair
                        transpose(plane, at + tile % 2 * nlanes, pair, tiles, tile * square, nlanes)
                    # Join the spectra of two real rows into that of one complex row.
                    for lane in range(min(nlanes, length // 2 + 1 - block * nlanes)):
                        k = block * nlanes + lane
                        at = lane * nlanes
                        here = pair * item(order, k)
                        mirror = pair * item(order, length - k if k != 0 else 0)
                        a = load(zero, tiles, at)
                        b = load(zero, tiles, at + square)
                        c = load(zero, tiles, at + 2 * square)
                        d = load(zero, tiles, at + 3 * square)
                        store(line, mirror, a + d)
                        store(line, mirror + nlanes, c - b)
                        store(line, here, a - d)
                        store(line, here + nlanes, b + c)
                fft.transform(line, radices, twiddles, True)
                first = strip_starts[strip]
                last = strip_starts[strip + 1]
                _gather(line, places[first:last], result[image, first:last])
