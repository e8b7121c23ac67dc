"""Compress the visibilities into all that chi2 (eq. 4 of Powell et al. 2021) needs of them.

With visibilities d, weights w = 1/sigma^2 and a sky x = L s in Jy/pixel, eq. 4 expands to

    chi2(x) = sum w |d|^2 - 2 x . dirty + x . (beam * x).

The dirty image is D^T C^-1 d, from the right-hand side of eqs. 7 and 15. The convolution with the
dirty beam is the inverse noise covariance of the image (eq. 13). So after one pass has made these
two images and a few sums, nothing depends on the number of visibilities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.grid import Grid


@dataclass(frozen=True)
class Sums:
    """Sums over the unflagged correlations."""

    nvis: int = 0  # their number
    power: float = 0.0  # the sum of w |d|^2, which is chi2 for an empty sky
    log_weights: float = 0.0  # the sum of log w
    depth: float = 0.0  # the sum of w times the third baseline coordinate squared, in wavelengths
    smearing: np.ndarray | float = 0.0  # the sum of w times each sample's `smearing_tensor`
    # Where channels share their noise, w is lower than the set's weight; see `channel_noise`.
    redundant: float = 0.0  # how many of the `nvis` only repeat their neighbours
    withheld_weight: float = 0.0  # the sum of the set's weight minus w

    def __add__(self, other: Sums) -> Sums:
        return Sums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def independent_data(self) -> float:
        """The number of independent real numbers, which is the mean of chi2 for pure noise."""
        return 2 * (self.nvis - self.redundant)

    @property
    def redundancy(self) -> float:
        """The number of correlations for each independent one."""
        if not self.redundant:
            return 1.0
        return self.nvis / (self.nvis - self.redundant)

    @property
    def log_normalisation(self) -> float:
        """The sum of log(2 pi sigma^2) over the real and imaginary parts: 2 log Z_D of eq. 3."""
        return 2 * (self.nvis * math.log(2 * math.pi) - self.log_weights)


@dataclass(frozen=True)
class Chunk:
    """Stokes I samples, with the parallel hands already added together."""

    uv: np.ndarray  # [n, 2], in wavelengths
    weighted: np.ndarray  # w d, [n], in 1/Jy
    weights: np.ndarray  # w, [n], in 1/Jy^2
    sums: Sums
    # The weight on baselines that are too long for the cell; None if it follows from `uv`.
    aliased: float | None = None


@dataclass(frozen=True)
class Pointing:
    """The dirty beam of some of the data, and the primary beam through which they see the grid."""

    beam: np.ndarray  # [2 nx, 2 ny], as in `Compressed`
    response: np.ndarray  # the primary beam, [nx, ny]


def _merged(pointings: Sequence[Pointing]) -> tuple[Pointing, ...]:
    """Return the pointings, with those that have the same primary beam made into one."""
    merged: list[Pointing] = []
    for new in pointings:
        for k, known in enumerate(merged):
            if np.allclose(known.response, new.response):
                merged[k] = Pointing(known.beam + new.beam, new.response)
                break
        else:
            merged.append(new)
    return tuple(merged)


@dataclass(frozen=True, eq=False)
class Compressed:
    """The data as the fit sees them. Neither image is divided by the sum of weights.

    With `pointings`, `dirty` shows the sky times `response`, and has even noise.
    """

    grid: Grid
    dirty: np.ndarray  # [nx, ny], in 1/Jy
    beam: np.ndarray  # [2 nx, 2 ny], in 1/Jy^2; zero lag is at index `grid.shape`
    sums: Sums
    aliased_weight: float = 0.0  # the weight on baselines that are too long for the cell
    pointings: tuple[Pointing, ...] = ()

    @lazy
    def response(self) -> np.ndarray:
        """The rms primary beam at each pixel."""
        if not self.pointings:
            return np.broadcast_to(1.0, self.grid.shape)
        squares = sum(
            pointing.beam[self.grid.shape] * pointing.response**2 for pointing in self.pointings
        )
        return np.sqrt(squares / self.total_weight)

    def __add__(self, other: Compressed) -> Compressed:
        if self.pointings:
            return self._with_pointings_of(other)
        return Compressed(
            self.grid,
            self.dirty + other.dirty,
            self.beam + other.beam,
            self.sums + other.sums,
            self.aliased_weight + other.aliased_weight,
        )

    def _with_pointings_of(self, other: Compressed) -> Compressed:
        """Return the sum of two data that both have pointings."""
        plain = replace(self, pointings=()) + replace(other, pointings=())
        total = replace(plain, pointings=_merged([*self.pointings, *other.pointings]))
        dirty = self.dirty * self.response + other.dirty * other.response
        return replace(total, dirty=dirty / total.response)

    @classmethod
    def through(cls, parts: Sequence[tuple[Compressed, np.ndarray]]) -> Compressed:
        """Return the sum of several data, each paired with its primary beam [nx, ny].

        Data with the same primary beam become one pointing.
        """
        pointings = _merged([Pointing(data.beam, response) for data, response in parts])
        first, *others = (data for data, _ in parts)
        total = replace(sum(others, first), pointings=pointings)
        if not total.sums.nvis:
            return total
        dirty = sum(data.dirty * response for data, response in parts)
        return replace(total, dirty=dirty / total.response)

    def scaled(self, factor: float) -> Compressed:
        """Return the data with `factor` times the weights in the images, but the same `sums`."""
        pointings = tuple(
            replace(pointing, beam=factor * pointing.beam) for pointing in self.pointings
        )
        return replace(
            self, dirty=factor * self.dirty, beam=factor * self.beam, pointings=pointings
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the images and the sums by name, for storage. Pointings are not included."""
        values = {"dirty": self.dirty, "beam": self.beam, "aliased": self.aliased_weight}
        return {name: np.asarray(value) for name, value in (values | asdict(self.sums)).items()}

    @classmethod
    def from_arrays(cls, grid: Grid, arrays: Mapping[str, np.ndarray]) -> Compressed:
        """Return the data on `grid` that `to_arrays` stored."""
        names = [field.name for field in fields(Sums) if field.name != "smearing"]
        sums = Sums(smearing=arrays["smearing"], **{name: arrays[name].item() for name in names})
        return cls(grid, arrays["dirty"], arrays["beam"], sums, float(arrays["aliased"]))

    @property
    def total_weight(self) -> float:
        """The sum of the weights, in 1/Jy^2, which is the peak of the dirty beam."""
        return float(self.beam[self.grid.shape])

    @property
    def noise_inflation(self) -> float:
        """The variance of the dirty image, over that which the sets' own weights imply."""
        return 1 + self.sums.withheld_weight / self.total_weight

    @property
    def psf(self) -> np.ndarray:
        """The beam on the grid itself, with a peak of 1 at the reference pixel."""
        nx, ny = self.grid.shape
        i = nx - round(self.grid.reference[0])
        j = ny - round(self.grid.reference[1])
        return self.beam[i : i + nx, j : j + ny] / self.total_weight


def nothing_usable() -> InputError:
    """Return the error for a selection that holds no usable visibility."""
    return InputError(
        "no selected visibility is usable: each is flagged, is an autocorrelation, is not finite "
        "or has no weight. Check the flags and the weights, or select other data."
    )


def require_usable(data: Compressed) -> Compressed:
    """Return `data`, or refuse it if it holds no visibility."""
    if not data.sums.nvis:
        raise nothing_usable()
    return data
