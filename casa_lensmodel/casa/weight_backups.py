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

from ..errors import InputError, Notice
from ..parallel.threads import in_pool
from ..resources import scratch_folder
from .access import Block, open_table
from .columns import digest as cell_digest
from .columns import new_columns, replace_columns
from .measurement_set import MeasurementSet

WEIGHT_BACKUP_FORMAT = 1
SPECTRA = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")
_COLUMNS = ("WEIGHT", "SIGMA", *SPECTRA)


def _backups(ms: MeasurementSet) -> list[Path]:
    """Oldest first."""
    found = (file.parent for file in ms.path.glob("LENSMODEL_WEIGHTS/*/backup.json"))
    return sorted((each for each in found if each.name.isdigit()), key=lambda each: int(each.name))


def _record(backup: Path) -> dict[str, Any]:
    record = json.loads((backup / "backup.json").read_text())
    if record["format"] > WEIGHT_BACKUP_FORMAT:
        raise InputError(f"the weight backup {backup} has a newer format; upgrade casa_lensmodel.")
    return record


def _update(backup: Path, record: dict[str, Any]) -> None:
    (backup / "next.json").write_text(json.dumps(record))
    (backup / "next.json").replace(backup / "backup.json")


def _discard(backup: Path) -> None:
    (backup / "backup.json").unlink()
    shutil.rmtree(backup)
    with suppress(OSError):
        backup.parent.rmdir()


def half_written(ms: MeasurementSet) -> bool:
    backups = _backups(ms)
    return bool(backups) and _record(backups[-1])["written"] is None


def require_whole_weights(ms: MeasurementSet) -> None:
    if half_written(ms):
        raise InputError(
            f"the weights of {ms.path} are half-written, because lensnoise was stopped; run it "
            "again, or undo it with lensnoise(vis, action='restore')."
        )


def _arrays(ms: MeasurementSet) -> Generator[np.ndarray]:
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            yield block.rows
            for column in (name for name in _COLUMNS if name in ms.columns):
                yield from _cells(ms, block, column)


def _cells(ms: MeasurementSet, block: Block, column: str) -> list[np.ndarray]:
    """Which rows have the column defined, and then the values of those, if there are any."""
    shape = ms.windows[block.description].shape[column not in SPECTRA :]
    with suppress(RuntimeError):
        return [np.ones(len(block.rows), bool), block.read(column, shape, np.float32)]
    defined = ms.defined(block, column) if column in SPECTRA else np.ones(len(block.rows), bool)
    if not defined.any():
        return [defined]
    with block.table.selectrows(np.flatnonzero(defined)) as present:
        return [defined, present.getcol(column)]


def _checksum(values: np.ndarray) -> bytes:
    """A digest is made from these, as SHA-256 of every cell would take longer than the task."""
    octets = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    whole = len(octets) - len(octets) % 8
    return cell_digest(octets[:whole]).to_bytes(8, "little") + octets[whole:].tobytes()


def _weights_digest(ms: MeasurementSet) -> str:
    with closing(_arrays(ms)) as arrays:
        return hashlib.sha256(b"".join(in_pool(_checksum, arrays, 1, ahead=4))).hexdigest()


def _rows_digest(ms: MeasurementSet) -> str:
    digest = hashlib.sha256()
    for column in ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID"):
        digest.update(ms.scalars(column, None).data)
    return digest.hexdigest()


@contextmanager
def backed_up(ms: MeasurementSet) -> Iterator[None]:
    """Save the weights; they count as half-written until the body has finished."""
    earlier, digest = _backups(ms), hashlib.sha256()
    backup = ms.path / "LENSMODEL_WEIGHTS" / str(int(earlier[-1].name) + 1 if earlier else 1)
    columns = [name for name in _COLUMNS if name in ms.columns]
    record = {"format": WEIGHT_BACKUP_FORMAT, "columns": columns, "rows": _rows_digest(ms)}
    with scratch_folder(ms.path) as scratch:
        (stage := scratch / "backup").mkdir()
        with (stage / "cells.npy").open("wb") as file:
            for values in _arrays(ms):
                np.save(file, values, allow_pickle=False)
                digest.update(_checksum(values))
            file.flush()
            os.fsync(file.fileno())
        _update(stage, record | {"written": None})
        backup.parent.mkdir(exist_ok=True)
        shutil.rmtree(backup, ignore_errors=True)
        stage.rename(backup)
    yield
    written = {"written": _weights_digest(ms)}
    # Weights that lensnoise wrote, and nothing has changed since, are not the originals.
    if earlier and (last := _record(earlier[-1]))["written"] == digest.hexdigest():
        _update(earlier[-1], last | written)
        _discard(backup)
    else:
        _update(backup, record | written)


def undo_unfinished(ms: MeasurementSet) -> list[Notice]:
    """Go back to the weights from before a run that was stopped."""
    if not half_written(ms):
        return []
    _put_back(ms, _backups(ms)[-1])
    message = f"An earlier lensnoise was stopped while it wrote to {ms.path}; its part is undone."
    return [Notice("unfinished_write", message)]


def require_backup(ms: MeasurementSet) -> None:
    if not _backups(ms):
        raise InputError(f"{ms.path} has no backup of its weights: lensnoise has not changed them.")


def restore_weights(ms: MeasurementSet) -> list[Notice]:
    """Bring back the weights that lensnoise first found, or that another program last set."""
    notices = undo_unfinished(ms)
    if backups := _backups(ms):
        written = _record(backups[-1])["written"]
        if written != _weights_digest(ms):
            if notices:
                return notices
            message = (
                f"Another program changed the weights of {ms.path} after lensnoise, and "
                "that change is undone too. If it was applycal, run it again."
            )
            notices.append(Notice("weights_changed", message))
        _put_back(ms, backups[-1])
    return notices


def _saved(backup: Path, column: str) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """For each block: the rows in which `column` was defined, and its values."""
    columns, path = _record(backup)["columns"], backup / "cells.npy"
    with path.open("rb") as file:
        while file.tell() < path.stat().st_size:
            rows = np.load(file, allow_pickle=False)
            for name in columns:
                defined = np.load(file, allow_pickle=False)
                values = np.load(file, allow_pickle=False) if defined.any() else None
                if name == column:
                    yield rows[defined], values


def _put_back(ms: MeasurementSet, backup: Path) -> None:
    record = _record(backup)
    if record["rows"] != _rows_digest(ms):
        raise InputError(
            f"the rows of {ms.path} have changed since its weights were saved, so they cannot be "
            f"restored; to go on without them, remove {backup}."
        )
    _update(backup, record | {"written": None})

    def fill(column: str, target: str) -> None:
        with open_table(ms.path, write=True) as table:
            for rows, values in _saved(backup, column):
                if values is not None:
                    with table.selectrows(rows) as selected:
                        selected.putcol(target, values)

    for column in record["columns"]:
        if column not in SPECTRA:
            fill(column, column)
            continue
        # A new column, because a cell cannot be made undefined again.
        sparse = sum(len(rows) for rows, _ in _saved(backup, column)) < ms.nrows
        with new_columns(ms, [column], real=True, sparse=sparse) as stand_ins:
            fill(column, stand_ins[column])
    replace_columns(ms, {name: "" for name in SPECTRA if name not in record["columns"]})
    _discard(backup)
