"""Keep the models that other programs left in a Measurement Set, and bring them back.

Backup n is the columns MODEL_DATA_BACKUP_n and RESIDUAL_DATA_BACKUP_n, and the virtual models
hidden under n; any of the three may be absent.
"""

from __future__ import annotations

import logging
import os
import re
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import virtual
from .access import open_table
from .columns import (
    copy_column,
    digest,
    digest_text,
    new_columns,
    parts_of,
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


@dataclass(frozen=True)
class Survey:
    """What a column holds."""

    foreign: bool  # neither what a task here wrote, nor CASA's default
    outside: int  # the digest of the rows outside the selection

    @classmethod
    def of(cls, ms: MeasurementSet, column: str) -> Survey:
        total, outside, default = 0, 0, True
        with open_table(ms.path) as table:
            for block in ms.blocks_of(table):
                values = ms.read_model(block, column)
                total += digest(values)
                default = default and np.array_equal(values, ms.default_model(block))
                if ms.rows is not None:
                    near = ms.rows[slice(*np.searchsorted(ms.rows, block.rows[[0, -1]] + [0, 1]))]
                    outside += digest(values[~np.isin(block.rows, near)])
            return cls(not default and digest_text(total) != stored_digest(table, column), outside)


def survey(ms: MeasurementSet) -> dict[str, Survey]:
    """Of those of the two columns that exist."""
    return {column: Survey.of(ms, column) for column in COLUMNS if column in ms.columns}


def _versions(ms: MeasurementSet) -> set[int]:
    in_columns = {int(match[1]) for name in ms.columns if (match := _BACKUP.fullmatch(name))}
    return in_columns | virtual.hidden_versions(ms)


def next_version(ms: MeasurementSet) -> int:
    return max(_versions(ms), default=0) + 1


def back_up(ms: MeasurementSet, columns: list[str], version: int) -> None:
    for column in columns:
        name = f"{column}_BACKUP_{version}"
        with new_columns(ms, [name]) as stand_ins:
            copy_column(ms, column, stand_ins[name])
            for part in parts_of(ms.path):
                with open_table(part, write=True) as table:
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
        held = f"its versions are {sorted(versions)}" if versions else "none was ever replaced"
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
    if foreign := [name for name in kept if name in ms.columns and Survey.of(ms, name).foreign]:
        back_up(ms, foreign, newer := next_version(ms))
        log.warning("%s", announcement(ms, newer))
    for column, name in kept.items():
        if column in ms.columns:
            copy_column(ms, name, column)
        for part in parts_of(ms.path):
            with open_table(part, write=True) as table:
                if column in ms.columns:
                    table.removecols(name)
                else:
                    table.renamecol(name, column)
    if lost := virtual.reveal(ms, version):
        log.warning(
            "The virtual model of field(s) %s cannot be brought back: another program has since "
            "replaced or deleted it.", lost,
        )  # fmt: skip
    write_history(ms.path, "restore_model", [f"Restored the model of backup {version}"])
    return version
