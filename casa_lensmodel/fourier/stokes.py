"""Between correlations and Stokes I samples, at a chosen phase centre."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..compiling import compiled, inlined
from ..units import ARCSEC, LIGHT_SPEED
from .bands import Nodes
from .compress import Chunk, Sums
from .grid import Grid
from .gridder import Gridder
from .phases import turn


@dataclass(frozen=True)
class Baselines:
    """Rows by channels, turned to a new phase centre."""

    uvw: np.ndarray  # metres, about the new centre; zero where not `known`
    delay: np.ndarray  # metres of extra path to the new centre
    per_metre: np.ndarray  # wavelengths in a metre, for each channel
    known: np.ndarray  # whether a row's coordinates are finite

    @classmethod
    def rotated(cls, uvw: np.ndarray, frequencies: np.ndarray, rotation: np.ndarray) -> Baselines:
        known = np.isfinite(uvw).all(axis=1)
        uvw = np.where(known[:, None], uvw, 0.0)
        turned = uvw @ rotation.T
        return cls(turned, turned[:, 2] - uvw[:, 2], frequencies / LIGHT_SPEED, known)


@dataclass(frozen=True)
class Correlations:
    """Arrays are [row, channel, correlation]; the weights may have one channel for all.

    Only the `hands` of the `channels` count.
    """

    baselines: Baselines
    data: np.ndarray
    flags: np.ndarray
    weights: np.ndarray
    channels: np.ndarray
    hands: np.ndarray

    def stokes_i(self) -> Spectra:
        """Add up the usable hands."""
        b, planes = self.baselines, np.empty((3, len(self.data), len(self.channels)))
        cells = (self.data, self.flags, self.weights, self.channels, self.hands)
        sums = _combine(planes, b.uvw, b.delay, b.per_metre, b.known, *cells)
        return Spectra(b.uvw[:, :2], b.per_metre, planes, Sums(*sums))

    def subtract(self, model: np.ndarray) -> float:
        """Turn the data into residuals, and return chi2."""
        np.subtract(self.data, model, out=self.data)
        known = self.baselines.known
        return _power(known, self.data, self.flags, self.weights, self.channels, self.hands)


@dataclass(frozen=True)
class Spectra:
    """Stokes I; `planes` is [(real part of w d, imaginary part, w), row, channel]."""

    metres: np.ndarray
    per_metre: np.ndarray
    planes: np.ndarray
    sums: Sums

    def for_grid(self, grid: Grid, tapered: bool = False) -> Chunk:
        """As few samples as give the same image and beam on that grid.

        If `tapered`, the baselines are weighted down to suit the cell.
        """
        metres, planes, cell = self.metres, self.planes, grid.cell_arcsec * ARCSEC
        lengths, used = np.hypot(*metres.T) * cell, planes[2].any(axis=1)
        if tapered:
            used &= lengths * self.per_metre.min() < 0.5
        if tapered or not used.all():
            metres, planes = metres[used], planes.compress(used, axis=1)
        if tapered:
            turns2 = np.outer(lengths[used] ** 2, self.per_metre**2)
            planes *= np.exp(-10 * turns2) * (turns2 < 0.25)
        longest = np.abs(metres).max(axis=1) * cell
        far = longest * self.per_metre.max() > 0.5
        aliased = float(planes[2, far][np.outer(longest[far], self.per_metre) > 0.5].sum())
        nodes = Nodes(
            metres, self.per_metre, np.maximum(_reach(grid), np.multiply(grid.shape, cell))
        )
        values, uv = nodes.gathered(planes), nodes.uv
        if not (kept := values.any(axis=0)).all():
            values, uv = values[:, kept], uv[kept]
        return Chunk(uv, values[0] + 1j * values[1], values[2], self.sums, aliased)


def _reach(grid: Grid) -> np.ndarray:
    """How far the pixels lie from the tangent point along each axis, in radians."""
    pixels = np.maximum(np.abs(grid.reference), np.abs(np.subtract(grid.shape, grid.reference)))
    return pixels * grid.cell_arcsec * ARCSEC


def put_model(
    model: np.ndarray, baselines: Baselines, channels: np.ndarray, parallel: np.ndarray,
    image: np.ndarray, grid: Grid, gridder: Gridder,
) -> None:  # fmt: skip
    """Fill the `channels` of [row, channel, correlation] with an unpolarised sky in Jy/pixel."""
    nodes = Nodes(baselines.uvw[:, :2], baselines.per_metre, _reach(grid))
    planes = nodes.spread(gridder.to_visibilities(nodes.uv, image, grid))
    planes[:, ~baselines.known] = 0.0
    _fill(model, planes, baselines.delay, baselines.per_metre, channels, parallel)


@compiled
def _fill(
    model: np.ndarray, planes: np.ndarray, delay: np.ndarray, per_metre: np.ndarray,
    channels: np.ndarray, parallel: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(model)):
        real, imaginary = planes[0, row], planes[1, row]
        turn(real, imaginary, delay[row], per_metre)
        for hand in range(len(parallel)):
            share = 1.0 if parallel[hand] else 0.0
            for k in range(len(channels)):
                model[row, np.uint32(channels[k]), hand] = complex(
                    share * real[k], share * imaginary[k]
                )


@inlined
def _cell(
    data: np.ndarray, flags: np.ndarray, weights: np.ndarray, row: int, channel: int, hand: int
) -> tuple[float, float, float, float]:
    """w, the two parts of d, and w |d|^2; w is 0 if the cell cannot be used."""
    i, j, k = np.uint64(row), np.uint64(channel), np.uint64(hand)
    w = np.float64(weights[i, j if weights.shape[1] > 1 else np.uint64(0), k])
    real, imaginary = np.float64(data[i, j, k].real), np.float64(data[i, j, k].imag)
    power = w * (real * real + imaginary * imaginary)
    return w if w > 0 and power < math.inf and not flags[i, j, k] else 0.0, real, imaginary, power


@compiled
def _power(
    known: np.ndarray, data: np.ndarray, flags: np.ndarray, weights: np.ndarray,
    channels: np.ndarray, hands: np.ndarray,
) -> float:  # fmt: skip
    total = 0.0
    for row in np.flatnonzero(known):
        own = 0.0
        for hand in hands:
            for channel in channels:
                w, _, _, power = _cell(data, flags, weights, row, channel, hand)
                own += power if w else 0.0
        total += own
    return total


@compiled
def _combine(
    planes: np.ndarray, uvw: np.ndarray, delay: np.ndarray, per_metre: np.ndarray,
    known: np.ndarray, data: np.ndarray, flags: np.ndarray, weights: np.ndarray,
    channels: np.ndarray, hands: np.ndarray,
) -> tuple[int, float, float, float]:  # fmt: skip
    nvis, power, log_weights, depth = 0, 0.0, 0.0, 0.0
    for row in range(len(data)):
        real, imaginary, total = planes[0, row], planes[1, row], planes[2, row]
        real[:], imaginary[:], total[:] = 0.0, 0.0, 0.0
        if not known[row]:
            continue
        # Summing each row apart keeps the rounding of the totals small.
        row_power, row_logs, row_depth, product = 0.0, 0.0, 0.0, 1.0
        for hand in hands:
            for k in range(len(channels)):
                w, a, b, own = _cell(data, flags, weights, row, channels[k], hand)
                if w:
                    real[k], imaginary[k] = real[k] + w * a, imaginary[k] + w * b
                    total[k], row_depth = total[k] + w, row_depth + w * per_metre[k] ** 2
                    nvis, row_power, product = nvis + 1, row_power + own, product * w
                    if not 1e-250 < product < 1e250:
                        row_logs, product = row_logs + math.log(product), 1.0
        turn(real, imaginary, -delay[row], per_metre)
        power, depth = power + row_power, depth + row_depth * uvw[row, 2] ** 2
        log_weights += row_logs + math.log(product)
    return nvis, power, log_weights, depth
