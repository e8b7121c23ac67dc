"""Write a model's visibilities and residuals to MODEL_DATA and RESIDUAL_DATA."""

from __future__ import annotations

import logging
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.casa.edits import model_backups
from casa_lensmodel.casa.edits.columns import (
    DIGEST_KEYWORD,
    digest,
    digest_text,
    each_part,
    interrupted,
    put_cells,
    require_known_storage,
    require_whole_set,
    reserve,
)
from casa_lensmodel.casa.edits.model_backups import COLUMNS
from casa_lensmodel.casa.ms import disk, virtual
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.imaging import block_threads, correlations_of
from casa_lensmodel.casa.passes.prediction import Filler, Predictor
from casa_lensmodel.imaging.stokes import Correlations
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Rows:
    """A block of selected rows, on its way from being read to being written."""

    numbers: np.ndarray
    fill: Filler
    cells: Correlations  # its data become the residuals
    model: np.ndarray  # [row, channel, correlation]; channels not selected hold the earlier model


def require_room(ms: MeasurementSet, extra_columns: int = 0) -> None:
    """Refuse a set that cannot take the model, or else lock it until the task ends."""
    require_whole_set(ms.path, ", or use savemodel='none'")
    reserve(ms, ", or use savemodel='none'")
    require_known_storage(ms, COLUMNS, ", or use savemodel='none'")
    count = extra_columns + len(COLUMNS)
    what = f"writing the model to {ms.path.name}"
    way_out = "free some, or use savemodel='none'"
    disk.require_room(count * ms.column_bytes(), ms.path, what, way_out)


def _partly_selected(ms: MeasurementSet, fields: set[int]) -> set[int]:
    """Return those of the `fields` that have rows or channels outside the selection."""
    with_other_rows = set(np.unique(ms.scalars("FIELD_ID", None)[ms.other_rows]).tolist())
    with_other_channels = {
        field
        for description, field in ms.selected_rows
        if len(ms.windows[description].channels) < ms.windows[description].shape[0]
    }
    return fields & (with_other_rows | with_other_channels)


def write_model(ms: MeasurementSet, predictor: Predictor) -> tuple[float, list[Notice]]:
    """Write the selection's model and residuals, and return chi2 and the warnings.

    A model that another program left is kept as a backup.
    """
    require_room(ms)
    if interrupted(ms):
        log.warning("An earlier task was stopped while it wrote to %s; clearing that up.", ms.path)
    earlier = model_backups.EarlierModel.read(ms)
    overriding = virtual.virtual_fields(ms) & ms.fields.keys()
    # Hiding a field's virtual model hides it outside the selection too, so there it is made real.
    partial = _partly_selected(ms, overriding)
    extra_columns = len(earlier.foreign)
    if partial:
        extra_columns += 2  # for the real copy of the virtual model
    require_room(ms, extra_columns)
    notices = []
    version = earlier.version
    if partial and "MODEL_DATA" not in ms.columns:
        # Without the column, mstransform misses a virtual model in a set that has no SOURCE table.
        model_backups.write_default_model(ms)
    with scratch_folder(ms.path) as scratch:
        real_copy = virtual.RealCopy.make(ms, partial, scratch) if partial else None
        with model_backups.replacing(ms, COLUMNS, earlier.foreign, version) as stand_ins:
            writer = _Writer(ms, [stand_ins[column] for column in COLUMNS], real_copy)
            writer.fill_other_rows()
            chi2 = writer.write_selection(predictor)
            writer.store_digests()
            earlier.note_in(ms, stand_ins["MODEL_DATA"])
    if earlier.foreign or overriding:
        notices.append(Notice("model_replaced", model_backups.announcement(ms, version)))
        log.info("%s", notices[0].message)
    if overriding:
        virtual.hide(ms, overriding, version)
    log.info("Wrote MODEL_DATA and RESIDUAL_DATA of %s", ms.path)
    return chi2, notices


class _Writer:
    """Fills the two `columns`, for the model and the residuals, and adds up their digests.

    `real_copy` holds the virtual models that must be kept outside the selection.
    """

    def __init__(
        self, ms: MeasurementSet, columns: list[str], real_copy: virtual.RealCopy | None
    ) -> None:
        self._ms = ms
        self._columns = columns
        self._real_copy = real_copy
        self._digests = [0, 0]

    def _earlier_model(self, block: Block) -> np.ndarray:
        """Return the model that CASA would have used for the block until now."""
        if self._real_copy and block.field in self._real_copy.fields:
            return self._real_copy.read(block)
        if "MODEL_DATA" in self._ms.columns:
            return self._ms.read_model(block, "MODEL_DATA")
        return self._ms.default_model(block)

    def _put(self, selected: Any, model: np.ndarray, residuals: np.ndarray) -> None:
        """Write the two columns in the `selected` rows."""
        for k, values in enumerate((model, residuals)):
            put_cells(self._ms, selected, self._columns[k], values)
            self._digests[k] += digest(values)

    def fill_other_rows(self) -> None:
        """Give the rows outside the selection their earlier model, and its residuals."""
        ms = self._ms
        with open_table(ms.path, write=True) as table:
            for block in ms.blocks_of(table, ms.other_rows):
                model = self._earlier_model(block)
                self._put(block.table, model, ms.read_cube(block, ms.column) - model)

    def write_selection(self, predictor: Predictor) -> float:
        """Write the model and the residuals of the selected rows, and return chi2."""
        ms = self._ms
        nthreads = block_threads(predictor.gridder)
        # The threads take a block each, so each transform runs on one.
        predictor = replace(predictor, gridder=predictor.gridder.alone())

        def read(table: Any) -> Generator[_Rows]:
            for block in ms.blocks(table):
                cells = correlations_of(ms, block, predictor.sky.centre)
                has_all_channels = len(cells.channels) == cells.data.shape[1]
                model = (
                    np.empty_like(cells.data) if has_all_channels else self._earlier_model(block)
                )
                yield _Rows(block.rows, predictor.filler(ms, block, cells.baselines), cells, model)

        def subtract(rows: _Rows) -> tuple[_Rows, float]:
            return rows, predictor.subtract(rows.fill, rows.cells, rows.model)

        total_chi2 = 0.0
        with open_table(ms.path, write=True) as table, closing(read(table)) as blocks:
            for rows, chi2 in in_threads(subtract, blocks, nthreads):
                with table.selectrows(rows.numbers) as selected:
                    self._put(selected, rows.model, rows.cells.data)
                total_chi2 += chi2
        return total_chi2

    def store_digests(self) -> None:
        """Store each column's digest. One whose cells still match is ours, and needs no backup."""
        for table in each_part(self._ms):
            for column, total in zip(self._columns, self._digests, strict=True):
                table.putcolkeyword(column, DIGEST_KEYWORD, digest_text(total))
