"""Between correlations and Stokes I samples, at a chosen phase centre."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..compiling import compiled
from ..units import ARCSEC, LIGHT_SPEED
from .bands import Nodes
from .cells import flat, usable_weights
from .channel_noise import INDEPENDENT, Inflation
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
    shares: np.ndarray | None = None  # of the sky's flux that each [row or 1, channel] sees
    gains: np.ndarray | None = None  # of each row; they are in the data, but not in the model

    @classmethod
    def rotated(cls, uvw: np.ndarray, frequencies: np.ndarray, rotation: np.ndarray) -> Baselines:
        known = np.isfinite(uvw).all(axis=1)
        uvw = np.where(known[:, None], uvw, 0.0)
        turned = uvw @ rotation.T
        return cls(turned, turned[:, 2] - uvw[:, 2], frequencies / LIGHT_SPEED, known)

    def of_channels(self, picks: np.ndarray) -> Baselines:
        shares = None if self.shares is None else self.shares[:, picks]
        return replace(self, per_metre=self.per_metre[picks], shares=shares)


@dataclass(frozen=True)
class Correlations:
    """Arrays are [row, channel, correlation]; the weights may have one channel for all.

    Only the `hands` of the `channels` count. The weights are the set's, over `inflation.factor`.
    """

    baselines: Baselines
    data: np.ndarray
    flags: np.ndarray
    weights: np.ndarray
    channels: np.ndarray
    hands: np.ndarray
    inflation: Inflation = INDEPENDENT

    def with_inflation(self, inflation: Inflation) -> Correlations:
        """Return the same cells, with weights that allow for another noise inflation."""
        if inflation == self.inflation:
            return self
        weights = self.weights * np.float32(self.inflation.factor / inflation.factor)
        return replace(self, weights=weights, inflation=inflation)

    def _cells(self) -> tuple[np.ndarray, ...]:
        """The data as pairs of real numbers, the flags, the weights, and which cells count."""
        nchannels, ncorrelations = self.data.shape[1:]
        cubes = (self.data, self.flags, self.weights)
        data, flags, weights = (flat(cube, self.channels, nchannels) for cube in cubes)
        counts = np.tile(np.isin(np.arange(ncorrelations), self.hands), len(self.channels))
        return data.view(np.float32), flags.view(np.uint8), weights, counts.view(np.uint8)

    def stokes_i(self) -> Spectra:
        """Add up the usable hands."""
        b, planes = self.baselines, np.empty((3, len(self.data), len(self.channels)))
        sums = Sums(
            *_combine(planes, b.uvw, b.delay, b.per_metre, b.known, self.hands, *self._cells())
        )
        if b.shares is not None:
            planes *= b.shares
            planes[2] *= b.shares
        if b.gains is not None:
            turned = (planes[0] + 1j * planes[1]) * b.gains.conj()[:, None]
            planes[0], planes[1] = turned.real, turned.imag
            planes[2] *= np.abs(b.gains[:, None]) ** 2
        if self.inflation != INDEPENDENT:
            sums = replace(
                sums,
                redundant=sums.nvis * (1 - 1 / self.inflation.redundancy),
                withheld_weight=float(planes[2].sum()) * (self.inflation.factor - 1),
            )
        return Spectra(b.uvw[:, :2], b.per_metre, planes, sums)

    def subtract(self, model: np.ndarray) -> float:
        """Turn the data into residuals, and return chi2.

        The phase of the gains is taken out of them, but not the amplitude, so the weights hold.
        """
        if (gains := self.baselines.gains) is not None:
            sizes = np.abs(gains)[:, None, None]
            self.data[:] = self.data * (sizes / gains[:, None, None]) - sizes * model
        else:
            np.subtract(self.data, model, out=self.data)
        return _power(self.baselines.known, *self._cells())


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


def model_planes(
    baselines: Baselines, image: np.ndarray, grid: Grid, gridder: Gridder
) -> np.ndarray:
    """Of a sky in Jy/pixel, about the new centre, as [(real, imaginary), row, channel]."""
    nodes = Nodes(baselines.uvw[:, :2], baselines.per_metre, _reach(grid))
    planes = nodes.spread(gridder.to_visibilities(nodes.uv, image, grid))
    planes[:, ~baselines.known] = 0.0
    return planes


def put_model(
    model: np.ndarray, baselines: Baselines, channels: np.ndarray, parallel: np.ndarray,
    image: np.ndarray, grid: Grid, gridder: Gridder,
) -> None:  # fmt: skip
    """Fill the `channels` of [row, channel, correlation] with that sky, unpolarised."""
    planes = model_planes(baselines, image, grid, gridder)
    if baselines.shares is not None:
        planes *= baselines.shares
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


@compiled
def _weigh(
    data: np.ndarray, flags: np.ndarray, weights: np.ndarray, counts: np.ndarray, w: np.ndarray,
    powers: np.ndarray,
) -> float:  # fmt: skip
    """Fill `w` with one row's weights, or 0 where a cell does not count. Returns sum w |d|^2."""
    usable_weights(weights, flags, w)
    for k in range(len(w)):
        power = w[k] * (np.float64(data[2 * k]) ** 2 + np.float64(data[2 * k + 1]) ** 2)
        good = (power < math.inf) & (counts[k] != 0)
        w[k], powers[k] = w[k] if good else 0, power if good else 0.0
    return powers.sum()


@compiled
def _power(
    known: np.ndarray, data: np.ndarray, flags: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> float:
    total, w, powers = 0.0, np.empty(len(counts), np.float32), np.empty(len(counts))
    for row in np.flatnonzero(known):
        total += _weigh(data[row], flags[row], weights[row], counts, w, powers)
    return total


@compiled
def _combine(
    planes: np.ndarray, uvw: np.ndarray, delay: np.ndarray, per_metre: np.ndarray,
    known: np.ndarray, hands: np.ndarray, data: np.ndarray, flags: np.ndarray, weights: np.ndarray,
    counts: np.ndarray,
) -> tuple[int, float, float, float]:  # fmt: skip
    nvis, power, log_weights, depth = 0, 0.0, 0.0, 0.0
    w, powers = np.empty(len(counts), np.float32), np.empty(len(counts))
    step = len(counts) // len(per_metre)
    for row in range(len(data)):
        real, imaginary, total, d = planes[0, row], planes[1, row], planes[2, row], data[row]
        if not known[row]:
            real[:], imaginary[:], total[:] = 0.0, 0.0, 0.0
            continue
        # Summing each row apart keeps the rounding of the totals small.
        power += _weigh(d, flags[row], weights[row], counts, w, powers)
        row_logs, row_depth, product = 0.0, 0.0, 1.0
        for k in range(len(per_metre)):
            a, b, c, own = 0.0, 0.0, 0.0, 1.0
            for place in range(len(hands)):
                at = np.uint64(k * step + hands[place])
                weight = np.float64(w[at])
                if weight > 0:
                    a, b = a + weight * d[at + at], b + weight * d[at + at + np.uint64(1)]
                    c, own, nvis = c + weight, own * weight, nvis + 1
            real[k], imaginary[k], total[k] = a, b, c
            row_depth, product = row_depth + c * per_metre[k] ** 2, product * own
            if product < 1e-70 or product > 1e70:
                row_logs, product = row_logs + math.log(product), 1.0
        turn(real, imaginary, -delay[row], per_metre)
        depth += row_depth * uvw[row, 2] ** 2
        log_weights += row_logs + math.log(product)
    return nvis, power, log_weights, depth
