"""Which channels of a spectrum hold the line, and the continuum under it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.likelihood.line.profiles import Profile, best_profile
from casa_lensmodel.likelihood.line.settings import WINDOW


@dataclass(frozen=True)
class LineRequest:
    """What the user says of the line."""

    continuum: bool | None = None  # whether to fit one; None to do so if one is detected
    velocities: tuple[float, float] | None = None  # the line's range, in km/s; None to find it

    def channels_in_range(self, velocities: np.ndarray) -> np.ndarray:
        """Return which of a cube's channels lie in the line's range, and refuse if none does."""
        low, high = self.velocities or (-math.inf, math.inf)
        in_range = (velocities >= low) & (velocities <= high)
        if not in_range.any():
            raise InputError(
                f"no channel lies in linerange; the cube runs from {velocities.min():.5g} to "
                f"{velocities.max():.5g} km/s."
            )
        return in_range


@dataclass(frozen=True, eq=False)
class LineWindow:
    """The channels of the line, and those from which a continuum is fitted."""

    in_line: np.ndarray  # [channel]; it includes any that have no data
    in_continuum: np.ndarray  # [channel]; all false if no continuum is fitted
    has_line: bool = True  # False if none was found, and `in_line` is then every channel
    notices: tuple[Notice, ...] = ()

    @property
    def has_continuum(self) -> bool:
        return bool(self.in_continuum.any())


def baseline_weights(
    velocities: np.ndarray, values: np.ndarray, sigmas: np.ndarray, in_continuum: np.ndarray
) -> np.ndarray:
    """Return the matrix [2, channel] that gives a continuum's level and its slope in velocity.

    The level is that at the velocity 0. The slope has the prior of a spectral index.
    """
    precisions = np.where(in_continuum, sigmas, np.inf) ** -2.0
    level = precisions @ np.where(in_continuum, values, 0.0) / precisions.sum()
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
    given = None
    if request.velocities:
        given = request.channels_in_range(velocities)
        if not (given & spectrum.has_data).any():
            raise InputError("every channel in linerange is flagged; check it, and the flags.")
    window = None
    if request.continuum is not False:
        window = _on_continuum(spectrum, given, insists=bool(request.continuum))
    if window is None:
        in_line = spectrum.line_above_zero() if given is None else given
        window = LineWindow(in_line, np.zeros(len(values), bool))
    if not window.in_line.any():
        return replace(window, in_line=np.ones(len(values), bool), has_line=False)
    return replace(window, notices=tuple(_notices(spectrum, velocities, window)))


def _on_continuum(
    spectrum: _Spectrum, given: np.ndarray | None, *, insists: bool
) -> LineWindow | None:
    """Return the window with a continuum, or None if that is neither detected nor insisted on."""
    least_channels = 1
    in_line = given
    if in_line is None:
        if not (insists or spectrum.needs_level()):
            return None
        in_line = spectrum.line_above_level()
        least_channels = WINDOW.least_continuum_channels
    in_continuum = spectrum.without_other_lines(spectrum.has_data & ~in_line)
    if in_continuum.sum() < least_channels:
        if insists:
            raise InputError(
                "too few channels are free of the line to measure a continuum; widen the cube, "
                "give linerange, or use continuum=False."
            )
        return None
    if insists or spectrum.snr(spectrum.values, in_continuum) > WINDOW.continuum_sigma:
        return LineWindow(in_line, in_continuum)
    return None


def _notices(spectrum: _Spectrum, velocities: np.ndarray, window: LineWindow) -> Iterator[Notice]:
    """Yield the reasons why the sum over a window may not be the line's flux."""
    line = spectrum.less_continuum(window.in_continuum)
    inside = velocities[window.in_line]
    usable = np.flatnonzero(spectrum.has_data)
    count = math.ceil(window.in_line.sum() * WINDOW.end_share)
    if any(
        window.in_line[end].all() and abs(spectrum.snr(line, end)) > WINDOW.continuum_sigma
        for end in (usable[:count], usable[-count:])
    ):
        message = (
            "The emission reaches an end of the cube. So the line may be cut off, and a continuum "
            "may count as part of it. Widen the cube, or give its velocities as linerange."
        )
        yield Notice("line_at_edge", message)
    gaps = (window.in_line & ~spectrum.has_data)[usable[0] : usable[-1]]
    if gaps.any():
        message = (
            f"{gaps.sum()} of the line's {len(inside)} channels have no data. The line is "
            "interpolated across them, and its errors do not allow for that. A disc needs no "
            "interpolation."
        )
        yield Notice("line_has_gaps", message)
    beyond = spectrum.precisions * ~window.in_line
    if beyond.any():
        further = best_profile(line, beyond, on_level=False)
        if further.removed > WINDOW.line_sigma**2:
            message = (
                f"There is more emission or absorption near {velocities[further.centre]:.0f} km/s. "
                f"It is not part of the line, which is taken to run from {inside.min():.0f} to "
                f"{inside.max():.0f} km/s. If it should be, give linerange."
            )
            yield Notice("further_line", message)


class _Spectrum:
    """A noisy spectrum, in which a line is sought above a level, or above zero."""

    def __init__(self, velocities: np.ndarray, values: np.ndarray, sigmas: np.ndarray) -> None:
        self.has_data = np.isfinite(values)
        self.values = np.nan_to_num(values)
        self._velocities = velocities - velocities.mean()
        self._sigmas = np.where(self.has_data, sigmas, np.inf)
        self.precisions = self._sigmas**-2.0
        self._level_removed = self.snr(self.values, self.has_data) ** 2
        self._above_zero = best_profile(self.values, self.precisions, on_level=False)

    def snr(self, values: np.ndarray, chosen: np.ndarray | slice) -> float:
        """Return the weighted mean of some channels over its error, or 0 if they have no data."""
        precisions = self.precisions[chosen]
        return float(precisions @ values[chosen] / (precisions.sum() ** 0.5 or 1.0))

    def _baseline(self, in_continuum: np.ndarray) -> np.ndarray:
        return baseline_weights(self._velocities, self.values, self._sigmas, in_continuum)

    def less_continuum(self, in_continuum: np.ndarray) -> np.ndarray:
        """Return the values less the continuum of those channels, if there are any."""
        if not in_continuum.any():
            return self.values
        level, slope = self._baseline(in_continuum) @ self.values
        return self.values - level - slope * self._velocities

    def needs_level(self) -> bool:
        """Say whether a level fits clearly better than a line alone, or as well by itself."""
        with_level = best_profile(self.values, self.precisions, on_level=True).removed
        if with_level - self._above_zero.removed > WINDOW.continuum_sigma**2:
            return True
        return self._above_zero.removed - self._level_removed < WINDOW.line_over_level

    def line_above_zero(self) -> np.ndarray:
        """Return which channels hold a line, if there is no continuum."""
        return self._with_wings(self._above_zero, self._above_zero.removed, on_level=False)

    def line_above_level(self) -> np.ndarray:
        """Return which channels hold a line, if there is a continuum."""
        slope = (self._baseline(self.has_data) @ self.values)[1]
        levelled = self.values - slope * self._velocities
        profile = best_profile(levelled, self.precisions, on_level=True)
        of_line = profile.removed - self.snr(levelled, self.has_data) ** 2
        return self._with_wings(profile, of_line, on_level=True)

    def _with_wings(self, profile: Profile, removed: float, *, on_level: bool) -> np.ndarray:
        """Return the channels of a significant profile, and any beside it that are still lit."""
        count = len(self.values)
        in_line = np.zeros(count, bool)
        if removed < WINDOW.line_sigma**2:
            return in_line
        span = profile.channels(count)
        first, stop = span.start, span.stop
        reach = math.ceil(profile.fwhm * WINDOW.wing_share)
        while True:
            in_line[first:stop] = True
            values = profile.sign * self.less_continuum(self.has_data & ~in_line & on_level)
            before = slice(max(first - reach, 0), first)
            after = slice(stop, min(stop + reach, count))
            is_lit = [self.snr(values, wing) > WINDOW.wing_sigma for wing in (before, after)]
            if not any(is_lit):
                return in_line
            first = before.start if is_lit[0] else first
            stop = after.stop if is_lit[1] else stop

    def without_other_lines(self, in_continuum: np.ndarray) -> np.ndarray:
        """Return those of some channels that agree with one continuum."""
        kept = in_continuum.copy()
        while kept.sum() > 1:
            deviations = np.abs(self.less_continuum(kept)) / self._sigmas * kept
            if deviations.max() < WINDOW.outlier_sigma:
                break
            kept[deviations.argmax()] = False
        return kept
