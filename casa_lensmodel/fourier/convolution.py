"""The image-plane noise covariance: a convolution with the dirty beam."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import ducc0
import numpy as np

from ..algebra.lanes import REGISTER_BYTES, aligned, item, load, narrow, store, transpose, width
from ..compiling import compiled
from ..parallel.threads import spare, together
from . import fft
from .grid import bounding_box

if TYPE_CHECKING:
    from .compress import Compressed

# Each thread needs about this many pixels of the box to repay its start.
_PIXELS_PER_THREAD = 60_000


class _Layout(NamedTuple):
    """A band is two vectors' worth of rows, which are transformed as real and imaginary parts."""

    along: fft.Plan  # a row
    across: fft.Plan
    spectrum: np.ndarray  # [block of frequencies along, place across, lane], flattened
    nrows: int
    band_starts: np.ndarray  # the first pixel of each band
    places: np.ndarray  # of each pixel in its band


def _plane_size(layout: _Layout) -> int:
    """Of the half-transformed image; a spare vector after each block spreads it over the cache."""
    lanes = REGISTER_BYTES // layout.spectrum.itemsize
    nblocks = len(layout.spectrum) // (len(layout.across.places) * lanes)
    return nblocks * ((len(layout.band_starts) - 1) * 4 * lanes * lanes + lanes)


class BeamConvolution:
    """Applies the beam to the masked pixels, by FFTs on the mask's bounding box.

    The transforms are pruned: rows that hold only padding are skipped.
    """

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int = 1) -> None:
        box = mask[bounding_box(mask)]
        (mx, my), (nx, ny) = box.shape, data.grid.shape
        self.lags = data.beam[nx - mx + 1 : nx + mx, ny - my + 1 : ny + my]
        self.pixels, self.shape = np.argwhere(box), box.shape
        self._nthreads = max(1, min(nthreads, box.size // _PIXELS_PER_THREAD))
        self._layouts: dict[type, _Layout] = {}

    def _layout(self, dtype: type) -> _Layout:
        if dtype in self._layouts:
            return self._layouts[dtype]
        (mx, my), lanes = self.shape, REGISTER_BYTES // np.dtype(dtype).itemsize
        across, along = fft.plan(2 * mx - 1, dtype), fft.plan(2 * my - 1, dtype)
        kernel = np.zeros((len(across.places), len(along.places)))
        kernel[: 2 * mx - 1, : 2 * my - 1] = self.lags
        half = ducc0.fft.r2c(np.roll(kernel, (1 - mx, 1 - my), axis=(0, 1)), inorm=2).real
        # Telling the two rows of a complex transform apart doubles each.
        half = np.pad(half[np.argsort(across.places)] / 2, ((0, 0), (0, -half.shape[1] % lanes)))
        spectrum = aligned(half.size, along.twiddles)
        spectrum[:] = half.reshape(len(half), -1, lanes).swapaxes(0, 1).ravel()
        band, row = np.divmod(self.pixels[:, 0], 2 * lanes)
        places = (2 * lanes * self.pixels[:, 1] + row).astype(np.uint32)
        starts = np.searchsorted(band, np.arange(band[-1] + 2))
        self._layouts[dtype] = _Layout(along, across, spectrum, mx, starts, places)
        return self._layouts[dtype]

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        """`scale` times the convolution, minus `less` times the values; for a vector, or for each
        column of a matrix.

        `single` precision is twice as fast, and good to 1e-6 of the result's size.
        """
        dtype = np.float32 if single else np.float64
        given, layout = np.ascontiguousarray(values, dtype), self._layout(dtype)
        if len(given) != len(self.pixels):
            raise ValueError(f"{len(given)} values were given for {len(self.pixels)} pixels")
        images = given[None] if given.ndim == 1 else _transposed(given)
        result, plane = np.empty_like(images), aligned(_plane_size(layout), images)
        tables, nthreads = (*layout.along, *layout.across[:2], *layout[2:]), spare(self._nthreads)
        if nthreads == 1:
            _convolve(images, result, plane, *tables, scale, less, 0, 3, 0, 1)
        for k, step in np.ndindex(len(images) * (nthreads > 1), 3):
            run = partial(_convolve, images[k : k + 1], result[k : k + 1], plane, *tables)
            shares = [(scale, less, step, step + 1, part, nthreads) for part in range(nthreads)]
            together([partial(run, *share) for share in shares], nthreads)
        result = result[0] if given.ndim == 1 else _transposed(result)
        return result.astype(values.dtype, copy=False)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The same operator as a dense matrix over the masked pixels."""
        flat = (self.pixels @ [self.lags.shape[1], 1]).astype(np.int32)
        return self.lags.ravel()[self.lags.size // 2 + flat[:, None] - flat]


@compiled
def _transposed(matrix: np.ndarray) -> np.ndarray:
    (m, n), lanes = matrix.shape, width(narrow(matrix))
    result = aligned(m * n, matrix).reshape(n, m)
    rows, columns = m - m % lanes, n - n % lanes
    if m > n:
        for i in range(0, rows, lanes):
            for j in range(0, columns, lanes):
                transpose(matrix, i * n + j, n, result, j * m + i, m)
    else:
        for j in range(0, columns, lanes):
            for i in range(0, rows, lanes):
                transpose(matrix, i * n + j, n, result, j * m + i, m)
    for i in range(m):
        for j in range(columns if i < rows else 0, n):
            result[j, i] = matrix[i, j]
    return result


@compiled
def _scatter(values: np.ndarray, places: np.ndarray, line: np.ndarray) -> None:
    for k in range(len(places)):
        line[places[k]] = values[k]


@compiled
def _gather(line: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(places)):
        values[k] = line[places[k]]


@compiled
def _convolve(
    images: np.ndarray, result: np.ndarray, plane: np.ndarray, radices: np.ndarray,
    twiddles: np.ndarray, order: np.ndarray, across_radices: np.ndarray,
    across_twiddles: np.ndarray, spectrum: np.ndarray, nrows: int, band_starts: np.ndarray,
    places: np.ndarray, scale: float, less: float, begin: int, end: int, part: int, parts: int,
) -> None:  # fmt: skip
    """The steps from `begin` to before `end`, of three: along the rows, across them and back, and
    back along the rows. Of each step it does one `part`.
    """
    zero = narrow(images)
    lanes, size, height = width(zero), len(order), len(across_twiddles) // 2
    pair, square, nbands = 2 * lanes, lanes * lanes, len(band_starts) - 1
    nblocks, block_size = len(spectrum) // (height * lanes), nbands * pair * pair + lanes
    flat, bands = (
        less / (2 * size * height),
        range(part * nbands // parts, (part + 1) * nbands // parts),
    )
    blocks = range(part * nblocks // parts, (part + 1) * nblocks // parts)
    line, tiles = aligned(max(size, height) * pair, images), aligned(4 * square, images)
    for image in range(len(images)):
        for band in bands if begin == 0 else range(0):
            for at in range(0, size * pair, lanes):
                store(line, at, zero)
            first, last = band_starts[band], band_starts[band + 1]
            _scatter(images[image, first:last], places[first:last], line)
            fft.transform(line, radices, twiddles, False)
            for block in range(nblocks):
                for lane in range(lanes):
                    k = min(block * lanes + lane, size // 2)
                    here, mirror = pair * item(order, k), pair * item(order, size - k if k else 0)
                    a, b = load(zero, line, here), load(zero, line, here + lanes)
                    c, d = load(zero, line, mirror), load(zero, line, mirror + lanes)
                    store(tiles, lane * lanes, a + c)
                    store(tiles, lane * lanes + square, b - d)
                    store(tiles, lane * lanes + 2 * square, b + d)
                    store(tiles, lane * lanes + 3 * square, c - a)
                for tile in range(4):
                    at = block * block_size + (band * pair + tile // 2 * lanes) * pair
                    transpose(tiles, tile * square, lanes, plane, at + tile % 2 * lanes, pair)

        for block in blocks if begin <= 1 < end else range(0):
            first = block * block_size
            for at in range(0, height * pair, lanes):
                store(line, at, load(zero, plane, first + at) if at < nrows * pair else zero)
            fft.transform(line, across_radices, across_twiddles, False)
            for k in range(height):
                gain = scale * load(zero, spectrum, (block * height + k) * lanes) - flat
                store(line, k * pair, gain * load(zero, line, k * pair))
                store(line, k * pair + lanes, gain * load(zero, line, k * pair + lanes))
            fft.transform(line, across_radices, across_twiddles, True)
            for at in range(0, nrows * pair, lanes):
                store(plane, first + at, load(zero, line, at))

        for band in bands if end == 3 else range(0):
            for block in range(nblocks):
                for tile in range(4):
                    at = block * block_size + (band * pair + tile // 2 * lanes) * pair
                    transpose(plane, at + tile % 2 * lanes, pair, tiles, tile * square, lanes)
                for lane in range(min(lanes, size // 2 + 1 - block * lanes)):
                    k, at = block * lanes + lane, lane * lanes
                    here, mirror = pair * item(order, k), pair * item(order, size - k if k else 0)
                    a, b = load(zero, tiles, at), load(zero, tiles, at + square)
                    c, d = load(zero, tiles, at + 2 * square), load(zero, tiles, at + 3 * square)
                    store(line, mirror, a + d)
                    store(line, mirror + lanes, c - b)
                    store(line, here, a - d)
                    store(line, here + lanes, b + c)
            fft.transform(line, radices, twiddles, True)
            first, last = band_starts[band], band_starts[band + 1]
            _gather(line, places[first:last], result[image, first:last])
