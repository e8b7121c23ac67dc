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
from casa_lensmodel.casa.ms.settings import CHANNELS
from casa_lensmodel.casa.startup import tools

# The spectral frames, in the order of casacore's codes.
_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")


@dataclass(frozen=True)
class CubeRequest:
    """`tclean`'s parameters of a cube. `start` and `width` are channels, or text with a unit."""

    start: int | float | str = ""
    width: int | float | str = ""
    nchan: int = -1  # -1 for all
    rest_hz: float | None = None  # None for that of the set
    frame: str = "LSRK"


@dataclass(frozen=True)
class Doppler:
    """The ratio of a frequency in the cube's frame to that in a set's frame, through time."""

    times: np.ndarray  # in seconds, as in the column TIME
    factors: np.ndarray  # the ratio at each of those times

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the ratio at any times, by linear interpolation."""
        return np.interp(times, self.times, self.factors)


# The keys are the path of a set, a data description and a field.
Dopplers = Mapping[tuple[Path, int, int], Doppler]


@dataclass(frozen=True)
class Channels:
    """The evenly spaced channels of a cube, and the Doppler factors that lead the data to them."""

    first_hz: float  # the centre of channel 0
    step_hz: float  # negative if the frequency falls from one channel to the next
    count: int
    frame: str
    rest_hz: float
    dopplers: Dopplers

    @classmethod
    def of(cls, request: CubeRequest, sets: Sequence[MeasurementSet]) -> Channels:
        """Return the channels that a request means for these sets.

        If neither the request nor the first set has a rest frequency, the middle of the cube is
        taken for it.
        """
        dopplers = _dopplers_of_sets(sets, request.frame)
        reference = _ReferenceWindow.of(sets[0], dopplers)
        rest_hz = request.rest_hz or _rest_hz(sets[0])
        step_hz = _step_hz(request.width, reference, rest_hz)
        begin_hz, end_hz = _selected_range_hz(sets, dopplers, reference)
        if step_hz < 0:
            begin_hz, end_hz = end_hz, begin_hz
        first_hz = _first_hz(request.start, begin_hz, step_hz, reference, rest_hz)
        count = _channel_count(request.nchan, first_hz, end_hz, step_hz)
        channels = cls(float(first_hz), float(step_hz), count, request.frame, rest_hz, dopplers)
        if not rest_hz:
            return replace(channels, rest_hz=float(channels.frequencies.mean()))
        return channels

    @property
    def frequencies(self) -> np.ndarray:
        """The centres of the channels, in Hz."""
        return self.first_hz + self.step_hz * np.arange(self.count)

    @property
    def velocities(self) -> np.ndarray:
        """The velocities of the channels by the radio convention, in km/s."""
        return self.velocity_of(self.frequencies)

    @property
    def kms_per_hz(self) -> float:
        return LIGHT_SPEED / 1e3 / self.rest_hz

    def velocity_of(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the radio velocities, in km/s, of frequencies in the cube's frame."""
        return (self.rest_hz - frequencies) * self.kms_per_hz

    def numbers_at(self, factors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return the cube's channel for each [Doppler factor, frequency in Hz]; -1 for none."""
        shifted_hz = np.outer(factors, frequencies)
        numbers = np.floor((shifted_hz - self.first_hz) / self.step_hz + 0.5)
        return np.where((numbers >= 0) & (numbers < self.count), numbers, -1).astype(np.int32)

    def numbers(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """Return the cube's channel for each [row, selected channel] of a block; -1 for none."""
        doppler = self.dopplers[ms.path, block.description, block.field]
        factors = doppler.at(block.table.getcol("TIME"))
        return self.numbers_at(factors, ms.windows[block.description].selected_hz)

    def numbers_in_time(self, ms: MeasurementSet, description: int) -> np.ndarray:
        """Return the cube's channel for each [time, selected channel]; -1 for none.

        The times are those of the Doppler factors, which run all through the set.
        """
        fields = [field for number, field in ms.selected_rows if number == description]
        factors = [self.dopplers[ms.path, description, field].factors for field in fields]
        return self.numbers_at(np.concatenate(factors), ms.windows[description].selected_hz)

    def narrowed(self, ms: MeasurementSet) -> MeasurementSet:
        """Return the set with only the channels that fall in the cube at some time."""
        kept_channels: dict[int, np.ndarray] = {}
        for description, field in ms.selected_rows:
            window = ms.windows[description]
            factors = self.dopplers[ms.path, description, field].factors
            is_inside = (self.numbers_at(factors, window.selected_hz) >= 0).any(axis=0)
            if not is_inside.any():
                continue
            inside = window.channels[is_inside]
            self._require_narrow_enough(ms, window.widths[inside].max())
            kept_channels[description] = np.union1d(kept_channels.get(description, inside), inside)
        if not kept_channels:
            low, high = np.sort(self.frequencies[[0, -1]]) / 1e9
            raise InputError(
                f"no selected channel of {ms.path.name} lies in the cube, from {low:.7g} to "
                f"{high:.7g} GHz; check start, restfreq and spw."
            )
        keys = [
            (description, field)
            for description, field in ms.selected_rows
            if description in kept_channels
        ]
        return ms.narrowed(keys, kept_channels)

    def _require_narrow_enough(self, ms: MeasurementSet, widest_hz: float) -> None:
        """Refuse a set whose channels are wider than the cube's."""
        if widest_hz > CHANNELS.widest_channel_ratio * abs(self.step_hz):
            raise InputError(
                f"the cube's channels are {abs(self.step_hz):.6g} Hz wide, but some in "
                f"{ms.path.name} are {widest_hz:.6g} Hz; raise width, or leave those out "
                "with spw."
            )


@dataclass(frozen=True)
class _ReferenceWindow:
    """The window in which `start` and `width` count channels, as seen in the cube's frame.

    It is the lowest selected data description of the first set, at the start of the selection.
    """

    description: int
    field: int
    doppler_factor: float
    frequencies: np.ndarray  # of all its channels, in Hz
    spacing_hz: float  # negative if the frequency falls from one channel to the next

    @classmethod
    def of(cls, ms: MeasurementSet, dopplers: Dopplers) -> _ReferenceWindow:
        """Return the reference window, which lies in `ms`, the first set."""
        description, field = min(ms.selected_rows)
        window = ms.windows[description]
        first_time = ms.scalars("TIME", ms.rows).min()
        factor = float(dopplers[ms.path, description, field].at(first_time))
        if len(window.frequencies) > 1:
            spacing_hz = np.diff(window.frequencies).mean()
        else:
            spacing_hz = window.widths[0]
        return cls(description, field, factor, factor * window.frequencies, factor * spacing_hz)


def _step_hz(width: int | float | str, reference: _ReferenceWindow, rest_hz: float) -> float:
    """Return the signed step between the cube's channels that `width` asks for, in Hz."""
    width = _as_integer_if_whole(width)
    if not width:
        step_hz = reference.spacing_hz
    elif isinstance(width, int):
        step_hz = reference.spacing_hz * width
    else:
        step_hz = _parse_hz(width, "width", rest_hz, zero_velocity_hz=0.0)
    if not step_hz:
        raise InputError(f"width is {width!r}; give one that is not 0.")
    return step_hz


def _selected_range_hz(
    sets: Sequence[MeasurementSet], dopplers: Dopplers, reference: _ReferenceWindow
) -> tuple[float, float]:
    """Return the lowest and the highest centre of any selected channel, in the cube's frame.

    The reference window is taken at the start of the selection, and the others at their mean
    Doppler factor.
    """
    frequencies = []
    for ms in sets:
        for description, field in ms.selected_rows:
            if ms is sets[0] and (description, field) == (reference.description, reference.field):
                factor = reference.doppler_factor
            else:
                factor = float(np.mean(dopplers[ms.path, description, field].factors))
            frequencies.append(factor * ms.windows[description].selected_hz)
    all_frequencies = np.concatenate(frequencies)
    return all_frequencies.min(), all_frequencies.max()


def _first_hz(
    start: int | float | str,
    default_hz: float,
    step_hz: float,
    reference: _ReferenceWindow,
    rest_hz: float,
) -> float:
    """Return the centre of the cube's channel 0, in Hz.

    A frequency or a velocity in `start` is that centre. Otherwise the cube begins at the outer
    edge of a channel of the data: number `start`, or without one the channel at `default_hz`.
    """
    start = _as_integer_if_whole(start)
    if isinstance(start, int):
        nchan = len(reference.frequencies)
        if not 0 <= start < nchan:
            raise InputError(f"start is {start}, and the first window has {nchan} channels.")
        data_channel_hz = reference.frequencies[start]
    elif start:
        return _parse_hz(start, "start", rest_hz, zero_velocity_hz=rest_hz)
    else:
        data_channel_hz = default_hz
    return data_channel_hz + (step_hz - math.copysign(reference.spacing_hz, step_hz)) / 2


def _channel_count(nchan: int, first_hz: float, end_hz: float, step_hz: float) -> int:
    """Return `nchan` if it is positive, and otherwise the number that reaches to `end_hz`."""
    count = nchan if nchan > 0 else math.floor((end_hz - first_hz) / step_hz + 0.5) + 1
    if not 0 < count <= CHANNELS.most_channels:
        raise InputError(
            f"the cube would have {count} channels, and the limit is 1 to "
            f"{CHANNELS.most_channels}; check start, width and nchan, and select the line's "
            "windows with spw."
        )
    return count


def _as_integer_if_whole(value: Any) -> Any:
    """Return an integer for text such as "3", and any other value as it is."""
    return int(value) if re.fullmatch(r"\s*[-+]?\d+\s*", str(value)) else value


def _parse_hz(value: Any, name: str, rest_hz: float, zero_velocity_hz: float) -> float:
    """Return the parameter `name`, which is a frequency or a radio velocity, in Hz.

    A velocity of 0 gives `zero_velocity_hz`: the rest frequency for a position in the spectrum,
    and 0 for a width.
    """
    is_velocity = "/" in str(value)
    if is_velocity:
        if not rest_hz:
            raise InputError(
                f"{name} is a velocity, and the set has no rest frequency; give restfreq."
            )
        return zero_velocity_hz - rest_hz * to_number(value, name, "m/s") / LIGHT_SPEED
    is_text_without_unit = isinstance(value, str) and not value.rstrip()[-1:].isalpha()
    if isinstance(value, float) or is_text_without_unit:
        raise InputError(f"{name} is {value!r}; give whole channels, or a unit: '1MHz', '5km/s'.")
    return to_number(value, name, "Hz")


def _dopplers_of_sets(sets: Sequence[MeasurementSet], cube_frame: str) -> Dopplers:
    """Return the Doppler factors of every selected data description and field of the sets."""
    dopplers = {}
    # The windows of a field share their factors, if they are in the same frame.
    by_frame: dict[tuple[Path, int, str], Doppler] = {}
    for ms in sets:
        for description, field in ms.selected_rows:
            data_frame = _spectral_frame(ms, description)
            key = (ms.path, field, data_frame)
            if key not in by_frame:
                by_frame[key] = _doppler(ms, field, data_frame, cube_frame)
            dopplers[ms.path, description, field] = by_frame[key]
    return dopplers


def _spectral_frame(ms: MeasurementSet, description: int) -> str:
    """Return the frame of a data description's frequencies; "REST" if its code is unknown."""
    spw = ms.cells("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID")[description]
    code = ms.cells("SPECTRAL_WINDOW", "MEAS_FREQ_REF")[spw]
    return _FRAMES[code] if 0 <= code < len(_FRAMES) else "REST"


def _doppler(ms: MeasurementSet, field: int, data_frame: str, cube_frame: str) -> Doppler:
    """Return the Doppler factors towards a field, at times that bracket all the selected rows."""
    if data_frame == cube_frame:
        return Doppler(np.zeros(1), np.ones(1))
    if "REST" in (data_frame, cube_frame):
        raise InputError(
            f"the frequencies of {ms.path.name} are in the frame {data_frame}, which cannot be "
            f"converted to {cube_frame}; use outframe='{data_frame}'."
        )
    measures = _measures_towards(ms, field)
    slots = np.unique(ms.scalars("TIME", ms.rows) // CHANNELS.doppler_seconds)
    times = CHANNELS.doppler_seconds * np.union1d(slots, slots + 1)
    factors = []
    for time in times:
        measures.doframe(measures.epoch("UTC", f"{time}s"))
        shifted = measures.measure(measures.frequency(data_frame, "1GHz"), cube_frame)
        factors.append(shifted["m0"]["value"] / 1e9)
    return Doppler(times, np.array(factors))


def _measures_towards(ms: MeasurementSet, field: int) -> Any:
    """Return CASA's measures tool, placed at the telescope and pointed at a field.

    A telescope that CASA does not know is placed at the mean position of its antennas.
    """
    measures = tools().measures()
    centre = ms.fields[field]
    if ms.telescope.upper() in [name.upper() for name in measures.obslist()]:
        measures.doframe(measures.observatory(ms.telescope))
    else:
        position = np.mean(ms.cells("ANTENNA", "POSITION"), axis=0)
        measures.doframe(measures.position("ITRF", *(f"{metres}m" for metres in position)))
    measures.doframe(
        measures.direction(centre.frame, f"{centre.longitude}rad", f"{centre.latitude}rad")
    )
    return measures


def _rest_hz(ms: MeasurementSet) -> float:
    """Return the rest frequency of the first selected field and window; 0 if there is none.

    Only their rows of the SOURCE table are read. Other rows, such as those of calibrators, often
    have no line, and their cells are undefined.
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
        sources = table.getcol("SOURCE_ID")
        windows = table.getcol("SPECTRAL_WINDOW_ID")
        for window in (spw, -1):  # a row for this window comes before one for any
            for row in np.flatnonzero((sources == source) & (windows == window)).tolist():
                if not table.iscelldefined("REST_FREQUENCY", row):
                    continue
                lines = np.ravel(table.getcell("REST_FREQUENCY", row))
                valid_lines = lines[np.isfinite(lines) & (lines > 0)]
                if len(valid_lines):
                    return float(valid_lines[0])
    return 0.0
