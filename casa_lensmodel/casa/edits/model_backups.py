"""Keep what a Measurement Set had as its model before a task wrote one, and bring it back.

Backup n is the columns MODEL_DATA_BACKUP_n and RESIDUAL_DATA_BACKUP_n, and the virtual models
hidden under n; any of the three may be absent. If there was no MODEL_DATA, or it held CASA's
default, no copy is needed: the keyword LENSMODEL_BEFORE of our MODEL_DATA says which it was.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.edits.columns import (
    digest,
    digest_text,
    drop_leftovers,
    each_part,
    is_removable,
    new_columns,
    put_cells,
    replace_columns,
    require_known_storage,
    reserve,
    stand_in_columns,
    stored_digest,
)
from casa_lensmodel.casa.ms import virtual
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.logbook import write_history
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection

log = logging.getLogger(__name__)

COLUMNS = ("MODEL_DATA", "RESIDUAL_DATA")
BACKUP_FORMAT = 1
_FORMAT_KEYWORD = "LENSMODEL_FORMAT"
_BEFORE_KEYWORD = "LENSMODEL_BEFORE"
_BACKUP = re.compile(r"(?:MODEL|RESIDUAL)_DATA_BACKUP_(\d+)")


def _content(ms: MeasurementSet, column: str) -> str:
    """Return what a column holds: "absent", "ours", CASA's "default", or "foreign".

    A column that cannot be removed has to be kept whatever it holds, so it counts as foreign.
    """
    if column not in ms.columns:
        return "absent"
    if not is_removable(ms, column):
        return "foreign"
    total = 0
    is_default = column == "MODEL_DATA"
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            values = ms.read_model(block, column)
            total += digest(values)
            is_default = is_default and np.array_equal(values, ms.default_model(block))
        if digest_text(total) == stored_digest(table, column):
            return "ours"
    return "default" if is_default else "foreign"


def _versions(ms: MeasurementSet) -> set[int]:
    """Return the numbers of the backups that the set holds."""
    matches = (_BACKUP.fullmatch(name) for name in ms.columns)
    in_columns = {int(match[1]) for match in matches if match}
    return in_columns | virtual.hidden_versions(ms)


@dataclass(frozen=True)
class EarlierModel:
    """What the model columns hold now, and what MODEL_DATA held before any task here wrote it."""

    contents: dict[str, str]  # `_content`, by column
    version: int  # of the next backup
    # The note that is stored with our MODEL_DATA: the `format`, the `content` that the column had
    # before it was ours, and the `version` that a backup then took or would have taken.
    before: dict[str, Any]

    @classmethod
    def read(cls, ms: MeasurementSet) -> EarlierModel:
        """Examine the set's model columns, which takes a pass through each."""
        contents = {column: _content(ms, column) for column in COLUMNS}
        version = max(_versions(ms), default=0) + 1
        before = {"format": BACKUP_FORMAT, "content": contents["MODEL_DATA"], "version": version}
        if contents["MODEL_DATA"] == "ours":
            # Version 0.1.0 left no note; to CASA, no column is the same as its default.
            unnoted = before | {"content": "absent", "version": 0}
            with open_table(ms.path) as table:
                before = table.getcolkeywords("MODEL_DATA").get(_BEFORE_KEYWORD, unnoted)
        return cls(contents, version, before)

    @property
    def foreign(self) -> list[str]:
        """The columns that need a backup."""
        return [column for column in COLUMNS if self.contents[column] == "foreign"]

    @property
    def was_blank(self) -> bool:
        """Whether the model is ours, and took the place of none or of CASA's default."""
        return self.contents["MODEL_DATA"] == "ours" and self.before["content"] != "foreign"

    def note_in(self, ms: MeasurementSet, column: str) -> None:
        """Store `before` with the `column` that is to become MODEL_DATA."""
        for table in each_part(ms):
            table.putcolkeyword(column, _BEFORE_KEYWORD, self.before)


@contextmanager
def replacing(
    ms: MeasurementSet,
    new: Sequence[str],
    foreign: Sequence[str],
    version: int,
    others: Mapping[str, str] | None = None,
) -> Iterator[dict[str, str]]:
    """Yield a stand-in for each `new` column. At the end, and in one step, those and the `others`
    take their names, and the `foreign` columns become backup `version`.

    A backup is a copy where the column can be removed, because a renamed column would keep storage
    names that CASA needs for its next one. Any other is renamed, which keeps it bit for bit.
    """
    names = {column: f"{column}_BACKUP_{version}" for column in foreign}
    copied = {column: name for column, name in names.items() if is_removable(ms, column)}
    renamed = {column: name for column, name in names.items() if column not in copied}
    with stand_in_columns(ms, [*new, *copied.values()]) as stand_ins:
        for column, name in copied.items():
            with open_table(ms.path, write=True) as table:
                for block in ms.blocks_of(table):
                    put_cells(ms, block.table, stand_ins[name], ms.read_model(block, column))
        yield stand_ins
        for backup in [*(stand_ins[name] for name in copied.values()), *renamed]:
            for table in each_part(ms):
                table.putcolkeyword(backup, _FORMAT_KEYWORD, BACKUP_FORMAT)
        replace_columns(ms, {**(others or {}), **stand_ins}, keep_as=renamed)


def _fill_default(ms: MeasurementSet, column: str) -> None:
    """Fill every row of `column` with CASA's default model."""
    with open_table(ms.path, write=True) as table:
        for block in ms.blocks_of(table):
            put_cells(ms, block.table, column, ms.default_model(block))


def write_default_model(ms: MeasurementSet) -> None:
    """Give the set a MODEL_DATA that holds CASA's default model."""
    with new_columns(ms, ["MODEL_DATA"]) as stand_ins:
        _fill_default(ms, stand_ins["MODEL_DATA"])


def announcement(ms: MeasurementSet, version: int) -> str:
    """Return the message that tells the user how to restore backup `version`."""
    return (
        f"The model that another program left in {ms.path} is kept. To bring it back: "
        f"casa_lensmodel.restore_model({str(ms.path)!r}, version={version})"
    )


def _version_to_restore(ms: MeasurementSet, present: EarlierModel, wanted: int) -> int:
    """Return the number of the backup to restore: `wanted`, or the latest if that is 0.

    The result is 0 if what came before our columns needed no backup.
    """
    versions = _versions(ms)
    if wanted in versions:
        return wanted
    if not wanted:
        latest = max(versions, default=0)
        if present.was_blank and present.before["version"] > latest:
            return 0
        if latest or "ours" in present.contents.values():
            return latest
    if versions:
        held = f"its versions are {sorted(versions)}"
    else:
        held = "it holds none, and restoring uses one up"
    raise InputError(f"{ms.path} has no such backup of a model: {held}.")


def _backup_columns(ms: MeasurementSet, present: EarlierModel, version: int) -> dict[str, str]:
    """Return the columns of a backup, by the names that they had."""
    names = {column: f"{column}_BACKUP_{version}" for column in COLUMNS}
    kept = {column: name for column, name in names.items() if name in ms.columns}
    with open_table(ms.path) as table:
        formats = [table.getcolkeywords(name).get(_FORMAT_KEYWORD, 1) for name in kept.values()]
    if max([present.before["format"], *formats]) > BACKUP_FORMAT:
        raise InputError(f"the backup in {ms.path} has a newer format; upgrade casa_lensmodel.")
    return kept


def restore(vis: str | os.PathLike[str], version: int) -> int:
    """Bring back a backup of the model, and return its number.

    `casa_lensmodel.restore_model` describes this for users.
    """
    ms = MeasurementSet(vis, Selection(datacolumn="data"))
    reserve(ms, "")
    drop_leftovers(ms)
    present = EarlierModel.read(ms)
    version = _version_to_restore(ms, present, version)
    # As in `replace_columns`, a source of "" leaves the set without that column.
    sources = _backup_columns(ms, present, version)
    require_known_storage(ms, [*sources, *sources.values()], "")
    # What the restored model displaces is kept in its turn, unless a task here can make it again.
    displaced = [column for column in present.foreign if column in sources]
    # Our residuals belong to our model, so they go with it.
    if present.contents["RESIDUAL_DATA"] == "ours":
        sources.setdefault("RESIDUAL_DATA", "")
    defaults = []
    blank_again = present.was_blank and version in (0, present.before["version"])
    if blank_again and "MODEL_DATA" not in sources:
        if present.before["content"] == "default":
            defaults.append("MODEL_DATA")
        else:
            sources["MODEL_DATA"] = ""
    with replacing(ms, defaults, displaced, present.version, sources) as stand_ins:
        for column in defaults:
            _fill_default(ms, stand_ins[column])
    if displaced:
        log.warning("%s", announcement(ms, present.version))
    lost_fields = virtual.reveal(ms, version) if version else []
    if lost_fields:
        log.warning(
            "The virtual model of field(s) %s cannot be brought back: another program has since "
            "replaced or deleted it.",
            lost_fields,
        )
    done = f"Restored the model of backup {version}" if version else "Undid casa_lensmodel's model"
    log.info("%s", done)
    with suppress(RuntimeError, InputError):
        write_history(ms.path, "restore_model", [done])
    return version
