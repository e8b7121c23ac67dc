"""Conversion between correlations and Stokes I samples, at a chosen phase centre.

The data go from `Correlations` to `Spectra` to a `Chunk`, which is ready to be gridded. A model
goes the other way, by `put_model`. A hand is one correlation, such as RR or XX, and a cell is one
hand of one channel. In the formulae, d is a visibility and w its weight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.imaging.cells import flat, usable_weights
from casa_lensmodel.imaging.compress import Chunk, Sums
from casa_lensmodel.imaging.frequency_nodes import Nodes
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.noise.channel_noise import INDEPENDENT, Inflation
from casa_lensmodel.imaging.settings import TRANSFORMS
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.phases import turn


@dataclass(frozen=True)
class Baselines:
    """The geometry of rows of channels, rotated to a new phase centre."""

    uvw: np.ndarray  # [row, 3] in metres, about the new centre; zero where not `known`
    delay: np.ndarray  # the extra path of each row to the new centre, in metres
    per_metre: np.ndarray  # the wavelengths in a metre, for each channel
    known: np.ndarray  # whether a row's coordinates are finite
    shares: np.ndarray | None = None  # the multiple of the sky's flux in each [row or 1, channel]
    gains: np.ndarray | None = None  # each row's gain, which is in the data but not in the model

    @classmethod
    def rotated(cls, uvw: np.ndarray, frequencies: np.ndarray, rotation: np.ndarray) -> Baselines:
        """Return the baselines `uvw` (metres) at `frequencies` (Hz), after a 3 x 3 `rotation`."""
        known = np.isfinite(uvw).all(axis=1)
        uvw = np.where(known[:, None], uvw, 0.0)
        rotated = uvw @ rotation.T
        return cls(rotated, rotated[:, 2] - uvw[:, 2], frequencies / LIGHT_SPEED, known)

    def of_channels(self, picks: np.ndarray) -> Baselines:
        """Return the same rows with only the channels `picks`."""
        shares = None if self.shares is None else self.shares[:, picks]
        return replace(self, per_metre=self.per_metre[picks], shares=shares)


@dataclass(frozen=True)
class Correlations:
    """A block of visibilities, with their flags and weights.

    Arrays are [row, channel, correlation]; the weights may have one channel for all. Only the
    `hands` of the `channels` count. The weights are the set's, divided by `inflation.factor`.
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
        """Return the data, the flags, the weights and the selection, flat for compiled code.

        The first three are [row, cell], with the data as pairs of real numbers. The selection is
        [cell], and tells which cells belong to the `hands`.
        """
        nchannels, ncorrelations = self.data.shape[1:]
        cubes = (self.data, self.flags, self.weights)
        data, flags, weights = (flat(cube, self.channels, nchannels) for cube in cubes)
        selected = np.tile(np.isin(np.arange(ncorrelations), self.hands), len(self.channels))
        return data.view(np.float32), flags.view(np.uint8), weights, selected.view(np.uint8)

    def stokes_i(self) -> Spectra:
        """Return Stokes I at the new phase centre, as the weighted sum of the usable hands."""
        baselines = self.baselines
        planes = np.empty((3, len(self.data), len(self.channels)))
        nvis, power, log_weights, depth = _sum_hands(
            planes,
            baselines.uvw,
            baselines.delay,
            baselines.per_metre,
            baselines.known,
            self.hands,
            *self._cells(),
        )
        sums = Sums(nvis, power, log_weights, depth)
        # A factor g in the model multiplies w d by the conjugate of g, and w by |g|^2.
        if baselines.shares is not None:
            planes *= baselines.shares
            planes[2] *= baselines.shares
        if baselines.gains is not None:
            calibrated = (planes[0] + 1j * planes[1]) * baselines.gains.conj()[:, None]
            planes[0] = calibrated.real
            planes[1] = calibrated.imag
            planes[2] *= np.abs(baselines.gains[:, None]) ** 2
        if self.inflation != INDEPENDENT:
            sums = replace(
                sums,
                redundant=sums.nvis * (1 - 1 / self.inflation.redundancy),
                withheld_weight=float(planes[2].sum()) * (self.inflation.factor - 1),
            )
        return Spectra(baselines.uvw[:, :2], baselines.per_metre, planes, sums)

    def subtract(self, model: np.ndarray) -> float:
        """Subtract `model` from the data in place, and return the chi2 of the residuals (eq. 4).

        The phase of the gains is taken out of them, but not the amplitude, so the weights hold.
        """
        gains = self.baselines.gains
        if gains is not None:
            amplitudes = np.abs(gains)[:, None, None]
            self.data[:] = self.data * (amplitudes / gains[:, None, None]) - amplitudes * model
        else:
            np.subtract(self.data, model, out=self.data)
        return _weighted_power(self.baselines.known, *self._cells())


@dataclass(frozen=True)
class Spectra:
    """Stokes I for rows of channels."""

    metres: np.ndarray  # the (u, v) of each row, [row, 2]
    per_metre: np.ndarray  # the wavelengths in a metre, for each channel
    planes: np.ndarray  # [(real part of w d, its imaginary part, w), row, channel]
    sums: Sums

    def for_grid(self, grid: Grid, tapered: bool = False) -> Chunk:
        """Return as few samples as give the same dirty image and beam on `grid`.

        If `tapered`, the long baselines are weighted down to suit the cell, and those beyond the
        Nyquist limit of half a turn a pixel are dropped.
        """
        metres = self.metres
        planes = self.planes
        cell = grid.cell_arcsec * ARCSEC
        lengths = np.hypot(*metres.T) * cell  # times `per_metre`, these are turns a pixel
        used = planes[2].any(axis=1)
        if tapered:
            used &= lengths * self.per_metre.min() < 0.5
        # This copies the planes, which the taper must not change in place.
        if tapered or not used.all():
            metres = metres[used]
            planes = planes.compress(used, axis=1)
        if tapered:
            turns_squared = np.outer(lengths[used] ** 2, self.per_metre**2)
            below_nyquist = turns_squared < 0.25
            planes *= np.where(below_nyquist, np.exp(-TRANSFORMS.taper_rate * turns_squared), 0.0)

        longest = np.abs(metres).max(axis=1) * cell
        aliased_rows = longest * self.per_metre.max() > 0.5
        aliased_samples = np.outer(longest[aliased_rows], self.per_metre) > 0.5
        aliased_weight = float(planes[2, aliased_rows][aliased_samples].sum())

        # The nodes must serve the dirty beam too, whose lags reach the grid's whole width.
        reach = np.maximum(_reach(grid), np.multiply(grid.shape, cell))
        nodes = Nodes(metres, self.per_metre, reach)
        values = nodes.gathered(planes)
        uv = nodes.uv
        nonzero = values.any(axis=0)
        if not nonzero.all():
            values = values[:, nonzero]
            uv = uv[nonzero]
        return Chunk(uv, values[0] + 1j * values[1], values[2], self.sums, aliased_weight)


def _reach(grid: Grid) -> np.ndarray:
    """Return how far the pixels lie from the tangent point along each axis, in radians."""
    pixels = np.maximum(np.abs(grid.reference), np.abs(np.subtract(grid.shape, grid.reference)))
    return pixels * grid.cell_arcsec * ARCSEC


def model_planes(
    baselines: Baselines, image: np.ndarray, grid: Grid, gridder: Gridder
) -> np.ndarray:
    """Return the visibilities of the sky `image` (Jy/pixel), phased to the new centre.

    They are in Jy, as [(real, imaginary), row, channel].
    """
    nodes = Nodes(baselines.uvw[:, :2], baselines.per_metre, _reach(grid))
    planes = nodes.spread(gridder.to_visibilities(nodes.uv, image, grid))
    planes[:, ~baselines.known] = 0.0
    return planes


def put_model(
    model: np.ndarray,
    baselines: Baselines,
    channels: np.ndarray,
    parallel: np.ndarray,
    image: np.ndarray,
    grid: Grid,
    gridder: Gridder,
) -> None:
    """Fill the `channels` of `model` with the visibilities of the unpolarised sky `image`.

    `model` is [row, channel, correlation], and `image` is in Jy/pixel. `parallel` tells which
    correlations are parallel hands; the others are set to zero.
    """
    planes = model_planes(baselines, image, grid, gridder)
    if baselines.shares is not None:
        planes *= baselines.shares
    _fill_model(model, planes, baselines.delay, baselines.per_metre, channels, parallel)


@compiled
def _fill_model(
    model: np.ndarray,
    planes: np.ndarray,
    delay: np.ndarray,
    per_metre: np.ndarray,
    channels: np.ndarray,
    parallel: np.ndarray,
) -> None:
    """Rotate `planes` back to the set's phase centre, and copy them to the parallel hands."""
    for row in range(len(model)):
        real = planes[0, row]
        imaginary = planes[1, row]
        turn(real, imaginary, delay[row], per_metre)
        for hand in range(len(parallel)):
            share = 1.0 if parallel[hand] else 0.0
            for k in range(len(channels)):
                model[row, np.uint32(channels[k]), hand] = complex(
                    share * real[k], share * imaginary[k]
                )


@compiled
def _weigh_row(
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    selected: np.ndarray,
    w: np.ndarray,
    powers: np.ndarray,
) -> float:
    """Return the sum of w |d|^2 over one row.

    It fills `w` with the weights and `powers` with w |d|^2, or with 0 where a cell does not count.
    """
    usable_weights(weights, flags, w)
    for k in range(len(w)):
        power = w[k] * (np.float64(data[2 * k]) ** 2 + np.float64(data[2 * k + 1]) ** 2)
        usable = (power < math.inf) & (selected[k] != 0)
        w[k] = w[k] if usable else 0
        powers[k] = power if usable else 0.0
    return powers.sum()


@compiled
def _weighted_power(
    known: np.ndarray,
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    selected: np.ndarray,
) -> float:
    """Return the sum of w |d|^2 over the `known` rows."""
    total = 0.0
    w = np.empty(len(selected), np.float32)
    powers = np.empty(len(selected))
    for row in np.flatnonzero(known):
        total += _weigh_row(data[row], flags[row], weights[row], selected, w, powers)
    return total


@compiled
def _sum_hands(
    planes: np.ndarray,
    uvw: np.ndarray,
    delay: np.ndarray,
    per_metre: np.ndarray,
    known: np.ndarray,
    hands: np.ndarray,
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    selected: np.ndarray,
) -> tuple[int, float, float, float]:
    """Fill the `planes` of `Spectra`, and return the first four fields of `Sums`."""
    nvis = 0
    power = 0.0
    log_weights = 0.0
    depth = 0.0
    w = np.empty(len(selected), np.float32)
    powers = np.empty(len(selected))
    ncorrelations = len(selected) // len(per_metre)
    for row in range(len(data)):
        real = planes[0, row]
        imaginary = planes[1, row]
        total_weights = planes[2, row]
        if not known[row]:
            real[:] = 0.0
            imaginary[:] = 0.0
            total_weights[:] = 0.0
            continue
        # Summing each row apart keeps the rounding of the totals small.
        d = data[row]
        power += _weigh_row(d, flags[row], weights[row], selected, w, powers)
        row_log_weights = 0.0
        row_depth = 0.0
        # Logarithms are slow, so weights are multiplied until their product is extreme.
        product = 1.0
        for k in range(len(per_metre)):
            sum_real = 0.0
            sum_imaginary = 0.0
            sum_weights = 0.0
            channel_product = 1.0
            for hand in range(len(hands)):
                # The index stays unsigned, which spares numba its test for negative ones.
                cell = np.uint64(k * ncorrelations + hands[hand])
                weight = np.float64(w[cell])
                if weight > 0:
                    sum_real += weight * d[cell + cell]
                    sum_imaginary += weight * d[cell + cell + np.uint64(1)]
                    sum_weights += weight
                    channel_product *= weight
                    nvis += 1
            real[k] = sum_real
            imaginary[k] = sum_imaginary
            total_weights[k] = sum_weights
            row_depth += sum_weights * per_metre[k] ** 2
            product *= channel_product
            if product < 1e-70 or product > 1e70:
                row_log_weights += math.log(product)
                product = 1.0
        turn(real, imaginary, -delay[row], per_metre)
        depth += row_depth * uvw[row, 2] ** 2
        log_weights += row_log_weights + math.log(product)
    return nvis, power, log_weights, depth
