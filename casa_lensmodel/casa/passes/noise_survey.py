"""The pass that measures the noise of a Measurement Set (Powell et al. 2021, section 4.2).

It sums the squared differences of visibilities that are adjacent in time, for each track (a group
of baselines of one spectral window and field) and each of its time bins. The sums wait on disk, so
that the memory needed does not grow with the length of the observation. Their arrays are
[baseline, selected channel, correlation], and their variances are in Jy^2 s.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import thread_count
from casa_lensmodel.casa.ms import virtual
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet, Window
from casa_lensmodel.casa.ms.time_bins import BinRows, Track, tracks_of
from casa_lensmodel.casa.passes.settings import SURVEY
from casa_lensmodel.imaging.cells import flat
from casa_lensmodel.imaging.compress import nothing_usable
from casa_lensmodel.imaging.noise import differences
from casa_lensmodel.imaging.noise.differences import DifferenceSums
from casa_lensmodel.numerics.parallel.threads import in_pool, in_threads


def usable_cells(ms: MeasurementSet, block: Block, weights: np.ndarray) -> np.ndarray:
    """Return which cells are unflagged and have a weight; a weight of zero counts as a flag."""
    return ~ms.read_flags(block) & (weights > 0) & np.isfinite(weights)


@dataclass(frozen=True)
class Piece:
    """As many rows of one time bin as fit in memory."""

    block: Block
    baselines: np.ndarray  # each row's baseline, as an index into the bin's sums
    exposure: np.ndarray  # of each row, in seconds

    def sigmas(self, variances: np.ndarray) -> np.ndarray:
        """Return sigma in Jy as [row, selected channel, correlation], from the bin's variances."""
        return np.sqrt(variances[self.baselines] / self.exposure[:, None, None]).astype(np.float32)


@dataclass(frozen=True)
class OldWeights:
    """The weights that the set had in one time bin, by [baseline, channel, correlation]."""

    counts: np.ndarray  # the number of usable visibilities
    sums: np.ndarray  # the sum of their weights, each divided by its exposure in seconds


@dataclass
class _BaselineTotals:
    """The sums over all the time bins of one track, by baseline."""

    leaks: np.ndarray  # [baseline, 2], as `differences.add_differences` fills it
    weights: np.ndarray  # the number of differences, over their mean variance
    counts: np.ndarray  # the number of differences

    @classmethod
    def zeros(cls, nbaselines: int) -> _BaselineTotals:
        return cls(np.zeros((nbaselines, 2)), np.zeros(nbaselines), np.zeros(nbaselines))

    def add(self, bin_sums: DifferenceSums) -> None:
        """Add the weights and the counts of one time bin."""
        sums = bin_sums.sums.sum(axis=(1, 2))
        counts = bin_sums.counts.sum(axis=(1, 2), dtype=float)
        self.weights += counts**2 / np.where(sums > 0, sums, 1.0)
        self.counts += counts


@dataclass(frozen=True)
class _ReadPiece:
    """The cells of some rows of a time bin, and of the rows just before them, as [row, cell]."""

    piece: np.ndarray  # the rows to add, as indices into the bin's rows
    needed: np.ndarray  # the rows that were read, likewise, and sorted
    data: np.ndarray
    flags: np.ndarray
    weights: np.ndarray


class _BinAccumulator:
    """Adds up the differences and the old weights of one time bin, a piece at a time."""

    def __init__(self, rows: BinRows, window: Window, leaks: np.ndarray) -> None:
        """`leaks` is that of the track's `_BaselineTotals`, and is added to in place."""
        self._rows = rows
        self._leaks = leaks
        self._nbaselines = len(leaks)
        self._hands = np.flatnonzero(window.parallel)
        self._ncorrelations = len(window.parallel)
        shape = (self._nbaselines, len(window.channels), self._ncorrelations)
        self._sums = np.zeros(shape)
        self._counts = np.zeros(shape, np.int32)
        self.old_weights = OldWeights(np.zeros(shape), np.zeros(shape))

    def _by_cell(self, cube: np.ndarray) -> np.ndarray:
        """Return a view of one of the sums as [baseline, cell]."""
        return cube.reshape(self._nbaselines, -1)

    def add(self, cells: _ReadPiece) -> None:
        """Add the rows of one piece."""
        rows = self._rows
        piece = cells.piece
        exposure = rows.exposure[cells.needed]
        # This is where each row of the bin lies in `cells`, or -1. The extra element at the end
        # lets the index -1, which stands for no row, give -1 too.
        position = np.full(len(rows.rows) + 1, -1)
        position[cells.needed] = np.arange(len(cells.needed))

        # Rows that were read only to be subtracted belong to another piece, and do not count here.
        counted_baselines = np.full(len(cells.needed), -1)
        counted_baselines[position[piece]] = rows.baselines[piece]
        differences.screen(
            cells.data,
            cells.flags.view(np.uint8),
            cells.weights,
            exposure,
            counted_baselines,
            self._by_cell(self.old_weights.counts),
            self._by_cell(self.old_weights.sums),
        )

        previous = rows.previous[piece]
        before_previous = rows.previous[previous]
        pairs = np.column_stack(
            [rows.baselines[piece], position[piece], position[previous], position[before_previous]]
        )
        differences.add_differences(
            cells.data.view(np.float32),
            exposure,
            pairs[previous >= 0],
            self._hands,
            self._ncorrelations,
            self._by_cell(self._sums),
            self._by_cell(self._counts),
            self._leaks,
        )

    def difference_sums(self) -> DifferenceSums:
        """Return the sums of the bin, once all its pieces have been added."""
        rows = self._rows
        is_paired = rows.previous >= 0
        shares_sample = is_paired & is_paired[rows.previous]
        npaired = np.bincount(rows.baselines[is_paired], minlength=self._nbaselines)
        nsharing = np.bincount(rows.baselines[shares_sample], minlength=self._nbaselines)
        shared = nsharing / np.maximum(npaired, 1)

        nrows = np.bincount(rows.baselines, minlength=self._nbaselines)
        seconds = np.bincount(rows.baselines, rows.exposure, minlength=self._nbaselines)
        mean_exposure = np.where(nrows > 0, seconds, 1.0) / np.maximum(nrows, 1)
        return DifferenceSums(self._sums, self._counts, shared, mean_exposure)


class NoiseSurvey:
    """The differences of the selected data, in time bins of `seconds`. Making one runs the pass.

    The sums are kept in the folder `scratch`. `start` is the time at which bin 0 begins, and `leak`
    is the fraction of the measured variance that is signal. In the methods, `k` is an index into
    `tracks`, and `number` one into a track's `bins`.
    """

    def __init__(self, ms: MeasurementSet, seconds: float, scratch: Path) -> None:
        self.ms = ms
        self.seconds = seconds
        self.scratch = scratch
        self._subtracts_model = ms.selection.datacolumn.startswith("residual")
        self._virtual_model = self._evaluate_virtual_model() if self._subtracts_model else None
        self.tracks, self.start = tracks_of(ms, seconds)
        self._nusable = 0
        with open_table(ms.path) as table:
            totals = [self._measure_track(table, k) for k in range(len(self.tracks))]
        if not self._nusable:
            raise nothing_usable()
        if not any(of_track.counts.any() for of_track in totals):
            raise self._no_differences_error()
        self._quiet_antennas = self._find_quiet_antennas(totals)
        self.leak = differences.signal_fraction_of_variance(
            np.concatenate([of_track.leaks for of_track in totals]),
            np.concatenate([of_track.weights for of_track in totals]),
        )

    def _evaluate_virtual_model(self) -> virtual.RealCopy | None:
        """Return the selected fields' virtual models, if any. A field with no model is refused."""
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

    def _measure_track(self, table: Any, k: int) -> _BaselineTotals:
        """Measure each time bin of track k, save its sums, and return the totals."""
        track = self.tracks[k]
        totals = _BaselineTotals.zeros(len(track.antennas))
        for number in range(len(track.bins)):
            bin_sums, old = self._measure_bin(table, track, number, totals.leaks)
            np.save(self._old_weights_file(k, number), np.array([old.counts, old.sums], np.float32))
            np.savez(self._sums_file(k, number), **vars(bin_sums))
            totals.add(bin_sums)
            self._nusable += int(old.counts.sum())
        return totals

    def _measure_bin(
        self, table: Any, track: Track, number: int, leaks: np.ndarray
    ) -> tuple[DifferenceSums, OldWeights]:
        """Return the sums and the old weights of one time bin, and add to the track's `leaks`."""
        rows = BinRows.read(table, track, number)
        accumulator = _BinAccumulator(rows, self.ms.windows[track.description], leaks)
        pieces = rows.pieces(self.ms, track, np.argsort(rows.time, kind="stable"))
        read_pieces = (self._read_piece(table, track, rows, piece) for piece in pieces)
        # Another thread adds one piece while this one reads the next.
        list(in_pool(accumulator.add, read_pieces, 1))
        return accumulator.difference_sums(), accumulator.old_weights

    def _read_piece(self, table: Any, track: Track, rows: BinRows, piece: np.ndarray) -> _ReadPiece:
        """Read the selected channels of some rows of a bin, and of the rows just before them."""
        ms = self.ms
        previous = rows.previous[piece]
        needed = np.union1d(piece, previous[previous >= 0])
        with table.selectrows(rows.rows[needed]) as selected:
            block = rows.block(selected, track, needed)
            cubes = (self._read_data(block), ms.read_flags(block), ms.read_weights(block))
        window = ms.windows[track.description]
        data, flags, weights = (flat(cube, window.channels, window.shape[0]) for cube in cubes)
        return _ReadPiece(piece, needed, data, flags, weights)

    def _read_data(self, block: Block) -> np.ndarray:
        """Return a block's visibilities, less the model if the residuals were asked for."""
        data = self.ms.read_cube(block, self.ms.column)
        if self._virtual_model and block.field in self._virtual_model.fields:
            data -= self._virtual_model.read(block)
        elif self._subtracts_model:
            data -= self.ms.read_cube(block, "MODEL_DATA")
        return data

    def _sums_file(self, k: int, number: int) -> Path:
        return self.scratch / f"{k}-{number}.npz"

    def _old_weights_file(self, k: int, number: int) -> Path:
        return self.scratch / f"{k}-{number}-old.npy"

    def _no_differences_error(self) -> InputError:
        """Return the error that says why the set has no two integrations to subtract."""
        ms = self.ms
        times = np.unique(ms.scalars("TIME", ms.rows))
        scans = np.unique(ms.scalars("SCAN_NUMBER", ms.rows))
        if len(times) <= len(scans):
            return InputError(
                f"the noise of {ms.path} cannot be measured by differences in time: it has "
                "only one integration in a scan. statwt can take the scatter across channels."
            )
        return InputError(
            f"the noise of {ms.path} cannot be measured: no baseline has two different, usable "
            f"integrations in a row within one scan and one time bin of {self.seconds:g} s. If the "
            "set has more than one integration, raise timebin or average it less."
        )

    def _find_quiet_antennas(self, totals: list[_BaselineTotals]) -> list[str]:
        """Return the names of the antennas with far less noise than the others in some track.

        A dead receiver looks like that.
        """
        quiet = set()
        for track, of_track in zip(self.tracks, totals, strict=True):
            measured = of_track.counts > 0
            if not measured.any():
                continue
            antennas = track.antennas[measured]
            inverse_variances = of_track.weights[measured] / of_track.counts[measured]
            by_antenna = {
                antenna: np.median(inverse_variances[(antennas == antenna).any(axis=1)])
                for antenna in np.unique(antennas)
            }
            limit = SURVEY.quiet_sigma_ratio**2 * np.median(list(by_antenna.values()))
            quiet |= {antenna for antenna, median in by_antenna.items() if median > limit}
        return [self.ms.antenna_names[antenna] for antenna in sorted(quiet)]

    @property
    def notices(self) -> list[Notice]:
        """The warnings of quiet antennas, and of signal in the measured noise."""
        if not self._quiet_antennas:
            return self.leak_notices
        message = (
            f"The noise of antenna(s) {', '.join(self._quiet_antennas)} is over "
            f"{SURVEY.quiet_sigma_ratio:g} times lower than that of the others, so their baselines "
            "take nearly all the weight. If they are dead, flag them with lensflag's commands, and "
            "then run lensnoise."
        )
        return [Notice("quiet_antenna", message), *self.leak_notices]

    @property
    def leak_notices(self) -> list[Notice]:
        """The warning that the source adds to the measured noise, if it does."""
        if self.leak < SURVEY.notable_leakage:
            return []
        message = (
            f"The source changes between integrations of {self.ms.path}, and makes about "
            f"{self.leak:.0%} of the measured variance, so the noise is overestimated. Write a "
            "model with lensinvert or lensfit, and measure again with datacolumn='residual'."
        )
        return [Notice("source_leakage", message)]

    def difference_sums(self, k: int) -> Iterator[DifferenceSums]:
        """Yield the sums of each time bin of track k."""
        for number in range(len(self.tracks[k].bins)):
            with np.load(self._sums_file(k, number), allow_pickle=False) as stored:
                yield DifferenceSums(**stored)

    def old_weights(self, k: int, number: int) -> OldWeights:
        """Return the weights that the set had in one time bin of track k."""
        counts, sums = np.load(self._old_weights_file(k, number), allow_pickle=False)
        return OldWeights(counts, sums)

    def pooled(self, k: int, enough: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `Pool.variances` for each time bin of track k.

        Channels, and then bins, are pooled until an estimate has `enough` differences.
        """
        profile = differences.bandpass(self.difference_sums(k), enough)
        nthreads = min(thread_count(0), SURVEY.most_threads)

        def totals_of(bin_sums: DifferenceSums) -> np.ndarray:
            return differences.Pool(bin_sums, profile, enough).totals

        def variances_of(pair: tuple[DifferenceSums, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            bin_sums, widened_totals = pair
            return differences.Pool(bin_sums, profile, enough).variances(widened_totals)

        totals = np.array(list(in_threads(totals_of, self.difference_sums(k), nthreads)))
        over_time = differences.pool_over_time(totals, self.tracks[k].bins, enough)
        return in_threads(
            variances_of, zip(self.difference_sums(k), over_time, strict=True), nthreads
        )

    def pieces(self, table: Any, track: Track, number: int) -> Iterator[Piece]:
        """Yield the rows of one time bin, in pieces that fit in memory."""
        rows = BinRows.read(table, track, number)
        for piece in rows.pieces(self.ms, track):
            with table.selectrows(rows.rows[piece]) as selected:
                block = rows.block(selected, track, piece)
                yield Piece(block, rows.baselines[piece], rows.exposure[piece])
