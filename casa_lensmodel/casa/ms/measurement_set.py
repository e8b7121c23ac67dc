"""One Measurement Set with a selection: its description, and its columns block by block."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel.base.directions import FRAMES, Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import user_path
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.casa.ms.access import (
    Block,
    UnreadableColumn,
    blocks,
    description_and_field_codes,
    open_table,
    read_cell,
    require_unlocked,
)
from casa_lensmodel.casa.ms.locks import locked
from casa_lensmodel.casa.ms.restructure import finish_change, is_torn
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.ms.settings import POINTING
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise, Inflation
from casa_lensmodel.models.instrument.model import InstrumentModel

_PARALLEL_HANDS = (1, 5, 8, 9, 12)  # casacore's codes for I, RR, LL, XX and YY
_LISTED_FIELDS = 20  # at most this many are named in the message for an empty selection


@dataclass(frozen=True)
class Window:
    """A data description: the channels of a spectral window, and the correlations of each."""

    frequencies: np.ndarray  # the centres of all the channels, in Hz
    widths: np.ndarray  # their widths, in Hz; always positive
    channels: np.ndarray  # the numbers of the selected channels
    correlations: np.ndarray  # casacore's codes

    @property
    def parallel(self) -> np.ndarray:
        """For each correlation, whether it measures Stokes I."""
        return np.isin(self.correlations, _PARALLEL_HANDS)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of channels and of correlations in a row."""
        return len(self.frequencies), len(self.correlations)

    @property
    def cells_per_row(self) -> int:
        """The number of visibilities in a row, selected or not."""
        return math.prod(self.shape)

    @property
    def selected_hz(self) -> np.ndarray:
        """The centres of the selected channels, in Hz."""
        return self.frequencies[self.channels]


class MeasurementSet:
    """A Measurement Set with a selection. No table stays open between calls.

    For a reference table, `path` is the set that holds its rows, and they narrow the selection.
    """

    def __init__(self, vis: str | os.PathLike[str], selection: Selection) -> None:
        """Check the set, resolve the selection, and read the description of what is selected."""
        self.selection = selection
        self.given = _existing_set(vis)  # the path that the user gave
        _mend_if_torn(self.given)
        self.path, referenced_rows = _follow_reference(self.given)
        require_unlocked(self.path)

        with open_table(self.path) as table:
            self.columns = set(table.colnames())
            self.nrows = table.nrows()
        self.column, self.weight_column = _choose_columns(selection.datacolumn, self.columns)
        if not {self.column, "UVW"} <= self.columns or not self.nrows:
            raise InputError(f"{self.path} holds no visibilities; give an interferometer's MS.")

        self.field_names = self.cells("FIELD", "NAME")
        frequencies = self.cells("SPECTRAL_WINDOW", "CHAN_FREQ")
        # `rows` is sorted, or None if all the rows are selected.
        self.rows, channels = self._resolve_selection(referenced_rows, len(frequencies))
        self.windows = self._read_windows(frequencies, channels)  # by data description
        self.selected_rows, self.time = self._survey_rows()
        self.middle_hz = float(self.selected_hz.mean())

        self.dishes, self.dish_metres = self._read_dishes()
        self.telescope = next(iter(self.cells("OBSERVATION", "TELESCOPE_NAME")), "")
        self.instrument = InstrumentModel()
        self.channel_noise: dict[int, ChannelNoise] = {}  # by description, once it is measured

    def _resolve_selection(
        self, referenced_rows: np.ndarray | None, window_count: int
    ) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        """Return the rows and channels as `Selection.resolve` does, within `referenced_rows`."""
        listed_names = self.field_names[:_LISTED_FIELDS]
        names = ", ".join(f"{field} {name!r}" for field, name in enumerate(listed_names))
        contents = f"the fields {names}, and {window_count} spectral window(s)"
        rows, channels = self.selection.resolve(self.path, contents)
        if referenced_rows is None:
            return rows, channels
        rows = referenced_rows if rows is None else np.intersect1d(rows, referenced_rows)
        if not len(rows):
            raise InputError(f"the selection is empty in the rows that {self.given} refers to.")
        return rows, channels

    def _survey_rows(self) -> tuple[dict[tuple[int, int], int], float]:
        """Check the selected rows, and return their number for each (description, field).

        Also return one time within the selection, in seconds, which serves to date images.
        """
        counts: dict[tuple[int, int], int] = {}
        time = 0.0
        with open_table(self.path) as table:
            for block in self.blocks(table):
                key = (block.description, block.field)
                counts[key] = counts.get(key, 0) + len(block.rows)
                time = float(block.table.getcell("TIME", 0))
                self._require_filled(block)
        return counts, time

    def _read_dishes(self) -> tuple[np.ndarray, float]:
        """Return the diameter of each antenna and the median diameter, in metres.

        An antenna that has no diameter gets the median.
        """
        diameters = np.array(self.cells("ANTENNA", "DISH_DIAMETER"), float)
        is_known = diameters > 0
        median = POINTING.default_dish_metres
        if is_known.any():
            median = float(np.median(diameters[is_known]))
        return np.where(is_known, diameters, median), median

    def _require_filled(self, block: Block) -> None:
        """Refuse empty cells at either end of a block, before any long work finds them."""
        for column in (self.column, "FLAG", "UVW", self.weight_column):
            for row in (0, len(block.rows) - 1):
                if not block.table.iscelldefined(column, row):
                    raise UnreadableColumn.of(column, self.path, f"see row {block.rows[row]}")

    def refresh_columns(self) -> None:
        """Read the names of the columns again, for this object and its narrowed copies."""
        with open_table(self.path) as table:
            self.columns.clear()
            self.columns.update(table.colnames())

    @property
    def used_windows(self) -> list[Window]:
        """The data descriptions that have selected rows, in the order of their numbers."""
        descriptions = {description for description, _ in self.selected_rows}
        return [self.windows[description] for description in sorted(descriptions)]

    @property
    def selected_hz(self) -> np.ndarray:
        """The centres of the selected channels of all the used windows, in Hz."""
        return np.concatenate([window.selected_hz for window in self.used_windows])

    def column_bytes(self) -> float:
        """Return the size of one column of visibilities, over all the rows."""
        row_counts = np.bincount(self.scalars("DATA_DESC_ID", None))
        cells = sum(
            count * self.windows[description].cells_per_row
            for description, count in enumerate(row_counts)
            if count
        )
        return 8.0 * cells  # a complex number of single precision takes 8 bytes

    def continuum_inflation(self, description: int) -> Inflation:
        """Return the noise inflation of one image of all the selected channels of a description."""
        noise = self.channel_noise.get(description, ChannelNoise())
        return noise.inflation(self.windows[description].channels)

    def narrowed(
        self, keys: list[tuple[int, int]], channels: Mapping[int, np.ndarray]
    ) -> MeasurementSet:
        """Return a copy that selects only the rows of `keys`, each a (description, field).

        For any data description in `channels`, those channels replace the selected ones.
        """
        other = copy.copy(self)
        # These cached properties depend on the selected fields.
        for name in ("fields", "pointings"):
            vars(other).pop(name, None)
        other.windows = {
            description: replace(window, channels=channels.get(description, window.channels))
            for description, window in self.windows.items()
        }
        if set(keys) != set(self.selected_rows):
            codes = description_and_field_codes(
                self.scalars("DATA_DESC_ID", self.rows), self.scalars("FIELD_ID", self.rows)
            )
            wanted_codes = [description_and_field_codes(*key) for key in keys]
            kept = np.flatnonzero(np.isin(codes, wanted_codes))
            other.rows = kept if self.rows is None else self.rows[kept]
            other.selected_rows = {key: self.selected_rows[key] for key in keys}
        return other

    @property
    def selected_cells(self) -> int:
        """The number of visibilities in the selected rows, counting all their channels."""
        return sum(
            count * self.windows[description].cells_per_row
            for (description, _), count in self.selected_rows.items()
        )

    @cached_property
    def fields(self) -> dict[int, Direction]:
        """The phase centres of the selected fields."""
        return self._read_directions(sorted({field for _, field in self.selected_rows}))

    @cached_property
    def pointings(self) -> dict[int, Direction]:
        """Where the dishes point in the selected fields.

        That is REFERENCE_DIR, as `phaseshift` moves PHASE_DIR away from it. Some programs leave
        REFERENCE_DIR at zero, so the phase centre is taken if the two are far apart.
        """
        try:
            references = self._read_directions(list(self.fields), "REFERENCE_DIR")
        except (InputError, RuntimeError, KeyError):
            return self.fields
        reach_radians = (
            POINTING.farthest_pointing * LIGHT_SPEED / (self.middle_hz * self.dishes.min())
        )
        least_cosine = math.cos(min(reach_radians, 1))
        pointings = {}
        for field, centre in self.fields.items():
            is_near = centre.basis[2] @ references[field].basis[2] > least_cosine
            pointings[field] = references[field] if is_near else centre
        return pointings

    @cached_property
    def antenna_names(self) -> list[str]:
        """The names of the antennas. One that is empty or repeated has its number added."""
        names = self.cells("ANTENNA", "NAME")
        return [
            name if name and names.count(name) == 1 else f"{name}#{number}"
            for number, name in enumerate(names)
        ]

    def scalars(self, column: str, rows: np.ndarray | None) -> np.ndarray:
        """Return a column of single values, for the sorted `rows`, or for all if that is None."""
        with open_table(self.path) as table:
            if rows is None:
                return table.getcol(column)
            with table.selectrows(rows) as selected:
                return selected.getcol(column)

    def cells(self, subtable: str, column: str) -> list[Any]:
        """Return every cell of a column of a subtable; none if OBSERVATION is missing."""
        if subtable == "OBSERVATION" and not (self.path / subtable).is_dir():
            return []
        with open_table(self.subtable(subtable)) as table:
            return [read_cell(table, column, row) for row in range(table.nrows())]

    def subtable(self, name: str) -> Path:
        """Return the path of a subtable. A reference table keeps them with its parent."""
        with open_table(self.path) as table:
            if name in table.keywordnames():
                return Path(str(table.getkeyword(name)).removeprefix("Table: "))
        return self.path / name

    def _read_windows(
        self, frequencies: list[np.ndarray], channels: dict[int, np.ndarray]
    ) -> dict[int, Window]:
        """Return the data descriptions by number, less any that name a missing row.

        `frequencies` and the selected `channels` are indexed by spectral window.
        """
        widths = self.cells("SPECTRAL_WINDOW", "CHAN_WIDTH")
        correlations = self.cells("POLARIZATION", "CORR_TYPE")
        spws = self.cells("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID")
        polarizations = self.cells("DATA_DESCRIPTION", "POLARIZATION_ID")
        return {
            number: Window(
                frequencies[spw],
                np.abs(widths[spw]),
                channels.get(spw, np.arange(len(frequencies[spw]))),
                np.asarray(correlations[polarization]),
            )
            for number, (spw, polarization) in enumerate(zip(spws, polarizations, strict=True))
            if spw < len(frequencies) and polarization < len(correlations)
        }

    def _read_directions(
        self, fields: list[int], column: str = "PHASE_DIR"
    ) -> dict[int, Direction]:
        """Return a column of FIELD for these fields, and refuse any that moves on the sky."""
        directions = {}
        with open_table(self.subtable("FIELD")) as table:
            measure_info = table.getcolkeyword(column, "MEASINFO")
            for field in fields:
                frame = _direction_frame(table, measure_info, field)
                terms = read_cell(table, column, field)  # of a polynomial in time
                has_ephemeris = (
                    "EPHEMERIS_ID" in table.colnames() and table.getcell("EPHEMERIS_ID", field) >= 0
                )
                if frame not in FRAMES or has_ephemeris or terms[1:].any():
                    raise InputError(
                        f"field {field} {self.field_names[field]!r} of {self.path} does not track "
                        f"a fixed point of the sky (its frame is {frame}); select another field, "
                        "or move it to one with phaseshift."
                    )
                directions[field] = Direction(frame, *terms[0].tolist())
        return directions

    def blocks(self, table: Any, span: range | None = None) -> Iterator[Block]:
        """Yield the selected rows in blocks, or only those of them that lie in `span`."""
        return self.blocks_of(table, self.rows, span)

    def blocks_of(
        self, table: Any, rows: np.ndarray | None = None, span: range | None = None
    ) -> Iterator[Block]:
        """Yield any sorted `rows` in blocks, whether selected or not; by default, all the rows."""
        cells = {number: window.cells_per_row for number, window in self.windows.items()}
        return blocks(table, cells, rows, span)

    @property
    def other_rows(self) -> np.ndarray:
        """The rows outside the selection."""
        if self.rows is None:
            return np.zeros(0, np.int64)
        return np.setdiff1d(np.arange(self.nrows), self.rows, assume_unique=True)

    def default_model(self, block: Block) -> np.ndarray:
        """Return the model that CASA assumes where there is none: 1 Jy, unpolarised."""
        window = self.windows[block.description]
        shape = (len(block.rows), *window.shape)
        return np.broadcast_to(window.parallel, shape).astype(np.complex64)

    def read_cube(self, block: Block, column: str) -> np.ndarray:
        """Return a column of visibilities, as [row, channel, correlation]."""
        return block.read(column, self.windows[block.description].shape, np.complex64)

    def read_model(self, block: Block, column: str) -> np.ndarray:
        """Return a column as `read_cube` does, with the default model in any undefined cell."""
        try:
            return self.read_cube(block, column)
        except UnreadableColumn:
            values = self.default_model(block)
            for row in np.flatnonzero(self.defined(block, column)).tolist():
                values[row] = block.table.getcell(column, row)
            return values

    def read_flags(self, block: Block) -> np.ndarray:
        """Return FLAG as [row, channel, correlation], with FLAG_ROW and autocorrelations added."""
        flags = block.read("FLAG", self.windows[block.description].shape, np.bool_)
        is_autocorrelation = block.table.getcol("ANTENNA1") == block.table.getcol("ANTENNA2")
        flags[block.table.getcol("FLAG_ROW") | is_autocorrelation] = True
        return flags

    def read_spectrum(self, block: Block, column: str) -> np.ndarray:
        """Return WEIGHT or SIGMA, as [row, channel or 1, correlation].

        The column's _SPECTRUM is used instead in the rows where it is defined.
        """
        shape = self.windows[block.description].shape
        spectrum = f"{column}_SPECTRUM"
        values = block.read(column, shape[1:], np.float32)[:, None]
        if spectrum in self.columns:
            try:
                return block.read(spectrum, shape, np.float32)
            except UnreadableColumn:
                rows = np.flatnonzero(self.defined(block, spectrum))
                if len(rows):
                    values = np.repeat(values, shape[0], axis=1)
                for row in rows.tolist():
                    values[row] = block.table.getcell(spectrum, row)
        return values

    def defined(self, block: Block, column: str) -> np.ndarray:
        """Return whether each row's cell of `column` exists and has the shape of the data."""
        query = f"SELECT isdefined({column}) AS D FROM $1"
        with tables.taql(query, tables=[block.table]) as answer:
            rows = np.flatnonzero(answer.getcol("D"))
        is_defined = np.zeros(len(block.rows), bool)
        if len(rows):
            with block.table.selectrows(rows) as present:
                shapes = np.array(present.getcolshapestring(column))
            is_defined[rows] = shapes == str(list(self.windows[block.description].shape))
        return is_defined

    def read_weights(self, block: Block) -> np.ndarray:
        """Return 1/sigma^2 of the data column, as [row, channel or 1, correlation]."""
        values = self.read_spectrum(block, self.weight_column)
        if self.weight_column == "SIGMA":
            with np.errstate(divide="ignore", over="ignore"):
                return np.where(values > 0, values**-2, np.float32(0))
        return values


def _existing_set(vis: str | os.PathLike[str]) -> Path:
    """Return the path that `vis` names, or refuse it if there is no table there."""
    path = user_path(vis)
    if not os.fspath(vis) or not (path / "table.dat").is_file():
        problem = "is not a Measurement Set" if path.exists() else "does not exist"
        raise InputError(f"vis={os.fspath(vis)!r} {problem}; give the path of a .ms directory.")
    return path


def _mend_if_torn(path: Path) -> None:
    """Complete a change of columns that was stopped midway through the parts of a multi-MS."""
    if is_torn(path):
        with locked(path):
            finish_change(path)


def _follow_reference(path: Path) -> tuple[Path, np.ndarray | None]:
    """Return the set that holds the rows of a reference table, and their sorted numbers in it.

    For any other table, return `path` and None.
    """
    with open_table(path) as table:
        first_part, *other_parts = (Path(name) for name in table.partnames(recursive=True))
        if other_parts or first_part.resolve().is_relative_to(path.resolve()):
            return path, None
        return first_part, np.unique(np.array(table.rownumbers(), np.int64))


def _choose_columns(datacolumn: str, columns: set[str]) -> tuple[str, str]:
    """Return the column of the visibilities to read, and the column that gives their weights."""
    if "CORRECTED_DATA" not in columns:
        return "DATA", "WEIGHT"
    if datacolumn in ("corrected", "residual"):
        return "CORRECTED_DATA", "WEIGHT"
    # WEIGHT follows the calibration, so beside CORRECTED_DATA only SIGMA describes DATA.
    return "DATA", "SIGMA"


def _direction_frame(table: Any, measure_info: Mapping[str, Any], field: int) -> Any:
    """Return the name of the frame of a field's direction, or None if the table gives none.

    `measure_info` is the column's keyword MEASINFO. It names one frame for all the fields, or
    else a column that holds the name or the code of each field's frame.
    """
    if "VarRefCol" not in measure_info:
        return measure_info.get("Ref")
    frame = table.getcell(measure_info["VarRefCol"], field)
    if isinstance(frame, str):
        return frame
    return measure_info["TabRefTypes"][list(measure_info["TabRefCodes"]).index(frame)]
