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
    open_table,
    read_cell,
    require_unlocked,
)
from casa_lensmodel.casa.ms.locks import locked
from casa_lensmodel.casa.ms.restructure import finish_change, is_torn
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise, Inflation
from casa_lensmodel.models.instrument.model import InstrumentModel

_PARALLEL_HANDS = (1, 5, 8, 9, 12)  # casacore's codes for I, RR, LL, XX and YY


@dataclass(frozen=True)
class Window:
    """A data description."""

    frequencies: np.ndarray
    widths: np.ndarray
    channels: np.ndarray  # the selected ones
    correlations: np.ndarray  # casacore's codes

    @property
    def parallel(self) -> np.ndarray:
        """For each correlation, whether it measures Stokes I."""
        return np.isin(self.correlations, _PARALLEL_HANDS)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frequencies), len(self.correlations)


class MeasurementSet:
    """No table stays open between calls.

    For a reference table, `path` is the set that holds its rows, and they narrow the selection.
    """

    def __init__(self, vis: str | os.PathLike[str], selection: Selection) -> None:
        self.given = self.path = user_path(vis)
        self.selection, referenced = selection, None
        if not os.fspath(vis) or not (self.path / "table.dat").is_file():
            what = "is not a Measurement Set" if self.path.exists() else "does not exist"
            raise InputError(f"vis={os.fspath(vis)!r} {what}; give the path of a .ms directory.")
        if is_torn(self.path):
            with locked(self.path):
                finish_change(self.path)
        with open_table(self.path) as table:
            first, *others = (Path(name) for name in table.partnames(recursive=True))
            if not others and not first.resolve().is_relative_to(self.path.resolve()):
                self.path, referenced = first, np.unique(np.array(table.rownumbers(), np.int64))
        require_unlocked(self.path)
        with open_table(self.path) as table:
            self.columns, self.nrows = set(table.colnames()), table.nrows()
        corrected = selection.datacolumn in ("corrected", "residual")
        corrected = corrected and "CORRECTED_DATA" in self.columns
        self.column = "CORRECTED_DATA" if corrected else "DATA"
        if not {self.column, "UVW"} <= self.columns or not self.nrows:
            raise InputError(f"{self.path} holds no visibilities; give an interferometer's MS.")
        # WEIGHT follows the calibration, so beside CORRECTED_DATA only SIGMA describes DATA.
        raw = self.column == "DATA" and "CORRECTED_DATA" in self.columns
        self.weight_column = "SIGMA" if raw else "WEIGHT"

        self.field_names = self.cells("FIELD", "NAME")
        frequencies = self.cells("SPECTRAL_WINDOW", "CHAN_FREQ")
        names = ", ".join(f"{k} {name!r}" for k, name in enumerate(self.field_names[:20]))
        contents = f"the fields {names}, and {len(frequencies)} spectral window(s)"
        self.rows, channels = selection.resolve(self.path, contents)
        if referenced is not None:
            self.rows = referenced if self.rows is None else np.intersect1d(self.rows, referenced)
            if not len(self.rows):
                raise InputError(f"the selection is empty in the rows that {self.given} refers to.")
        self.windows = self._read_windows(frequencies, channels)

        self.selected_rows: dict[tuple[int, int], int] = {}
        with open_table(self.path) as table:
            for block in self.blocks(table):
                key = (block.description, block.field)
                self.selected_rows[key] = self.selected_rows.get(key, 0) + len(block.rows)
                self.time = float(block.table.getcell("TIME", 0))
                self._require_filled(block)
        sizes = np.array(self.cells("ANTENNA", "DISH_DIAMETER"), float)
        self.dish_metres = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 25.0
        self.dishes, self.instrument = (
            np.where(sizes > 0, sizes, self.dish_metres),
            InstrumentModel(),
        )
        self.channel_noise: dict[int, ChannelNoise] = {}  # by description, once it is measured
        self.middle_hz = float(self.selected_hz.mean())
        self.telescope = next(iter(self.cells("OBSERVATION", "TELESCOPE_NAME")), "")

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
        return [self.windows[k] for k in sorted({k for k, _ in self.selected_rows})]

    @property
    def selected_hz(self) -> np.ndarray:
        return np.concatenate([each.frequencies[each.channels] for each in self.used_windows])

    def column_bytes(self) -> float:
        """Return the size of one column of visibilities, over all the rows."""
        counts = np.bincount(self.scalars("DATA_DESC_ID", None))
        return 8.0 * sum(n * np.prod(self.windows[k].shape) for k, n in enumerate(counts) if n)

    def continuum_inflation(self, description: int) -> Inflation:
        """Return the noise inflation of one image of all the selected channels of a description."""
        noise = self.channel_noise.get(description, ChannelNoise())
        return noise.inflation(self.windows[description].channels)

    def narrowed(
        self, keys: list[tuple[int, int]], channels: Mapping[int, np.ndarray]
    ) -> MeasurementSet:
        """With the rows of those descriptions and fields alone, and in some with fewer channels."""
        other = copy.copy(self)
        for name in ("fields", "pointings"):
            vars(other).pop(name, None)
        other.windows = {
            k: replace(each, channels=channels.get(k, each.channels))
            for k, each in self.windows.items()
        }
        if set(keys) != set(self.selected_rows):
            descriptions, fields = (
                self.scalars(k, self.rows) for k in ("DATA_DESC_ID", "FIELD_ID")
            )
            kept = np.flatnonzero(
                np.isin(descriptions + 1j * fields, [complex(*key) for key in keys])
            )
            other.rows = kept if self.rows is None else self.rows[kept]
            other.selected_rows = {key: self.selected_rows[key] for key in keys}
        return other

    @property
    def selected_cells(self) -> int:
        """Of the selected rows, in all their channels."""
        return sum(n * math.prod(self.windows[k].shape) for (k, _), n in self.selected_rows.items())

    @cached_property
    def fields(self) -> dict[int, Direction]:
        """The phase centres of the selected fields."""
        return self._read_directions(sorted({field for _, field in self.selected_rows}))

    @cached_property
    def pointings(self) -> dict[int, Direction]:
        """Where the dishes point in those fields. `phaseshift` moves PHASE_DIR away from that."""
        try:
            found = self._read_directions(list(self.fields), "REFERENCE_DIR")
        except (InputError, RuntimeError, KeyError):
            return self.fields
        # Some programs leave the column at zero.
        reach = 5 * LIGHT_SPEED / (self.middle_hz * self.dishes.min())
        near = {
            k: each.basis[2] @ found[k].basis[2] > math.cos(min(reach, 1))
            for k, each in self.fields.items()
        }
        return {k: found[k] if near[k] else each for k, each in self.fields.items()}

    @cached_property
    def antenna_names(self) -> list[str]:
        """Made distinct by their numbers where they are not."""
        names = self.cells("ANTENNA", "NAME")
        return [n if n and names.count(n) == 1 else f"{n}#{k}" for k, n in enumerate(names)]

    def scalars(self, column: str, rows: np.ndarray | None) -> np.ndarray:
        """A column of single values, for sorted `rows` or for all."""
        with open_table(self.path) as table:
            if rows is None:
                return table.getcol(column)
            with table.selectrows(rows) as selected:
                return selected.getcol(column)

    def cells(self, subtable: str, column: str) -> list[Any]:
        if subtable == "OBSERVATION" and not (self.path / subtable).is_dir():
            return []
        with open_table(self.subtable(subtable)) as table:
            return [read_cell(table, column, row) for row in range(table.nrows())]

    def subtable(self, name: str) -> Path:
        """Where a subtable is: a reference table keeps them with its parent."""
        with open_table(self.path) as table:
            if name in table.keywordnames():
                return Path(str(table.getkeyword(name)).removeprefix("Table: "))
        return self.path / name

    def _read_windows(
        self, frequencies: list[np.ndarray], channels: dict[int, np.ndarray]
    ) -> dict[int, Window]:
        widths = self.cells("SPECTRAL_WINDOW", "CHAN_WIDTH")
        correlations = self.cells("POLARIZATION", "CORR_TYPE")
        columns = ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
        pairs = zip(*(self.cells("DATA_DESCRIPTION", column) for column in columns), strict=True)
        return {
            number: Window(
                frequencies[spw],
                np.abs(widths[spw]),
                channels.get(spw, np.arange(len(frequencies[spw]))),
                np.asarray(correlations[polarization]),
            )
            for number, (spw, polarization) in enumerate(pairs)
            if spw < len(frequencies) and polarization < len(correlations)
        }

    def _read_directions(
        self, fields: list[int], column: str = "PHASE_DIR"
    ) -> dict[int, Direction]:
        directions = {}
        with open_table(self.subtable("FIELD")) as table:
            info = table.getcolkeyword(column, "MEASINFO")
            for field in fields:
                frame = info.get("Ref")
                if "VarRefCol" in info:
                    frame = table.getcell(info["VarRefCol"], field)
                    if not isinstance(frame, str):
                        frame = info["TabRefTypes"][list(info["TabRefCodes"]).index(frame)]
                terms = read_cell(table, column, field)
                moving = (
                    "EPHEMERIS_ID" in table.colnames() and table.getcell("EPHEMERIS_ID", field) >= 0
                )
                if frame not in FRAMES or moving or terms[1:].any():
                    raise InputError(
                        f"field {field} {self.field_names[field]!r} of {self.path} does not track "
                        f"a fixed point of the sky (its frame is {frame}); select another field, "
                        "or move it to one with phaseshift."
                    )
                directions[field] = Direction(frame, *terms[0].tolist())
        return directions

    def blocks(self, table: Any, span: range | None = None) -> Iterator[Block]:
        """The selected rows, or those of them in `span`."""
        return self.blocks_of(table, self.rows, span)

    def blocks_of(
        self, table: Any, rows: np.ndarray | None = None, span: range | None = None
    ) -> Iterator[Block]:
        """Any rows; by default all."""
        cells = {number: int(np.prod(window.shape)) for number, window in self.windows.items()}
        return blocks(table, cells, rows, span)

    @property
    def other_rows(self) -> np.ndarray:
        """The rows outside the selection."""
        if self.rows is None:
            return np.zeros(0, np.int64)
        return np.setdiff1d(np.arange(self.nrows), self.rows, assume_unique=True)

    def default_model(self, block: Block) -> np.ndarray:
        """What CASA takes the model to be where there is none: 1 Jy, unpolarised."""
        window = self.windows[block.description]
        return np.broadcast_to(window.parallel, (len(block.rows), *window.shape)).astype(
            np.complex64
        )

    def read_cube(self, block: Block, column: str) -> np.ndarray:
        """A column of visibilities, as [row, channel, correlation]."""
        return block.read(column, self.windows[block.description].shape, np.complex64)

    def read_model(self, block: Block, column: str) -> np.ndarray:
        """The same, for a column that may have undefined cells; they get the default model."""
        try:
            return self.read_cube(block, column)
        except UnreadableColumn:
            values = self.default_model(block)
            for row in np.flatnonzero(self.defined(block, column)).tolist():
                values[row] = block.table.getcell(column, row)
            return values

    def read_flags(self, block: Block) -> np.ndarray:
        """FLAG, with flagged rows and autocorrelations added."""
        flags = block.read("FLAG", self.windows[block.description].shape, np.bool_)
        first, second = (block.table.getcol(f"ANTENNA{k}") for k in (1, 2))
        flags[block.table.getcol("FLAG_ROW") | (first == second)] = True
        return flags

    def read_spectrum(self, block: Block, column: str) -> np.ndarray:
        """WEIGHT or SIGMA as [row, channel or 1, correlation]; by channel where that is defined."""
        shape, spectrum = self.windows[block.description].shape, f"{column}_SPECTRUM"
        values = block.read(column, shape[1:], np.float32)[:, None]
        if spectrum in self.columns:
            try:
                return block.read(spectrum, shape, np.float32)
            except UnreadableColumn:
                rows = np.flatnonzero(self.defined(block, spectrum))
                values = np.repeat(values, shape[0], axis=1) if len(rows) else values
                for row in rows.tolist():
                    values[row] = block.table.getcell(spectrum, row)
        return values

    def defined(self, block: Block, column: str) -> np.ndarray:
        """For each row, whether its cell of `column` exists and has the shape of the data."""
        with tables.taql(f"SELECT isdefined({column}) AS D FROM $1", tables=[block.table]) as found:
            rows = np.flatnonzero(found.getcol("D"))
        good = np.zeros(len(block.rows), bool)
        if len(rows):
            with block.table.selectrows(rows) as present:
                shapes = np.array(present.getcolshapestring(column))
            good[rows] = shapes == str(list(self.windows[block.description].shape))
        return good

    def read_weights(self, block: Block) -> np.ndarray:
        """1/sigma^2 of the data column, as [row, channel or 1, correlation]."""
        values = self.read_spectrum(block, self.weight_column)
        if self.weight_column == "SIGMA":
            with np.errstate(divide="ignore", over="ignore"):
                return np.where(values > 0, values**-2, np.float32(0))
        return values
