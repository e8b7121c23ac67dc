"""Write new Measurement Sets with the sampling of another: residuals, and mocks."""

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
    """Return the most bytes that `write_copy` writes: data, flags, two spectra, and the rest."""
    rows = sum(ms.selected_rows.values())
    cell_bytes = 8.2 + 4 * len(ms.columns & set(SPECTRA))
    return cell_bytes * ms.selected_cells + 200 * rows + subtable_bytes(ms.path) + 2e6


def write_copy(ms: MeasurementSet, path: Path, data_of: Callable[[Block], np.ndarray]) -> None:
    """Copy the selected rows to `path`, with `data_of` each block as their DATA.

    The channels outside the selection are flagged. CASA's `split` would serve, except that it
    rebuilds the weights from SIGMA, which in many sets is a dummy.
    """
    require_room(copy_bytes(ms), path, f"a copy of {ms.path.name}")
    write_skeleton(ms.path, path, ms.rows, (*STANDARD_COLUMNS, *SPECTRA))
    rows = np.arange(ms.nrows) if ms.rows is None else ms.rows
    shape = ms.used_windows[0].shape
    in_order = len(ms.selected_rows) == 1
    change_columns(path, Change(add=lambda new: add_column(new, "DATA", shape, in_order=in_order)))
    with open_table(ms.path) as table, open_table(path, write=True) as copy:
        for block in ms.blocks(table):
            flags = block.table.getcol("FLAG")
            left_out = np.ones(flags.shape[1], bool)
            left_out[ms.windows[block.description].channels] = False
            with copy.selectrows(np.searchsorted(rows, block.rows)) as copied_rows:
                values = data_of(block)
                require_room(values.nbytes, path, f"a copy of {ms.path.name}")
                copied_rows.putcol("DATA", values)
                copied_rows.putcol("FLAG", flags | left_out[:, None])
        change = _match_weights(copy, ms.weight_column)
    change_columns(path, change)
    forget_virtual_models(MeasurementSet(path, Selection()))


def write_residual_set(ms: MeasurementSet, predictor: Predictor, path: Path, task: str) -> float:
    """Write a copy of the selection whose DATA are its residuals, and return their chi2."""
    block_chi2s = []

    def residuals(block: Block) -> np.ndarray:
        cells = correlations_of(ms, block, predictor.sky.centre)
        fill = predictor.filler(ms, block, cells.baselines)
        block_chi2s.append(predictor.subtract(fill, cells, np.zeros_like(cells.data)))
        return cells.data

    write_copy(ms, path, residuals)
    stamp_set(path, task)
    return sum(block_chi2s)


def stamp_set(path: Path, task: str) -> None:
    """Record the task that made a set, with a digest that shows any later edit."""
    provenance.stamp(path, task, _digest)


def _match_weights(table: tables.table, valid: str) -> Change:
    """Make WEIGHT and SIGMA agree, as both describe DATA in a set that has no other data column.

    `valid` is the one of the two that is right. Returns the change of columns that leaves its
    spectrum as WEIGHT_SPECTRUM, and no other spectrum.
    """
    if valid == "SIGMA":
        derived = "WEIGHT"
        formula = "iif({0} > 0, 1/sqr({0}), 0)"
    else:
        derived = "SIGMA"
        formula = "iif({0} > 0, 1/sqrt({0}), -1)"
    tables.taql(f"UPDATE $1 SET {derived} = {formula.format(valid)}", tables=[table]).close()

    spectrum = f"{valid}_SPECTRUM"
    stale_spectrum = f"{derived}_SPECTRUM"
    remove = (stale_spectrum,) if stale_spectrum in table.colnames() else ()
    if valid == "SIGMA" and spectrum in table.colnames():
        # The sigmas are turned into weights where they are, and the column is then renamed.
        weights = formula.format(spectrum)
        command = f"UPDATE $1 SET {spectrum} = {weights} WHERE isdefined({spectrum})"
        tables.taql(command, tables=[table]).close()
        return Change(remove, {spectrum: "WEIGHT_SPECTRUM"})
    return Change(remove)


def _digest(path: Path) -> str:
    """Return a digest of the data, flags and weights, and of how many columns are not models."""
    ms = MeasurementSet(path, Selection(datacolumn="data"))
    total = len(ms.columns - {"MODEL_DATA", "RESIDUAL_DATA"})
    with open_table(path) as table:
        for block in ms.blocks(table):
            usable = ms.read_weights(block) * ~ms.read_flags(block)
            total += digest(ms.read_cube(block, "DATA")) + digest(usable.astype(np.complex64))
    return digest_text(total)


def set_author(path: Path) -> tuple[str, bool]:
    """Return the task that made a set ("" if none did), and whether it is unedited."""
    return provenance.author(path, _digest)
