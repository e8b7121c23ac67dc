"""New Measurement Sets with the sampling of another: residuals, and mocks."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from casacore import tables

from casa_lensmodel.casa.edits import provenance
from casa_lensmodel.casa.edits.columns import add_column, digest, digest_text
from casa_lensmodel.casa.edits.weight_backups import SPECTRA
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.restructure import Change, change_columns
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.ms.skeleton import STANDARD_COLUMNS, subtable_bytes, write_skeleton
from casa_lensmodel.casa.ms.virtual import forget_virtual_models
from casa_lensmodel.casa.passes.imaging import correlations_of
from casa_lensmodel.casa.passes.prediction import Predictor


def copy_bytes(ms: MeasurementSet) -> float:
    """Return the most that `write_copy` writes: data, flags, two spectra, and the rest."""
    rows = sum(ms.selected_rows.values())
    cell_bytes = 8.2 + 4 * len(ms.columns & set(SPECTRA))
    return cell_bytes * ms.selected_cells + 200 * rows + subtable_bytes(ms.path) + 2e6


def write_copy(ms: MeasurementSet, path: Path, data_of: Callable[[Block], np.ndarray]) -> None:
    """The selected rows, with their other channels flagged, and with new DATA.

    `split` would serve, but that it rebuilds the weights from SIGMA, which in many sets is a dummy.
    """
    require_room(copy_bytes(ms), path, f"a copy of {ms.path.name}")
    write_skeleton(ms.path, path, ms.rows, (*STANDARD_COLUMNS, *SPECTRA))
    rows = np.arange(ms.nrows) if ms.rows is None else ms.rows
    shape, in_order = ms.used_windows[0].shape, len(ms.selected_rows) == 1
    change_columns(path, Change(add=lambda new: add_column(new, "DATA", shape, in_order=in_order)))
    with open_table(ms.path) as table, open_table(path, write=True) as copy:
        for block in ms.blocks(table):
            flags = block.table.getcol("FLAG")
            left_out = np.ones(flags.shape[1], bool)
            left_out[ms.windows[block.description].channels] = False
            with copy.selectrows(np.searchsorted(rows, block.rows)) as twins:
                values = data_of(block)
                require_room(values.nbytes, path, f"a copy of {ms.path.name}")
                twins.putcol("DATA", values)
                twins.putcol("FLAG", flags | left_out[:, None])
        change = _match_weights(copy, ms.weight_column)
    change_columns(path, change)
    forget_virtual_models(MeasurementSet(path, Selection()))


def write_residual_set(ms: MeasurementSet, predictor: Predictor, path: Path, task: str) -> float:
    """Returns chi2."""
    shares = []

    def residuals(block: Block) -> np.ndarray:
        cells = correlations_of(ms, block, predictor.sky.centre)
        fill = predictor.filler(ms, block, cells.baselines)
        shares.append(predictor.subtract(fill, cells, np.zeros_like(cells.data)))
        return cells.data

    write_copy(ms, path, residuals)
    stamp_set(path, task)
    return sum(shares)


def stamp_set(path: Path, task: str) -> None:
    """Record the task that made a set, with a digest that an edit will spoil."""
    provenance.stamp(path, task, _digest)


def _match_weights(table: tables.table, used: str) -> Change:
    """With DATA alone, WEIGHT and SIGMA both describe it. `used` is the one that is right.

    Returns the change of columns that leaves the right spectrum as WEIGHT_SPECTRUM.
    """
    other, rule = ("SIGMA", "iif({0} > 0, 1/sqrt({0}), -1)")
    if used == "SIGMA":
        other, rule = ("WEIGHT", "iif({0} > 0, 1/sqr({0}), 0)")
    tables.taql(f"UPDATE $1 SET {other} = {rule.format(used)}", tables=[table]).close()
    used, other = f"{used}_SPECTRUM", f"{other}_SPECTRUM"
    wrong = (other,) if other in table.colnames() else ()
    if used == "SIGMA_SPECTRUM" and used in table.colnames():
        command = f"UPDATE $1 SET {used} = {rule.format(used)} WHERE isdefined({used})"
        tables.taql(command, tables=[table]).close()
        return Change(wrong, {used: other})
    return Change(wrong)


def _digest(path: Path) -> str:
    """Of the data, the flags and the weights, and of how many columns are not models."""
    ms = MeasurementSet(path, Selection(datacolumn="data"))
    total = len(ms.columns - {"MODEL_DATA", "RESIDUAL_DATA"})
    with open_table(path) as table:
        for block in ms.blocks(table):
            usable = ms.read_weights(block) * ~ms.read_flags(block)
            total += digest(ms.read_cube(block, "DATA")) + digest(usable.astype(np.complex64))
    return digest_text(total)


def set_author(path: Path) -> tuple[str, bool]:
    """The task that made a set ("" if none did), and whether it is unedited."""
    return provenance.author(path, _digest)
