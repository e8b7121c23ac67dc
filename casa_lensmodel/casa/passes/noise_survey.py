"""One pass that measures the noise of a Measurement Set. Its tallies wait on disk."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import thread_count
from casa_lensmodel.casa.ms import virtual
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.time_bins import BinRows, Track, tracks_of
from casa_lensmodel.imaging.cells import flat
from casa_lensmodel.imaging.compress import nothing_usable
from casa_lensmodel.imaging.noise import differences
from casa_lensmodel.imaging.noise.differences import DifferenceSums
from casa_lensmodel.numerics.parallel.threads import in_pool, in_threads

log = logging.getLogger(__name__)

_MOST_THREADS = 3  # each holds several copies of a tally
_QUIET = 30.0  # in sigma; more than the largest dish of any array gains
_LEAK = 0.04  # of the variance: 2 per cent in sigma


def usable_cells(ms: MeasurementSet, block: Block, weights: np.ndarray) -> np.ndarray:
    """Unflagged, and with a weight; one of zero is as good as a flag."""
    return ~ms.read_flags(block) & (weights > 0) & np.isfinite(weights)


@dataclass(frozen=True)
class Piece:
    """Rows of one bin, and where their baselines are in its tally."""

    block: Block
    baselines: np.ndarray
    exposure: np.ndarray

    def sigmas(self, variances: np.ndarray) -> np.ndarray:
        """[row, selected channel, correlation]."""
        return np.sqrt(variances[self.baselines] / self.exposure[:, None, None]).astype(np.float32)


class NoiseSurvey:
    """Tallies hold the selected channels only."""

    def __init__(self, ms: MeasurementSet, seconds: float, scratch: Path) -> None:
        self.ms, self.seconds, self.scratch = ms, seconds, scratch
        self._real = (
            self._virtual_model() if ms.selection.datacolumn.startswith("residual") else None
        )
        self.tracks, self.start = tracks_of(ms, seconds)
        self._usable = self._differences = 0
        totals: list[np.ndarray] = []
        leaks, weights = [np.zeros((0, 2))], [np.zeros(0)]
        with open_table(ms.path) as table:
            for k, track in enumerate(self.tracks):
                leaks.append(np.zeros((len(track.antennas), 2)))
                weights.append(np.zeros(len(track.antennas)))
                totals.append(np.zeros(len(track.antennas)))
                for number in range(len(track.bins)):
                    tally, old = self._measure(table, track, number, leaks[-1])
                    np.save(scratch / f"{k}-{number}-old.npy", old.astype(np.float32))
                    np.savez(scratch / f"{k}-{number}.npz", **vars(tally))
                    sums, counts = (
                        tally.sums.sum(axis=(1, 2)),
                        tally.counts.sum(axis=(1, 2), dtype=float),
                    )
                    weights[-1] += counts**2 / np.where(sums > 0, sums, 1.0)
                    totals[-1] += counts
                    self._differences += int(counts.sum())
        if not self._usable:
            raise nothing_usable()
        if not self._differences:
            times, scans = (np.unique(ms.scalars(key, ms.rows)) for key in ("TIME", "SCAN_NUMBER"))
            if len(times) <= len(scans):
                raise InputError(
                    f"the noise of {ms.path} cannot be measured by differences in time: it has "
                    "only one integration in a scan. statwt can take the scatter across channels."
                )
            raise InputError(
                f"the noise of {ms.path} cannot be measured: no baseline has two different, usable "
                f"integrations in a row within one scan and one time bin of {seconds:g} s. If the "
                "set has more than one integration, raise timebin or average it less."
            )
        self._quiet = self._quiet_antennas(weights[1:], totals)
        self.leak = differences.signal_fraction_of_variance(
            np.concatenate(leaks), np.concatenate(weights)
        )

    def _quiet_antennas(self, weights: list[np.ndarray], counts: list[np.ndarray]) -> list[str]:
        """Those with far less noise than the others in some track, as a dead receiver has."""
        quiet = set()
        for track, weight, count in zip(self.tracks, weights, counts, strict=True):
            antennas, levels = track.antennas[count > 0], weight[count > 0] / count[count > 0]
            own = {k: np.median(levels[(antennas == k).any(axis=1)]) for k in np.unique(antennas)}
            usual = np.median(list(own.values())) if own else 0.0
            quiet |= {k for k, level in own.items() if level > _QUIET**2 * usual}
        return [self.ms.antenna_names[k] for k in sorted(quiet)]

    @property
    def notices(self) -> list[Notice]:
        if not self._quiet:
            return self.leak_notices
        message = (
            f"The noise of antenna(s) {', '.join(self._quiet)} is over {_QUIET:g} times lower than "
            "that of the others, so their baselines take nearly all the weight. If they are dead, "
            "flag them with lensflag's commands, and then run lensnoise."
        )
        return [Notice("quiet_antenna", message), *self.leak_notices]

    @property
    def leak_notices(self) -> list[Notice]:
        if self.leak < _LEAK:
            return []
        message = (
            f"The source changes between integrations of {self.ms.path}, and makes about "
            f"{self.leak:.0%} of the measured variance, so the noise is overestimated. Write a "
            "model with lensinvert or lensfit, and measure again with datacolumn='residual'."
        )
        return [Notice("source_leakage", message)]

    def _virtual_model(self) -> virtual.RealCopy | None:
        ms = self.ms
        selected = {field for _, field in ms.selected_rows}
        fields = virtual.virtual_fields(ms) & selected
        if "MODEL_DATA" not in ms.columns and fields != selected:
            raise InputError(
                f"datacolumn={ms.selection.datacolumn!r} needs a model, and {ms.path} has none for "
                "the selection; write one with lensinvert or lensfit, or use "
                "datacolumn='corrected'."
            )
        if fields and "MODEL_DATA" not in ms.columns and not ms.subtable("SOURCE").is_dir():
            raise InputError(
                f"CASA cannot evaluate the virtual model of {ms.path}, which has no SOURCE table; "
                "set it again with usescratch=True, or savemodel='modelcolumn'."
            )
        return virtual.RealCopy.make(ms, fields, self.scratch) if fields else None

    def _read(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data, the flags and the weights."""
        ms = self.ms
        data = ms.read_cube(block, ms.column)
        if self._real and block.field in self._real.fields:
            data -= self._real.read(block)
        elif ms.selection.datacolumn.startswith("residual"):
            data -= ms.read_cube(block, "MODEL_DATA")
        return data, ms.read_flags(block), ms.read_weights(block)

    def _measure(
        self, table: Any, track: Track, number: int, leaks: np.ndarray
    ) -> tuple[DifferenceSums, np.ndarray]:
        """The tally of one bin, and the counts and sums of `noise.screen`."""
        rows, window = BinRows.read(table, track, number), self.ms.windows[track.description]
        shape = (len(track.antennas), len(window.channels), len(window.parallel))
        sums, counts, totals = np.zeros(shape), np.zeros(shape, np.int32), np.zeros((2, *shape))
        hands, step = np.flatnonzero(window.parallel), shape[2]
        flat_sums, flat_counts = sums.reshape(shape[0], -1), counts.reshape(shape[0], -1)
        flat_totals = totals.reshape(2, shape[0], -1)

        def read(piece: np.ndarray) -> tuple[np.ndarray, ...]:
            earlier = rows.previous[piece]
            needed = np.union1d(piece, earlier[earlier >= 0])
            with table.selectrows(rows.rows[needed]) as selected:
                cubes = self._read(rows.block(selected, track, needed))
            return piece, needed, *(flat(each, window.channels, window.shape[0]) for each in cubes)

        def add(cells: tuple[np.ndarray, ...]) -> None:
            piece, needed, data, flags, weights = cells
            place, exposure = np.full(len(rows.rows) + 1, -1), rows.exposure[needed]
            place[needed] = np.arange(len(needed))
            own, last = np.full(len(needed), -1), rows.previous[piece]
            own[place[piece]] = rows.baselines[piece]
            differences.screen(data, flags.view(np.uint8), weights, exposure, own, *flat_totals)
            indices = (place[each] for each in (piece, last, rows.previous[last]))
            pairs = np.column_stack([rows.baselines[piece], *indices])[last >= 0]
            parts = data.view(np.float32)
            differences.add_differences(
                parts, exposure, pairs, hands, step, flat_sums, flat_counts, leaks
            )

        pieces = rows.pieces(self.ms, track, np.argsort(rows.time, kind="stable"))
        list(in_pool(add, map(read, pieces), 1))
        self._usable += int(totals[0].sum())
        paired = rows.previous >= 0
        chained = paired & paired[rows.previous]
        every, shared = (np.bincount(rows.baselines, each, shape[0]) for each in (paired, chained))
        seconds, samples = (
            np.bincount(rows.baselines, each, shape[0]) for each in (rows.exposure, None)
        )
        exposure = np.where(samples, seconds, 1.0) / np.maximum(samples, 1)
        return DifferenceSums(sums, counts, shared / np.maximum(every, 1), exposure), totals

    def tallies(self, k: int) -> Iterator[DifferenceSums]:
        """Of each bin of track k."""
        for number in range(len(self.tracks[k].bins)):
            with np.load(self.scratch / f"{k}-{number}.npz", allow_pickle=False) as stored:
                yield DifferenceSums(**stored)

    def old_weights(self, k: int, number: int) -> np.ndarray:
        """For a bin of track k, the counts and sums of `noise.screen`."""
        return np.load(self.scratch / f"{k}-{number}-old.npy", allow_pickle=False)

    def pooled(self, k: int, enough: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`Pool.variances` of each bin of track k."""
        profile = differences.bandpass(self.tallies(k), enough)
        nthreads = min(thread_count(0), _MOST_THREADS)

        def pool(tally: DifferenceSums) -> differences.Pool:
            return differences.Pool(tally, profile, enough)

        totals = np.array(
            list(in_threads(lambda each: pool(each).totals, self.tallies(k), nthreads))
        )
        over_time = differences.pool_over_time(totals, self.tracks[k].bins, enough)
        pairs = zip(self.tallies(k), over_time, strict=True)
        return in_threads(lambda pair: pool(pair[0]).variances(pair[1]), pairs, nthreads)

    def pieces(self, table: Any, track: Track, number: int) -> Iterator[Piece]:
        """The rows of one bin."""
        rows = BinRows.read(table, track, number)
        for piece in rows.pieces(self.ms, track):
            with table.selectrows(rows.rows[piece]) as selected:
                block = rows.block(selected, track, piece)
                yield Piece(block, rows.baselines[piece], rows.exposure[piece])
