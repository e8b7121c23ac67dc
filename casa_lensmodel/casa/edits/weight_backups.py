"""Backups of the four weight columns, in the folder LENSMODEL_WEIGHTS of a Measurement Set.

Backup n is the subfolder n. Its `cells.npy` is a run of arrays in numpy's format: for each block of
rows, their numbers, and then for each column that existed, which of its cells were defined and the
values of those. Its `backup.json` has the format, the columns, a digest of the rows' times and
baselines, and `written`: a digest of the weights that replaced it, or null until they are whole.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.casa.edits.columns import (
    KEPT,
    drop_leftovers,
    is_quantised,
    new_columns,
    put_cells,
    replace_columns,
    require_known_storage,
    storage_of,
)
from casa_lensmodel.casa.edits.columns import digest as cell_digest
from casa_lensmodel.casa.ms.access import Block, UnreadableColumn, open_table
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.drafts import editing
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.numerics.parallel.threads import in_pool

WEIGHT_BACKUP_FORMAT = 1
SPECTRA = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")
_COLUMNS = ("WEIGHT", "SIGMA", *SPECTRA)


def _backups(ms: MeasurementSet) -> list[Path]:
    """Return the folders of the set's backups, oldest first."""
    folders = (file.parent for file in ms.path.glob("LENSMODEL_WEIGHTS/*/backup.json"))
    numbered = (folder for folder in folders if folder.name.isdigit())
    return sorted(numbered, key=lambda folder: int(folder.name))


def _record(backup: Path) -> dict[str, Any]:
    """Return the contents of a backup's `backup.json`, or refuse a newer format."""
    record = json.loads((backup / "backup.json").read_text())
    if record["format"] > WEIGHT_BACKUP_FORMAT:
        raise InputError(f"the weight backup {backup} has a newer format; upgrade casa_lensmodel.")
    return record


def _update(backup: Path, record: dict[str, Any]) -> None:
    """Replace a backup's `backup.json` in one step."""
    (backup / "next.json").write_text(json.dumps(record))
    (backup / "next.json").replace(backup / "backup.json")


def _discard(backup: Path) -> None:
    """Remove a backup. Its record goes first, so that a part of one is never taken for whole."""
    (backup / "backup.json").unlink()
    shutil.rmtree(backup)
    with suppress(OSError):
        backup.parent.rmdir()


def half_written(ms: MeasurementSet) -> bool:
    """Return whether a task was stopped while it wrote or restored the weights."""
    backups = _backups(ms)
    return bool(backups) and _record(backups[-1])["written"] is None


def require_whole_weights(ms: MeasurementSet) -> None:
    """Refuse a set whose weights are half-written."""
    if half_written(ms):
        raise InputError(
            f"the weights of {ms.path} are half-written, because lensnoise was stopped; run it "
            "again, or undo it with lensnoise(vis, action='restore')."
        )


def _arrays(ms: MeasurementSet) -> Generator[np.ndarray]:
    """Yield the set's present weights, as the arrays of a backup's `cells.npy`."""
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            yield block.rows
            for column in _COLUMNS:
                if column in ms.columns:
                    yield from _cells(ms, block, column)


def _cells(ms: MeasurementSet, block: Block, column: str) -> list[np.ndarray]:
    """Return which rows have the column defined, and then their values if there are any."""
    shape = ms.windows[block.description].shape
    every_row = np.ones(len(block.rows), bool)
    if column in ("WEIGHT", "SIGMA"):
        return [every_row, block.read(column, shape[1:], np.float32)]
    with suppress(UnreadableColumn):
        return [every_row, block.read(column, shape, np.float32)]
    defined = ms.defined(block, column)
    if not defined.any():
        return [defined]
    with block.table.selectrows(np.flatnonzero(defined)) as present:
        return [defined, present.getcol(column)]


def _checksum(values: np.ndarray) -> bytes:
    """Return a few bytes that stand for an array in a digest.

    SHA-256 of every cell would take longer than the rest of the task.
    """
    octets = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    whole = len(octets) - len(octets) % 8
    return cell_digest(octets[:whole]).to_bytes(8, "little") + octets[whole:].tobytes()


def _weights_digest(ms: MeasurementSet) -> str:
    """Return a digest of the set's present weights."""
    with closing(_arrays(ms)) as arrays:
        return hashlib.sha256(b"".join(in_pool(_checksum, arrays, 1, ahead=4))).hexdigest()


def _rows_digest(ms: MeasurementSet) -> str:
    """Return a digest of the time, baseline and data description of every row."""
    digest = hashlib.sha256()
    for column in ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID"):
        digest.update(ms.scalars(column, None).data)
    return digest.hexdigest()


def require_restorable(ms: MeasurementSet, way_out: str) -> None:
    """Refuse weights whose storage could not be relied on to take them back."""
    require_known_storage(ms, _COLUMNS, way_out, in_place=True)


def backup_bytes(ms: MeasurementSet) -> float:
    """Return about how many bytes a backup of the weights takes."""
    return len(ms.columns & set(SPECTRA)) * ms.column_bytes() / 2 + 50 * ms.nrows


@contextmanager
def backed_up(ms: MeasurementSet) -> Iterator[None]:
    """Save the weights; they count as half-written until the body has finished."""
    earlier = _backups(ms)
    number = int(earlier[-1].name) + 1 if earlier else 1
    backup = ms.path / "LENSMODEL_WEIGHTS" / str(number)
    saved_digest = hashlib.sha256()
    columns = [name for name in _COLUMNS if name in ms.columns]
    record = {"format": WEIGHT_BACKUP_FORMAT, "columns": columns, "rows": _rows_digest(ms)}
    require_room(backup_bytes(ms), ms.path, f"the backup of the weights of {ms.path.name}")
    with scratch_folder(ms.path) as scratch:
        stage = scratch / "backup"
        stage.mkdir()
        with (stage / "cells.npy").open("wb") as file:
            for values in _arrays(ms):
                np.save(file, values, allow_pickle=False)
                saved_digest.update(_checksum(values))
            file.flush()
            os.fsync(file.fileno())
        _update(stage, record | {"written": None})
        backup.parent.mkdir(exist_ok=True)
        shutil.rmtree(backup, ignore_errors=True)
        stage.rename(backup)
    yield
    written = {"written": _weights_digest(ms)}
    # Weights that lensnoise wrote, and nothing has changed since, are not the originals.
    last_record = _record(earlier[-1]) if earlier else None
    if last_record and last_record["written"] == saved_digest.hexdigest():
        _update(earlier[-1], last_record | written)
        _discard(backup)
    else:
        _update(backup, record | written)


def undo_unfinished(ms: MeasurementSet) -> list[Notice]:
    """Go back to the weights from before a run that was stopped."""
    if not half_written(ms):
        return []
    notices = _put_back(ms, _backups(ms)[-1])
    message = f"An earlier lensnoise was stopped while it wrote to {ms.path}; its part is undone."
    return [Notice("unfinished_write", message), *notices]


def require_backup(ms: MeasurementSet) -> None:
    """Refuse a set that has no backup of its weights, or whose backup is of other rows."""
    if not _backups(ms):
        raise InputError(f"{ms.path} has no backup of its weights: lensnoise has not changed them.")
    _require_same_rows(ms, _backups(ms)[-1])


def _require_same_rows(ms: MeasurementSet, backup: Path) -> None:
    """Refuse a backup that was made when the set had other rows."""
    if _record(backup)["rows"] != _rows_digest(ms):
        raise InputError(
            f"the rows of {ms.path} have changed since its weights were saved, as they do when "
            "concat copies a backup along, so they cannot be restored. Restore the set that they "
            f"came from, or to go on without them, remove {backup}."
        )


def restore_weights(ms: MeasurementSet) -> list[Notice]:
    """Bring back the weights that lensnoise first found, or that another program last set."""
    notices = undo_unfinished(ms)
    backups = _backups(ms)
    if not backups:
        return notices
    if _record(backups[-1])["written"] != _weights_digest(ms):
        if notices:
            # Undoing the stopped run has brought back another program's weights, which stay.
            return notices
        message = (
            f"Another program changed the weights of {ms.path} after lensnoise, and "
            "that change is undone too. If it was applycal, run it again."
        )
        notices.append(Notice("weights_changed", message))
    return notices + _put_back(ms, backups[-1])


def _saved(backup: Path, column: str) -> Generator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield, for each block of a backup, the rows in which `column` was defined and its values."""
    columns = _record(backup)["columns"]
    path = backup / "cells.npy"
    with path.open("rb") as file:
        while file.tell() < path.stat().st_size:
            rows = np.load(file, allow_pickle=False)
            for name in columns:
                defined = np.load(file, allow_pickle=False)
                values = np.load(file, allow_pickle=False) if defined.any() else None
                if name == column:
                    yield rows[defined], values


def _put_back(ms: MeasurementSet, backup: Path) -> list[Notice]:
    """Restore the four columns from a backup, and then discard it.

    The weights count as half-written meanwhile, so a run that is stopped can be finished later.
    """
    _require_same_rows(ms, backup)
    require_room(ms.column_bytes() / 2, ms.path, f"restoring the weights of {ms.path.name}")
    record = _record(backup)
    notices = []
    _update(backup, record | {"written": None})
    drop_leftovers(ms)
    for column in ("WEIGHT", "SIGMA"):
        _fill(ms, backup, column, column)
    for column in SPECTRA:
        if is_quantised(ms, column):
            notices += _put_back_quantised(ms, backup, column)
        elif column in record["columns"]:
            _put_back_spectrum(ms, backup, column)
        else:
            replace_columns(ms, {column: ""})
    _discard(backup)
    return notices


def _fill(ms: MeasurementSet, backup: Path, column: str, target: str) -> None:
    """Write the values that the backup has for `column` to the column `target`."""
    with editing(ms.path, [target]) as table:
        for rows, values in _saved(backup, column):
            if values is not None:
                with table.selectrows(rows) as selected:
                    put_cells(ms, selected, target, values)


def _holds(ms: MeasurementSet, backup: Path, column: str, candidate: str) -> bool:
    """Return whether the column `candidate` is, bit for bit, the backup's `column`."""
    if column not in _record(backup)["columns"]:
        return False
    with open_table(ms.path) as table, closing(_saved(backup, column)) as saved:
        for block in ms.blocks_of(table):
            rows, values = next(saved, (np.zeros(0), None))
            defined, *cells = _cells(ms, block, candidate)
            if not np.array_equal(block.rows[defined], rows):
                return False
            if values is not None and cells[0].tobytes() != values.tobytes():
                return False
    return True


def _put_back_spectrum(ms: MeasurementSet, backup: Path, column: str) -> None:
    """Restore a per-channel column.

    This uses the column that was set aside, or the present one, or failing those a new one.
    """
    for candidate in sorted(name for name in ms.columns if name.startswith(KEPT + column)):
        if _holds(ms, backup, column, candidate):
            replace_columns(ms, {column: candidate})
            return
    sparse = sum(len(rows) for rows, _ in _saved(backup, column)) < ms.nrows
    if not sparse and is_overwritable(ms, column):
        _fill(ms, backup, column, column)
    elif column not in ms.columns or not _holds(ms, backup, column, column):
        # A cell cannot be made undefined again.
        with new_columns(ms, [column], real=True, sparse=sparse) as stand_ins:
            _fill(ms, backup, column, stand_ins[column])


def is_overwritable(ms: MeasurementSet, column: str) -> bool:
    """Return whether a per-channel column is there in every row, and is stored with no loss."""
    storages = storage_of(ms, column)
    if not storages or not all(storage.lossless for storage in storages):
        return False
    with open_table(ms.path) as table:
        return all(ms.defined(block, column).all() for block in ms.blocks_of(table))


def _put_back_quantised(ms: MeasurementSet, backup: Path, column: str) -> list[Notice]:
    """Restore a per-channel column that Dysco compresses.

    This is exact, unless the set was compressed after the backup was made.
    """
    if _holds(ms, backup, column, column):
        return []
    with new_columns(ms, [column], real=True) as stand_ins:
        with open_table(ms.path, write=True) as table:
            for block in ms.blocks_of(table):
                channels, hands = ms.windows[block.description].shape
                by_row = block.read("WEIGHT", (hands,), np.float32)[:, None]
                put_cells(ms, block.table, stand_ins[column], np.repeat(by_row, channels, axis=1))
        _fill(ms, backup, column, stand_ins[column])
    if _holds(ms, backup, column, column):
        return []
    message = (
        f"{column} of {ms.path} was compressed with Dysco after its backup was made, so it holds "
        "the old weights only as Dysco rounds them. WEIGHT and SIGMA are restored exactly."
    )
    return [Notice("weights_rounded", message)]
