"""Sort the rows of a Measurement Set into time bins, whatever their order, and pair them up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.casa.ms import access
from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet

_TALLY_CELLS = 2_000_000  # baselines times channels times correlations
_GAP = 1.5  # in integrations


@dataclass(frozen=True)
class Track:
    """Baselines of one window, field and observation: as many as one tally holds."""

    description: int
    field: int
    antennas: np.ndarray  # [baseline, 2]
    bins: np.ndarray  # their numbers, from the start of the selection
    rows: list[np.ndarray]  # of each bin, sorted
    cadence: float


@dataclass(frozen=True)
class BinRows:
    """The rows of one bin of a track."""

    rows: np.ndarray
    baselines: np.ndarray  # numbers within the track
    exposure: np.ndarray
    time: np.ndarray
    previous: np.ndarray  # the index of the adjacent earlier sample, or -1

    @classmethod
    def read(cls, table: Any, track: Track, number: int) -> BinRows:
        rows = track.rows[number]
        names = ("ANTENNA1", "ANTENNA2", "TIME", "INTERVAL", "EXPOSURE", "SCAN_NUMBER")
        with table.selectrows(rows) as selected:
            first, second, time, interval, exposure, scan = map(selected.getcol, names)
        baselines = np.searchsorted(_codes(*track.antennas.T), _codes(first, second))
        order = np.lexsort((time, baselines))
        late, early = order[1:], order[:-1]
        step, limit = time[late] - time[early], _GAP * np.fmax(interval[late], track.cadence)
        adjacent = (baselines[late] == baselines[early]) & (scan[late] == scan[early])
        adjacent &= (step > 0) & (step < limit)
        previous = np.full(len(rows), -1)
        previous[late[adjacent]] = early[adjacent]
        known = np.isfinite(exposure) & (exposure > 0)
        exposure = np.where(known, exposure, np.where(interval > 0, interval, track.cadence or 1.0))
        return cls(rows, baselines, exposure, time, previous)

    def pieces(
        self, ms: MeasurementSet, track: Track, order: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Indices of the rows, in `order`, in pieces that fit in memory."""
        step = max(1, access.BLOCK_CELLS // int(np.prod(ms.windows[track.description].shape)))
        order = np.arange(len(self.rows)) if order is None else order
        return [order[start : start + step] for start in range(0, len(order), step)]

    def block(self, selected: Any, track: Track, piece: np.ndarray) -> Block:
        return Block(selected, self.rows[piece], track.description, track.field)


def _codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.minimum(first, second).astype(np.int64) << 20) + np.maximum(first, second)


def _groups(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The sorted indices of each value of `labels`, lowest value first."""
    order = np.argsort(labels, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))


def _cadence(codes: np.ndarray, time: np.ndarray) -> float:
    """The usual step between a baseline's samples, which INTERVAL does not always give."""
    some = np.unique(codes[:: 1 + len(codes) // 8])
    steps = np.concatenate([np.diff(np.unique(time[codes == code])) for code in some])
    return float(np.quantile(steps, 0.25, method="lower")) if len(steps) else 0.0


def tracks_of(ms: MeasurementSet, seconds: float) -> tuple[list[Track], float]:
    """The selected cross-correlations, and the time at which bin 0 starts."""
    codes = _codes(ms.scalars("ANTENNA1", ms.rows), ms.scalars("ANTENNA2", ms.rows))
    labels = np.zeros(len(codes), np.int64)
    for column in ("OBSERVATION_ID", "FIELD_ID", "DATA_DESC_ID"):
        labels = (labels << 20) + ms.scalars(column, ms.rows).clip(0)
    labels[codes >> 20 == codes % 2**20] = -1
    time = ms.scalars("TIME", ms.rows)
    # A millisecond early, so that rounding cannot split an integration that starts a bin.
    start, tracks = float(time.min()) - 1e-3, []
    for group in _groups(labels):
        if (label := int(labels[group[0]])) < 0:
            continue
        description, field = label % 2**20, (label >> 20) % 2**20
        baselines, cadence = np.unique(codes[group]), _cadence(codes[group], time[group])
        most = max(1, _TALLY_CELLS // int(np.prod(ms.windows[description].shape)))
        for k, share in enumerate(_groups(np.searchsorted(baselines, codes[group]) // most)):
            members = group[share]
            numbers = ((time[members] - start) // seconds).astype(np.int64)
            rows = members if ms.rows is None else ms.rows[members]
            antennas = np.column_stack(divmod(baselines[k * most : (k + 1) * most], 2**20))
            by_bin = [rows[each] for each in _groups(numbers)]
            tracks.append(Track(description, field, antennas, np.unique(numbers), by_bin, cadence))
    return tracks, start
