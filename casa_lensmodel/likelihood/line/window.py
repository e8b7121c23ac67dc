"""Which channels of a spectrum hold the line, and the continuum under it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.likelihood.line.settings import WINDOW


@dataclass(frozen=True)
class LineRequest:
    """What the user says of the line."""

    continuum: bool | None = None  # whether to fit one; None to do so if one is detected
    velocities: tuple[float, float] | None = None  # the line's range, in km/s; None to find it


@dataclass(frozen=True, eq=False)
class LineWindow:
    """The channels of the line, and those from which a continuum is fitted."""

    in_line: np.ndarray  # [channel]; it includes any that have no data
    is_free: np.ndarray  # [channel]; all false if no continuum is fitted
    has_line: bool = True  # False if none was found, and `in_line` is then every channel
    notices: tuple[Notice, ...] = ()

    @property
    def has_continuum(self) -> bool:
        return bool(self.is_free.any())


def baseline_weights(
    velocities: np.ndarray, values: np.ndarray, sigmas: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Return the matrix [2, channel] that gives a continuum's level and its slope in velocity.

    The level is that at the velocity 0. The slope has the prior of a spectral index.
    """
    precisions = np.where(is_free, sigmas, np.inf) ** -2.0
    level = precisions @ np.where(is_free, values, 0.0) / precisions.sum()
    slope_sigma = (
        math.hypot(level, precisions.sum() ** -0.5) * WINDOW.index_sigma * 1e3 / LIGHT_SPEED
    )
    design = np.array([np.ones(len(values)), velocities * slope_sigma])
    matrix = design * precisions @ design.T + np.diag([0.0, 1.0])
    return np.linalg.solve(matrix, design * precisions) * [[1.0], [slope_sigma]]


def find_window(
    velocities: np.ndarray, values: np.ndarray, sigmas: np.ndarray, request: LineRequest
) -> LineWindow:
    """Return the window of a spectrum, whose `values` are NaN where there are no data.

    The `sigmas` must allow for any noise that neighbouring channels share.
    """
    spectrum = _Spectrum(velocities, values, sigmas)
    has_data = spectrum.has_data
    none = np.zeros(len(values), bool)
    if request.velocities:
        low, high = request.velocities
        in_line = (velocities >= low) & (velocities <= high)
        if not (in_line & has_data).any():
            raise InputError(
                f"no channel with data lies in linerange; the cube runs from "
                f"{velocities.min():.5g} to {velocities.max():.5g} km/s."
            )
    else:
        in_line = spectrum.line_over(spectrum.core(has_level=True), has_level=True)
    is_free = spectrum.without_other_lines(has_data & ~in_line)
    least = 1 if request.velocities else min(WINDOW.least_free_channels, has_data.sum())
    is_measurable = is_free.sum() >= least
    if request.continuum and not is_measurable:
        raise InputError(
            "too few channels are free of the line to measure a continuum; widen the cube, give "
            "linerange, or use continuum=False."
        )
    has_continuum = request.continuum
    if has_continuum is None:
        has_continuum = is_measurable and spectrum.snr(values, is_free) > WINDOW.continuum_sigma
    if not (has_continuum or request.velocities):
        in_line = spectrum.line_over(spectrum.core(has_level=False), has_level=False)
    window = LineWindow(in_line, is_free if has_continuum else none)
    if not in_line.any():
        return replace(window, in_line=~none, has_line=False)
    notices = []
    if not (request.velocities or has_continuum) and spectrum.is_cut(in_line):
        message = (
            "The emission reaches an end of the cube. So the line may be cut off, and any "
            "continuum counts as part of it. Widen the cube, or give its velocities as linerange."
        )
        notices.append(Notice("line_at_edge", message))
    if further := spectrum.core_beyond(window):
        message = (
            f"There is more emission or absorption near {velocities[further].mean():.0f} km/s. It "
            f"is not part of the line, which is taken to run from {velocities[in_line].min():.0f} "
            f"to {velocities[in_line].max():.0f} km/s. If it should be, give linerange."
        )
        notices.append(Notice("further_line", message))
    return replace(window, notices=tuple(notices))


class _Spectrum:
    """A noisy spectrum, in which a line is sought above a level, or above zero."""

    def __init__(self, velocities: np.ndarray, values: np.ndarray, sigmas: np.ndarray) -> None:
        self.has_data = np.isfinite(values)
        self._velocities = velocities - velocities.mean()
        self._values = np.nan_to_num(values)
        self._sigmas = np.where(self.has_data, sigmas, np.inf)
        self._precisions = self._sigmas**-2.0

    def snr(self, values: np.ndarray, chosen: np.ndarray | slice) -> float:
        """Return the weighted mean of some channels over its error, or 0 if they have no data."""
        precisions = self._precisions[chosen]
        return float(precisions @ np.nan_to_num(values[chosen]) / (precisions.sum() ** 0.5 or 1.0))

    def _less_continuum(self, is_free: np.ndarray) -> np.ndarray:
        weights = baseline_weights(self._velocities, self._values, self._sigmas, is_free)
        level, slope = weights @ self._values
        return self._values - level - slope * self._velocities

    def core(self, *, has_level: bool) -> slice | None:
        """Return the run of channels that stands out most, or None if none is significant."""
        count = len(self._values)
        values = self._less_continuum(self.has_data) if has_level else self._values
        sums = np.append(0.0, np.cumsum(self._precisions * values))
        weights = np.append(0.0, np.cumsum(self._precisions))
        best, best_snr = None, WINDOW.line_sigma
        for width in np.unique(np.geomspace(1, count, 60).round().astype(int)):
            variances = weights[width:] - weights[:-width]
            if has_level:  # The level is the mean of all the channels, the line's among them.
                variances = variances * (1 - variances / weights[-1])
            is_usable = variances > 1e-9 * weights[-1]
            snrs = (
                np.abs(sums[width:] - sums[:-width]) / np.where(is_usable, variances, np.inf) ** 0.5
            )
            first = int(snrs.argmax())
            if snrs[first] > best_snr:
                best, best_snr = slice(first, first + width), snrs[first]
        if has_level and best and (best.start == 0) != (best.stop == count):
            # A run at one end stands out just as much as all the other channels do.
            rest = slice(best.stop, count) if best.start == 0 else slice(0, best.start)
            return best if self.snr(values, best) > 0 else rest
        return best

    def core_beyond(self, window: LineWindow) -> slice | None:
        """Return the `core` of what is left without a window's line and continuum."""
        values = self._less_continuum(window.is_free) if window.has_continuum else self._values
        values = np.where(self.has_data & ~window.in_line, values, np.nan)
        if np.isnan(values).all():
            return None
        return _Spectrum(self._velocities, values, self._sigmas).core(has_level=False)

    def line_over(self, core: slice | None, *, has_level: bool) -> np.ndarray:
        """Return which channels hold the line: its `core`, and its wings down to the noise."""
        count = len(self._values)
        in_line = np.zeros(count, bool)
        if core is None:
            return in_line
        first, stop = core.start, core.stop
        reach = math.ceil((stop - first) / 8)
        while True:
            in_line[first:stop] = True
            is_free = self.has_data & ~in_line
            if not is_free.any():
                return in_line
            values = self._less_continuum(is_free) if has_level else self._values
            values = values * np.sign(self.snr(values, core))
            before = slice(max(first - reach, 0), first)
            after = slice(stop, min(stop + reach, count))
            is_lit = [self.snr(values, wing) > WINDOW.wing_sigma for wing in (before, after)]
            if not any(is_lit):
                # The last of a wing is below the noise.
                in_line[before.start : after.stop] = True
                return in_line
            first = before.start if is_lit[0] else first
            stop = after.stop if is_lit[1] else stop

    def without_other_lines(self, is_free: np.ndarray) -> np.ndarray:
        """Return those of the free channels that agree with one continuum."""
        is_free = is_free.copy()
        while is_free.sum() > 1:
            deviations = np.abs(self._less_continuum(is_free)) / self._sigmas * is_free
            if deviations.max() < WINDOW.outlier_sigma:
                break
            is_free[deviations.argmax()] = False
        return is_free

    def is_cut(self, in_line: np.ndarray) -> bool:
        """Say whether the line is still plainly there in the first or the last channels."""
        usable = np.flatnonzero(self.has_data)
        count = math.ceil(in_line.sum() / 16)
        return any(
            in_line[end].all() and abs(self.snr(self._values, end)) > WINDOW.continuum_sigma
            for end in (usable[:count], usable[-count:])
        )
