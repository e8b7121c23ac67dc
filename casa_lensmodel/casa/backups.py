"""Keep the models that other programs left in a Measurement Set, and bring them back.

Backup n is the columns MODEL_DATA_BACKUP_n and RESIDUAL_DATA_BACKUP_n, and the virtual models
hidden under n; any of the three may be absent.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ..errors import InputError
from . import virtual
from .access import open_table
from .columns import (
    digest,
    digest_text,
    each_part,
    new_columns,
    replace_columns,
    require_writable,
    stored_digest,
)  # fmt: skip
from .logbook import write_history
from .measurement_set import MeasurementSet
from .selection import Selection

log = logging.getLogger(__name__)

COLUMNS = ("MODEL_DATA", "RESIDUAL_DATA")
BACKUP_FORMAT = 1
_FORMAT_KEYWORD = "LENSMODEL_FORMAT"
_BACKUP = re.compile(r"(?:MODEL|RESIDUAL)_DATA_BACKUP_(\d+)")


def _is_foreign(ms: MeasurementSet, column: str) -> bool:
    total, default = 0, True
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            values = ms.read_model(block, column)
            total += digest(values)
            default = default and np.array_equal(values, ms.default_model(block))
        return not default and digest_text(total) != stored_digest(table, column)


def foreign_columns(ms: MeasurementSet, columns: Iterable[str] = COLUMNS) -> list[str]:
    """Those that hold neither what a task here wrote, nor CASA's default."""
    return [name for name in columns if name in ms.columns and _is_foreign(ms, name)]


def _versions(ms: MeasurementSet) -> set[int]:
    in_columns = {int(match[1]) for name in ms.columns if (match := _BACKUP.fullmatch(name))}
    return in_columns | virtual.hidden_versions(ms)


def next_version(ms: MeasurementSet) -> int:
    return max(_versions(ms), default=0) + 1


def back_up(ms: MeasurementSet, columns: list[str], version: int) -> None:
    """By a copy: a renamed column would keep storage names that CASA needs for its next one."""
    for column in columns:
        name = f"{column}_BACKUP_{version}"
        with new_columns(ms, [name]) as stand_ins:
            with open_table(ms.path, write=True) as table:
                for block in ms.blocks_of(table):
                    block.table.putcol(stand_ins[name], ms.read_model(block, column))
            for table in each_part(ms):
                table.putcolkeyword(stand_ins[name], _FORMAT_KEYWORD, BACKUP_FORMAT)


def announcement(ms: MeasurementSet, version: int) -> str:
    return (
        f"The model that another program left in {ms.path} is kept. To bring it back: "
        f"casa_lensmodel.restore_model({str(ms.path)!r}, version={version})"
    )


def restore(vis: str | os.PathLike[str], version: int) -> int:
    """See `casa_lensmodel.restore_model`."""
    ms = MeasurementSet(vis, Selection())
    versions = _versions(ms)
    version = version or max(versions, default=0)
    if version not in versions:
        held = (
            f"its versions are {sorted(versions)}"
            if versions
            else "it holds none, and restoring uses one up"
        )
        raise InputError(f"{ms.path} has no such backup of a model: {held}.")
    require_writable(ms.path, "")
    kept = {
        column: name for column in COLUMNS if (name := f"{column}_BACKUP_{version}") in ms.columns
    }
    with open_table(ms.path) as table:
        formats = [table.getcolkeywords(name).get(_FORMAT_KEYWORD, 1) for name in kept.values()]
    if max(formats, default=1) > BACKUP_FORMAT:
        raise InputError(f"the backup in {ms.path} has a newer format; upgrade casa_lensmodel.")

    # What the restored model displaces is kept in its turn, unless a task here can make it again.
    if foreign := foreign_columns(ms, kept):
        back_up(ms, foreign, newer := next_version(ms))
        log.warning("%s", announcement(ms, newer))
    # Our residuals belong to our model, so they go with it.
    stale = (
        {}
        if "RESIDUAL_DATA" in kept or foreign_columns(ms, ["RESIDUAL_DATA"])
        else {"RESIDUAL_DATA": ""}
    )
    replace_columns(ms, stale | kept)
    if lost := virtual.reveal(ms, version):
        log.warning(
            "The virtual model of field(s) %s cannot be brought back: another program has since "
            "replaced or deleted it.", lost,
        )  # fmt: skip
    with suppress(RuntimeError):
        write_history(ms.path, "restore_model", [f"Restored the model of backup {version}"])
    return version
