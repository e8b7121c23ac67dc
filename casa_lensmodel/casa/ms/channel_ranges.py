"""The channel ranges of an `spw` selection, kept within their windows.

CASA takes a channel number beyond a window as that window's last channel. It takes a frequency
range that misses a window, or one in a window that runs downwards with positive widths, as all of
its channels. Each silently selects data that were not asked for.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_UNIT = r"[kmgt]?hz"
_RANGE = re.compile(
    rf"(?P<low>{_NUMBER})(?P<low_unit>{_UNIT})?(?:~(?P<high>{_NUMBER})(?P<high_unit>{_UNIT})?)?"
    rf"(?:\^(?P<step>{_NUMBER})(?P<step_unit>{_UNIT})?)?"
)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}  # in any case, as for CASA


@dataclass(frozen=True)
class SpectralWindow:
    """The centres and the signed widths of a window's channels, in Hz."""

    frequencies: np.ndarray
    widths: np.ndarray

    @property
    def edges(self) -> tuple[float, float]:
        """The lowest and the highest frequency that the channels cover, in Hz."""
        half = np.abs(self.widths) / 2
        return float((self.frequencies - half).min()), float((self.frequencies + half).max())

    @property
    def widths_follow_order(self) -> bool:
        """Whether the widths' sign is the way the channels run, as CASA assumes."""
        return (self.frequencies[-1] - self.frequencies[0]) * self.widths[0] >= 0

    def __str__(self) -> str:
        low, high = self.edges
        return f"channels 0~{len(self.frequencies) - 1}, at {low / 1e9:.9g}~{high / 1e9:.9g}GHz"


@dataclass(frozen=True)
class _Range:
    """One range as it was written, with its ends in Hz or in channels."""

    text: str
    low: float
    high: float
    in_hertz: bool
    step: float
    step_in_hertz: bool

    @classmethod
    def parse(cls, text: str) -> _Range | None:
        """Return the range that `text` spells, or None for what only CASA can judge."""
        match = _RANGE.fullmatch("".join(text.lower().split()))
        if not match:
            return None
        unit = match["high_unit"] or match["low_unit"]
        low = float(match["low"]) * _HERTZ.get(match["low_unit"] or unit, 1.0)
        high = float(match["high"]) * _HERTZ.get(unit, 1.0) if match["high"] else low
        step = float(match["step"] or 1) * _HERTZ.get(match["step_unit"], 1.0)
        if low > high:
            return None
        return cls(text.strip(), low, high, bool(unit), step, bool(match["step_unit"]))

    def within(self, window: SpectralWindow) -> str:
        """Return the part that lies in the window, in CASA's syntax; "" if there is none."""
        centres = window.frequencies
        if not self.in_hertz:
            return self.text if self.low < len(centres) else ""
        if centres.min() <= self.low and self.high <= centres.max() and window.widths_follow_order:
            return self.text
        slack = 1e-6 * np.abs(window.widths)
        inside = np.flatnonzero((self.low - slack <= centres) & (centres <= self.high + slack))
        if not len(inside) and window.edges[0] <= self.low and self.high <= window.edges[1]:
            inside = np.array([np.abs(centres - (self.low + self.high) / 2).argmin()])
        if not len(inside):
            return ""
        step = self.step / abs(window.widths[0]) if self.step_in_hertz else self.step
        return f"{inside[0]}~{inside[-1]}^{max(round(step), 1)}"

    def overhangs(self, windows: list[SpectralWindow]) -> bool:
        """Return whether the range reaches beyond all of the windows together."""
        if not self.in_hertz:
            return self.high >= max(len(window.frequencies) for window in windows)
        edges = [edge for window in windows for edge in window.edges]
        return self.low < min(edges) * (1 - 1e-9) or self.high > max(edges) * (1 + 1e-9)


def within_windows(
    spw: str, windows_named: Callable[[str], Mapping[int, SpectralWindow]]
) -> tuple[str, list[Notice]]:
    """Return an expression that CASA reads as `spw` was meant, and warnings of ranges that are cut.

    `windows_named` gives the windows of the text before a colon. A window that none of its ranges
    touches is left out, and a range that touches none of its windows is refused.
    """
    items: list[str] = []
    notices: list[Notice] = []
    for item in spw.split(","):
        names, _, channels = item.partition(":")
        parsed = [_Range.parse(text) for text in channels.split(";")]
        ranges = [span for span in parsed if span]
        windows = windows_named(names) if len(ranges) == len(parsed) else {}
        if not windows:  # Only CASA can judge this item.
            items.append(item)
            continue
        notices += _check(spw, ranges, windows)
        for number, window in windows.items():
            overlaps = [span.within(window) for span in ranges]
            parts = [overlap for overlap in overlaps if overlap]
            if parts:
                items.append(f"{number}:{';'.join(parts)}")
    return ",".join(items), notices


def _check(spw: str, ranges: list[_Range], windows: Mapping[int, SpectralWindow]) -> list[Notice]:
    """Refuse a range that touches no window, and return a warning for any that overhangs."""
    extents = "; ".join(f"window {number} has {window}" for number, window in windows.items())
    notices = []
    for span in ranges:
        if not any(span.within(window) for window in windows.values()):
            raise InputError(
                f"in spw={spw!r}, the range {span.text} is empty: {extents}. Give a range within "
                "those."
            )
        if span.overhangs(list(windows.values())):
            message = (
                f"In spw={spw!r}, the range {span.text} reaches beyond the data: {extents}. Only "
                "the channels that exist are used; check that the range is meant for this set."
            )
            notices.append(Notice("channels_beyond_window", message))
    return notices
