"""Compress any number of visibilities into a dirty image, a dirty beam and a few sums.

With weights w = 1/sigma^2 and a sky x in Jy/pixel,

    chi2(x) = sum w |d|^2 - 2 x . dirty + x . (beam * x),

so nothing after this pass depends on the number of visibilities.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace

import numpy as np

from ..errors import InputError
from ..lazy import lazy
from ..resources import require_memory
from ..units import ARCSEC
from .grid import Grid
from .gridder import Gridder

# Each transform pays for an FFT of the whole grid, so small chunks are gathered up to this size.
BATCH_SIZE = 2_000_000
# The beam has four times the pixels, is complex, and is oversampled up to twofold on each axis.
_BYTES_PER_PIXEL = 450


@dataclass(frozen=True)
class Sums:
    """Sums over the unflagged correlations."""

    nvis: int = 0
    power: float = 0.0  # of w |d|^2
    log_weights: float = 0.0
    depth: float = 0.0  # of w times the square of the third baseline coordinate, in wavelengths
    smearing: np.ndarray | float = 0.0  # of w times each sample's `smearing_tensor`
    # Where channels share their noise, w is lower than the set's weight; see `channel_noise`.
    redundant: float = 0.0  # how many of the `nvis` only repeat their neighbours
    withheld_weight: float = 0.0  # of the set's weight, less w

    def __add__(self, other: Sums) -> Sums:
        return Sums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def independent_data(self) -> float:
        """The number of independent real numbers, which is the mean of chi2 for pure noise."""
        return 2 * (self.nvis - self.redundant)

    @property
    def redundancy(self) -> float:
        """The number of correlations for each independent one."""
        return self.nvis / (self.nvis - self.redundant) if self.redundant else 1.0

    @property
    def log_normalisation(self) -> float:
        """The sum of log(2 pi sigma^2) over the real and imaginary parts."""
        return 2 * (self.nvis * math.log(2 * math.pi) - self.log_weights)


@dataclass(frozen=True)
class Chunk:
    """Stokes I samples, with the parallel hands already added together."""

    uv: np.ndarray  # wavelengths
    weighted: np.ndarray  # w d
    weights: np.ndarray
    sums: Sums
    aliased: float | None = None  # weight on baselines too long for the cell, if `uv` cannot tell


@dataclass(frozen=True)
class Pointing:
    """The dirty beam of some of the data, and the primary beam through which they see the grid."""

    beam: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Compressed:
    """The data as the fit sees them. Neither image is divided by the sum of weights.

    With `pointings`, `dirty` shows the sky times `response`, and has even noise.
    """

    grid: Grid
    dirty: np.ndarray
    beam: np.ndarray  # twice the grid's extent; zero lag is at index `grid.shape`
    sums: Sums
    aliased_weight: float = 0.0  # on baselines too long for the cell
    pointings: tuple[Pointing, ...] = ()

    @lazy
    def response(self) -> np.ndarray:
        """The rms primary beam at each pixel."""
        if not self.pointings:
            return np.broadcast_to(1.0, self.grid.shape)
        squares = sum(each.beam[self.grid.shape] * each.response**2 for each in self.pointings)
        return np.sqrt(squares / self.total_weight)

    def __add__(self, other: Compressed) -> Compressed:
        return Compressed(
            self.grid, self.dirty + other.dirty, self.beam + other.beam, self.sums + other.sums,
            self.aliased_weight + other.aliased_weight,
        )  # fmt: skip

    @classmethod
    def through(cls, parts: Sequence[tuple[Compressed, np.ndarray]]) -> Compressed:
        """The sum of data that each see the sky through a primary beam."""
        pointings: list[Pointing] = []
        for data, response in parts:
            if same := [
                k for k, each in enumerate(pointings) if np.allclose(each.response, response)
            ]:
                pointings[same[0]] = Pointing(pointings[same[0]].beam + data.beam, response)
            else:
                pointings.append(Pointing(data.beam, response))
        total = replace(
            sum((data for data, _ in parts[1:]), parts[0][0]), pointings=tuple(pointings)
        )
        if not total.sums.nvis:
            return total
        return replace(total, dirty=sum(data.dirty * seen for data, seen in parts) / total.response)

    def scaled(self, factor: float) -> Compressed:
        """With that many times the weights, but the same sums."""
        pointings = tuple(replace(each, beam=factor * each.beam) for each in self.pointings)
        return replace(
            self, dirty=factor * self.dirty, beam=factor * self.beam, pointings=pointings
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        values = {"dirty": self.dirty, "beam": self.beam, "aliased": self.aliased_weight}
        return {name: np.asarray(value) for name, value in (values | asdict(self.sums)).items()}

    @classmethod
    def from_arrays(cls, grid: Grid, arrays: Mapping[str, np.ndarray]) -> Compressed:
        names = [field.name for field in fields(Sums) if field.name != "smearing"]
        sums = Sums(smearing=arrays["smearing"], **{name: arrays[name].item() for name in names})
        return cls(grid, arrays["dirty"], arrays["beam"], sums, float(arrays["aliased"]))

    @property
    def total_weight(self) -> float:
        return float(self.beam[self.grid.shape])

    @property
    def noise_inflation(self) -> float:
        """The variance of the dirty image, over that which the sets' own weights imply."""
        return 1 + self.sums.withheld_weight / self.total_weight

    @property
    def psf(self) -> np.ndarray:
        """The beam on the grid itself, with a peak of 1 at the reference pixel."""
        nx, ny = self.grid.shape
        i, j = nx - round(self.grid.reference[0]), ny - round(self.grid.reference[1])
        return self.beam[i : i + nx, j : j + ny] / self.total_weight


def nothing_usable() -> InputError:
    return InputError(
        "no selected visibility is usable: each is flagged, is an autocorrelation, is not finite "
        "or has no weight. Check the flags and the weights, or select other data."
    )


def require_usable(data: Compressed) -> Compressed:
    if not data.sums.nvis:
        raise nothing_usable()
    return data


def require_grid_fits(shape: tuple[int, int]) -> None:
    """Refuse a grid that is too large for the memory."""
    require_memory(
        _BYTES_PER_PIXEL * float(shape[0]) * float(shape[1]),
        f"a grid of {shape[0]} x {shape[1]} pixels",
        "use a smaller imsize, a larger cell, or uvrange to drop the longest baselines",
    )


class Compressor:
    """Adds chunks up on one grid. It is one of `sharing`, which divide the batch between them."""

    def __init__(self, grid: Grid, gridder: Gridder, sharing: int = 1) -> None:
        require_grid_fits(grid.shape)
        nx, ny = grid.shape
        self._grid, self._gridder, self._batch = grid, gridder, BATCH_SIZE / sharing
        self._lags = Grid((2 * nx, 2 * ny), grid.cell_arcsec, (nx, ny))
        self._dirty, self._beam = np.zeros(grid.shape), np.zeros(self._lags.shape)
        self._sums, self._aliased = Sums(), 0.0
        self._waiting: list[Chunk] = []
        self._count = 0

    def add(self, chunk: Chunk) -> None:
        if (aliased := chunk.aliased) is None:
            beyond = np.abs(chunk.uv) > 0.5 / (self._grid.cell_arcsec * ARCSEC)
            aliased = float(chunk.weights[beyond[:, 0] | beyond[:, 1]].sum())
        self._sums, self._aliased = self._sums + chunk.sums, self._aliased + aliased
        self._waiting.append(chunk)
        self._count += len(chunk.uv)
        if self._count >= self._batch:
            self._transform()

    def _transform(self) -> None:
        columns = [(each.uv, each.weighted, each.weights) for each in self._waiting]
        self._waiting, count, self._count = [], self._count, 0
        if count:
            uv, weighted, weights = map(np.concatenate, zip(*columns, strict=True))
            del columns
            self._dirty += self._gridder.to_image(uv, weighted, self._grid)
            self._beam += self._gridder.to_image(uv, weights, self._lags)

    def result(self) -> Compressed:
        self._transform()
        return Compressed(self._grid, self._dirty, self._beam, self._sums, self._aliased)


def compress(chunks: Iterable[Chunk], grid: Grid, gridder: Gridder) -> Compressed:
    """One pass over the data."""
    compressor = Compressor(grid, gridder)
    for chunk in chunks:
        compressor.add(chunk)
    return require_usable(compressor.result())
