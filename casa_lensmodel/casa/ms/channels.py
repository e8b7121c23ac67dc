"""The channels of a cube, as `tclean`'s parameters define them.

Each sample goes whole to the channel that holds its frequency in the cube's frame. Interpolating,
as `tclean` does by default, would correlate the noise of neighbouring channels.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import LIGHT_SPEED, to_number
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.startup import tools

_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
_MOST_CHANNELS = 20_000
_DOPPLER_SECONDS = 900.0  # between the times at which it is computed

Doppler = tuple[np.ndarray, np.ndarray]  # times, and the cube's frequency over the set's at each


def _frame(ms: MeasurementSet, description: int) -> str:
    spw = ms.cells("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID")[description]
    code = ms.cells("SPECTRAL_WINDOW", "MEAS_FREQ_REF")[spw]
    return _FRAMES[code] if 0 <= code < len(_FRAMES) else "REST"


def _doppler(ms: MeasurementSet, field: int, own: str, wanted: str) -> Doppler:
    if own == wanted:
        return np.zeros(1), np.ones(1)
    if "REST" in (own, wanted):
        raise InputError(
            f"the frequencies of {ms.path.name} are in the frame {own}, which cannot be converted "
            f"to {wanted}; use outframe='{own}'."
        )
    measures, centre = tools().measures(), ms.fields[field]
    if ms.telescope.upper() in [name.upper() for name in measures.obslist()]:
        measures.doframe(measures.observatory(ms.telescope))
    else:
        place = np.mean(ms.cells("ANTENNA", "POSITION"), axis=0)
        measures.doframe(measures.position("ITRF", *(f"{each}m" for each in place)))
    measures.doframe(
        measures.direction(centre.frame, f"{centre.longitude}rad", f"{centre.latitude}rad")
    )
    slots = np.unique(ms.scalars("TIME", ms.rows) // _DOPPLER_SECONDS)
    times, factors = _DOPPLER_SECONDS * np.union1d(slots, slots + 1), []
    for time in times:
        measures.doframe(measures.epoch("UTC", f"{time}s"))
        factors.append(
            measures.measure(measures.frequency(own, "1GHz"), wanted)["m0"]["value"] / 1e9
        )
    return times, np.array(factors)


def _rest_hz(ms: MeasurementSet) -> float:
    """That of the first selected field and window in the SOURCE table; 0 if there is none.

    Other rows, such as those of calibrators, often have no line, and their cells are undefined.
    """
    description, field = next(iter(ms.selected_rows))
    spw = ms.cells("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID")[description]
    if not (ms.subtable("SOURCE") / "table.dat").is_file():
        return 0.0
    with open_table(ms.subtable("FIELD")) as table:
        source = table.getcell("SOURCE_ID", field)
    with open_table(ms.subtable("SOURCE")) as table:
        if "REST_FREQUENCY" not in table.colnames() or not table.nrows():
            return 0.0
        sources, windows = table.getcol("SOURCE_ID"), table.getcol("SPECTRAL_WINDOW_ID")
        for window in (spw, -1):  # a row for this window comes before one for any
            for row in np.flatnonzero((sources == source) & (windows == window)).tolist():
                if table.iscelldefined("REST_FREQUENCY", row):
                    lines = np.ravel(table.getcell("REST_FREQUENCY", row))
                    if len(known := lines[np.isfinite(lines) & (lines > 0)]):
                        return float(known[0])
    return 0.0


def _whole(value: Any) -> Any:
    return int(value) if re.fullmatch(r"\s*[-+]?\d+\s*", str(value)) else value


def _hertz(value: Any, name: str, rest_hz: float, zero_hz: float) -> float:
    """A frequency; or a radio velocity, of which 0 is at `zero_hz`."""
    if "/" not in str(value):
        if isinstance(value, float) or (
            not str(value).rstrip()[-1:].isalpha() and isinstance(value, str)
        ):
            raise InputError(
                f"{name} is {value!r}; give whole channels, or a unit: '1MHz', '5km/s'."
            )
        return to_number(value, name, "Hz")
    if not rest_hz:
        raise InputError(f"{name} is a velocity, and the set has no rest frequency; give restfreq.")
    return zero_hz - rest_hz * to_number(value, name, "m/s") / LIGHT_SPEED


@dataclass(frozen=True)
class CubeRequest:
    """`tclean`'s parameters of a cube. `start` and `width` are channels, or text with a unit."""

    start: int | float | str = ""
    width: int | float | str = ""
    nchan: int = -1  # -1 for all
    rest_hz: float | None = None  # None for that of the set
    frame: str = "LSRK"


@dataclass(frozen=True)
class Channels:
    """`first_hz` is the centre of channel 0, and `step_hz` may be negative."""

    first_hz: float
    step_hz: float
    count: int
    frame: str
    rest_hz: float
    dopplers: Mapping[tuple[Path, int, int], Doppler]  # by set, description and field

    @classmethod
    def of(cls, request: CubeRequest, sets: Sequence[MeasurementSet]) -> Channels:
        """Return the channels that a request means for these sets."""
        frame, dopplers, known = request.frame, {}, dict[tuple[Path, int, str], Doppler]()
        for ms in sets:
            for description, field in ms.selected_rows:
                if (key := (ms.path, field, _frame(ms, description))) not in known:
                    known[key] = _doppler(ms, field, key[2], frame)
                dopplers[ms.path, description, field] = known[key]
        first, (description, field) = sets[0], min(sets[0].selected_rows)
        window, start, width = (
            first.windows[description],
            *map(_whole, (request.start, request.width)),
        )
        factor = np.interp(
            first.scalars("TIME", first.rows).min(), *dopplers[first.path, description, field]
        )
        native = factor * (
            np.diff(window.frequencies).mean() if window.shape[0] > 1 else window.widths[0]
        )
        rest = request.rest_hz or _rest_hz(first)
        step = (
            native * (width or 1)
            if isinstance(width or 1, int)
            else _hertz(width, "width", rest, 0.0)
        )
        if not step:
            raise InputError(f"width is {width!r}; give one that is not 0.")
        spans = [
            np.mean(dopplers[ms.path, k, f][1]) * ms.windows[k].frequencies[ms.windows[k].channels]
            for ms in sets for k, f in ms.selected_rows
        ]  # fmt: skip
        spans[list(first.selected_rows).index((description, field))] = (
            factor * window.frequencies[window.channels]
        )
        near, far = sorted((min(map(min, spans)), max(map(max, spans))), reverse=bool(step < 0))
        if isinstance(start, int):
            if not 0 <= start < window.shape[0]:
                raise InputError(
                    f"start is {start}, and the first window has {window.shape[0]} channels."
                )
            near = factor * window.frequencies[start]
        centre = near + (step - math.copysign(native, step)) / 2
        centre = (
            centre if isinstance(start, int) or not start else _hertz(start, "start", rest, rest)
        )
        count = request.nchan if request.nchan > 0 else math.floor((far - centre) / step + 0.5) + 1
        if not 0 < count <= _MOST_CHANNELS:
            raise InputError(
                f"the cube would have {count} channels, and the limit is 1 to {_MOST_CHANNELS}; "
                "check start, width and nchan, and select the line's windows with spw."
            )
        channels = cls(float(centre), float(step), count, frame, rest, dopplers)
        return replace(channels, rest_hz=rest or float(channels.frequencies.mean()))

    @property
    def frequencies(self) -> np.ndarray:
        return self.first_hz + self.step_hz * np.arange(self.count)

    @property
    def velocities(self) -> np.ndarray:
        """By the radio convention, in km/s."""
        return (1 - self.frequencies / self.rest_hz) * LIGHT_SPEED / 1e3

    def _numbers(self, hertz: np.ndarray) -> np.ndarray:
        numbers = np.floor((hertz - self.first_hz) / self.step_hz + 0.5)
        return np.where((numbers >= 0) & (numbers < self.count), numbers, -1).astype(np.int32)

    def numbers(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """The cube's channel for each [row, selected channel]; -1 for none."""
        window, doppler = (
            ms.windows[block.description],
            self.dopplers[ms.path, block.description, block.field],
        )
        factors = np.interp(block.table.getcol("TIME"), *doppler)
        return self._numbers(np.outer(factors, window.frequencies[window.channels]))

    def numbers_in_time(self, ms: MeasurementSet, description: int) -> np.ndarray:
        """The cube's channel for each [time, selected channel], at times all through the set."""
        window = ms.windows[description]
        factors = [self.dopplers[ms.path, k, f][1] for k, f in ms.selected_rows if k == description]
        return self._numbers(np.outer(np.concatenate(factors), window.frequencies[window.channels]))

    def narrowed(self, ms: MeasurementSet) -> MeasurementSet:
        """With only the channels that fall in the cube."""
        kept: dict[int, np.ndarray] = {}
        for description, field in ms.selected_rows:
            window, factors = ms.windows[description], self.dopplers[ms.path, description, field][1]
            inside = (
                self._numbers(np.outer(factors, window.frequencies[window.channels])) >= 0
            ).any(0)
            kept[description] = np.union1d(
                kept.get(description, window.channels[:0]), window.channels[inside]
            )
            if inside.any() and (
                coarsest := window.widths[window.channels[inside]].max()
            ) > 1.01 * abs(self.step_hz):
                raise InputError(
                    f"the cube's channels are {abs(self.step_hz):.6g} Hz wide, but some in "
                    f"{ms.path.name} are {coarsest:.6g} Hz; raise width, or leave those out "
                    "with spw."
                )
        if not (keys := [key for key in ms.selected_rows if len(kept[key[0]])]):
            low, high = np.sort(self.frequencies[[0, -1]]) / 1e9
            raise InputError(
                f"no selected channel of {ms.path.name} lies in the cube, from {low:.7g} to "
                f"{high:.7g} GHz; check start, restfreq and spw."
            )
        return ms.narrowed(keys, {k: channels for k, channels in kept.items() if len(channels)})
