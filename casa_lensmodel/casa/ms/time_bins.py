"""Sort the rows of a Measurement Set into time bins, whatever their order, and pair them up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.casa.ms import access
from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.settings import TIME_BINS

# Antennas, fields and the like are packed into one integer, with this many bits for each number.
_ID_BITS = 20
_ID_LIMIT = 2**_ID_BITS
_AUTOCORRELATION = -1  # the label of rows that belong to no track


@dataclass(frozen=True)
class Track:
    """Some baselines of one data description, field and observation, followed through time.

    They are few enough for the statistics of all their channels to fit in memory.
    """

    description: int
    field: int
    antennas: np.ndarray  # [baseline, 2]
    bins: np.ndarray  # the numbers of the bins that have rows, from the start of the selection
    rows: list[np.ndarray]  # the sorted rows of each of those bins
    cadence: float  # the usual step between a baseline's samples, in seconds; 0 if unknown


@dataclass(frozen=True)
class BinRows:
    """The rows of one time bin of a track. Every array has one value for each row."""

    rows: np.ndarray
    baselines: np.ndarray  # numbers within the track
    exposure: np.ndarray  # in seconds
    time: np.ndarray  # in seconds
    previous: np.ndarray  # the index of the adjacent earlier sample, or -1

    @classmethod
    def read(cls, table: Any, track: Track, number: int) -> BinRows:
        """Read the rows of the bin at index `number` of `track.bins`."""
        rows = track.rows[number]
        with table.selectrows(rows) as selected:
            codes = _baseline_codes(selected.getcol("ANTENNA1"), selected.getcol("ANTENNA2"))
            time = selected.getcol("TIME")
            interval = selected.getcol("INTERVAL")
            exposure = selected.getcol("EXPOSURE")
            scan = selected.getcol("SCAN_NUMBER")
        baselines = np.searchsorted(_baseline_codes(*track.antennas.T), codes)
        previous = _previous_samples(baselines, scan, time, np.fmax(interval, track.cadence))
        # For a missing exposure, take the interval, or else the cadence, or else one second.
        fallback = np.where(interval > 0, interval, track.cadence or 1.0)
        exposure = np.where(np.isfinite(exposure) & (exposure > 0), exposure, fallback)
        return cls(rows, baselines, exposure, time, previous)

    def pieces(
        self, ms: MeasurementSet, track: Track, order: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the indices of the rows, in `order`, in pieces that fit in memory."""
        step = max(1, access.BLOCK_CELLS // ms.windows[track.description].cells_per_row)
        if order is None:
            order = np.arange(len(self.rows))
        return [order[start : start + step] for start in range(0, len(order), step)]

    def block(self, selected: Any, track: Track, piece: np.ndarray) -> Block:
        """Return one of the pieces as a block; `selected` is the table of its rows."""
        return Block(selected, self.rows[piece], track.description, track.field)


def tracks_of(ms: MeasurementSet, seconds: float) -> tuple[list[Track], float]:
    """Return the selected cross-correlations as tracks, and the time at which bin 0 starts.

    The bins are `seconds` long.
    """
    codes = _baseline_codes(ms.scalars("ANTENNA1", ms.rows), ms.scalars("ANTENNA2", ms.rows))
    labels = _row_labels(ms, codes)
    time = ms.scalars("TIME", ms.rows)
    start = float(time.min()) - TIME_BINS.lead_seconds
    tracks = []
    for group in _groups(labels):
        label = int(labels[group[0]])
        if label == _AUTOCORRELATION:
            continue
        description = label % _ID_LIMIT
        field = (label >> _ID_BITS) % _ID_LIMIT
        cadence = _cadence(codes[group], time[group])
        most_baselines = max(1, TIME_BINS.track_cells // ms.windows[description].cells_per_row)
        for antennas, members in _baseline_batches(codes[group], most_baselines):
            indices = group[members]  # among the selected rows
            rows = indices if ms.rows is None else ms.rows[indices]
            bins = ((time[indices] - start) // seconds).astype(np.int64)
            rows_by_bin = [rows[in_bin] for in_bin in _groups(bins)]
            tracks.append(
                Track(description, field, antennas, np.unique(bins), rows_by_bin, cadence)
            )
    return tracks, start


def _baseline_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return one integer for each pair of antennas, whichever of the two comes first."""
    return (np.minimum(first, second).astype(np.int64) << _ID_BITS) + np.maximum(first, second)


def _row_labels(ms: MeasurementSet, codes: np.ndarray) -> np.ndarray:
    """Return the observation, field and data description of each selected row, as one integer.

    `codes` holds the rows' baselines, by which the autocorrelations are labelled apart.
    """
    labels = np.zeros(len(codes), np.int64)
    for column in ("OBSERVATION_ID", "FIELD_ID", "DATA_DESC_ID"):
        labels = (labels << _ID_BITS) + ms.scalars(column, ms.rows).clip(0)
    is_autocorrelation = (codes >> _ID_BITS) == codes % _ID_LIMIT
    labels[is_autocorrelation] = _AUTOCORRELATION
    return labels


def _baseline_batches(codes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the baselines in `codes`, at most `size` at a time.

    A batch is given by its antennas, as [baseline, 2], and by the indices of its rows in `codes`.
    """
    baselines = np.unique(codes)
    batch_of_row = np.searchsorted(baselines, codes) // size
    for number, members in enumerate(_groups(batch_of_row)):
        batch = baselines[number * size : (number + 1) * size]
        yield np.column_stack(divmod(batch, _ID_LIMIT)), members


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    """Return the sorted indices of each value of `labels`, lowest value first."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _cadence(codes: np.ndarray, time: np.ndarray) -> float:
    """Return the usual step between a baseline's samples, in seconds; 0 if there is no step.

    It is measured on a few baselines, because INTERVAL does not always give it.
    """
    stride = 1 + len(codes) // TIME_BINS.cadence_baselines
    sampled_codes = np.unique(codes[::stride])
    steps = np.concatenate([np.diff(np.unique(time[codes == code])) for code in sampled_codes])
    if not len(steps):
        return 0.0
    return float(np.quantile(steps, TIME_BINS.cadence_quantile, method="lower"))


def _previous_samples(
    baselines: np.ndarray, scan: np.ndarray, time: np.ndarray, integration: np.ndarray
) -> np.ndarray:
    """Return the index of each row's adjacent earlier sample, or -1 if it has none.

    Adjacent samples are of one baseline and one scan, with no gap in time between them.
    `integration` is the step that is expected before each row, in seconds.
    """
    order = np.lexsort((time, baselines))
    earlier = order[:-1]
    later = order[1:]
    step = time[later] - time[earlier]
    adjacent = (baselines[later] == baselines[earlier]) & (scan[later] == scan[earlier])
    adjacent &= (step > 0) & (step < TIME_BINS.adjacent_integrations * integration[later])
    previous = np.full(len(time), -1)
    previous[later[adjacent]] = earlier[adjacent]
    return previous
