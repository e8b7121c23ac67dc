"""Add, rename and remove the columns of a set, in one step. All such changes come here.

casacore deletes a column's files before it rewrites the table's description, `table.dat`, and a
multi-MS opens only while all its parts have the same columns. So a change is made on a draft of
each part, whose files are links to the part's own, and takes effect when the draft's `table.dat`
replaces the part's. Only then are files deleted.

The drafts are the numbered folders in LENSMODEL_CHANGE, inside the set. Its `change.json` appears
once they are whole. It has the format, and for each part its path, a digest of its old `table.dat`,
and the numbers of the storage managers that come or go.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.ms.access import open_here, open_table, parts_of
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.locks import locked
from casa_lensmodel.casa.ms.storage import Storage, manager_number

CHANGE_FORMAT = 1
_FOLDER = "LENSMODEL_CHANGE"
_LOCK_HEADER_BYTES = 260  # the list of waiting processes, which is all that a new table.lock has
_DISPLACED = "LENSMODEL_DISPLACED_"


@dataclass(frozen=True)
class Change:
    """A change to the columns of a table.

    Columns are removed, then renamed in the order given, and then `add` is called with the table.
    """

    remove: Sequence[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)  # from the old name to the new
    add: Callable[[Any], None] | None = None

    def check(self, table: Any) -> None:
        """Refuse what a column's storage manager is not known to allow."""
        storage = Storage.of(table)
        refused = [name for name in self.remove if not storage[name].removable]
        refused += [name for name in self.rename if not storage[name].renamable]
        if refused:
            raise InputError(
                f"the column {refused[0]} of {table.name()} cannot safely be renamed or removed "
                f"in its storage manager, {storage[refused[0]].manager}; copy the set with split."
            )

    def apply(self, table: Any) -> None:
        """Make the change in one plain table, which is open for writing."""
        self.check(table)
        for name in self.remove:
            # A hypercolumn's definition outlives its column, and CASA's concat fails on one that
            # has a standard name. The definition does follow a new name.
            spare = _DISPLACED + name
            while spare in table.colnames():
                spare += "_"
            table.renamecol(name, spare)
            table.removecols(spare)
        for old, new in self.rename.items():
            table.renamecol(old, new)
        if self.add:
            self.add(table)
        table.flush()


def change_columns(path: Path, change: Change) -> None:
    """Make the change in every part of a set, or in none."""
    if change == Change():
        return
    with locked(path):
        finish_change(path)
        parts = parts_of(path)
        removed_managers = []
        for part in parts:
            with open_table(part, write=True) as table:
                change.check(table)
                storage = Storage.of(table)
                # This has table.dat written afresh, with the present number of rows.
                table.putkeyword(_FOLDER, True)
                table.removekeyword(_FOLDER)
            removed_managers.append({storage[name].number for name in change.remove})
        require_room(100_000 * len(parts), path, f"changing the columns of {path.name}")
        try:
            if _link_drafts(path, parts, removed_managers):
                _change_drafts(path, parts, removed_managers, change)
                _commit(path, _read_journal(path))
            else:
                for part in parts:
                    with open_table(part, write=True) as table:
                        change.apply(table)
        finally:
            finish_change(path)


def _link_drafts(path: Path, parts: list[Path], removed_managers: list[set[int]]) -> bool:
    """Make a draft of each part out of links to its files, and return whether that worked.

    There can be no drafts if the file system has no links, or if the caller has a part open in
    python-casacore, which would go on using the old description. `removed_managers` holds, for each
    part, the numbers of the storage managers that the change removes.
    """
    if open_here(parts):
        return False
    for k, part in enumerate(parts):
        draft = path / _FOLDER / str(k)
        draft.mkdir(parents=True)
        for file in part.glob("table.*"):
            number = manager_number(file)
            if number is None:
                shutil.copy(file, draft)
                continue
            try:
                if number in removed_managers[k]:
                    os.link(file, draft / file.name)  # casacore deletes what a symlink points to
                else:
                    os.symlink(file.resolve(), draft / file.name)
            except OSError:
                return False
    return True


def _change_drafts(
    path: Path, parts: list[Path], removed_managers: list[set[int]], change: Change
) -> None:
    """Make the change in every draft, and then write the journal, `change.json`."""
    entries = []
    for k, part in enumerate(parts):
        draft = path / _FOLDER / str(k)
        old = _description_digest(draft)
        with open_table(draft, write=True) as table:
            change.apply(table)
        with open_table(draft):
            pass  # A description that cannot be opened never reaches the set.
        with (draft / "table.dat").open("rb") as description:
            os.fsync(description.fileno())
        added = {manager_number(file) or 0 for file in _new_files(draft)}
        relative = str(part.resolve().relative_to(path.resolve()))
        entries.append(
            {"part": relative, "old": old, "managers": sorted(removed_managers[k] | added)}
        )
    journal = path / _FOLDER / "next.json"
    journal.write_text(json.dumps({"format": CHANGE_FORMAT, "parts": entries}))
    journal.replace(journal.with_name("change.json"))


def _new_files(draft: Path) -> list[Path]:
    """Return the storage managers' files in a draft that are not symbolic links."""
    files = (file for file in draft.iterdir() if manager_number(file) is not None)
    return [file for file in files if not file.is_symlink()]


def _description_digest(part: Path) -> str:
    """Return a digest of a table's description, `table.dat`."""
    return hashlib.sha256((part / "table.dat").read_bytes()).hexdigest()


def _read_journal(path: Path) -> list[dict[str, Any]]:
    """Return the journal's entry for each part; none if there is no journal."""
    try:
        journal = json.loads((path / _FOLDER / "change.json").read_text())
    except FileNotFoundError:
        return []
    if journal["format"] > CHANGE_FORMAT:
        raise InputError(f"{path / _FOLDER} has a newer format; upgrade casa_lensmodel.")
    return journal["parts"]


def _pending(path: Path, entries: list[dict[str, Any]]) -> dict[Path, dict[str, Any]]:
    """Return the entries of the parts that have not been changed yet, by their drafts."""
    drafts = {path / _FOLDER / str(k): entry for k, entry in enumerate(entries)}
    return {draft: entry for draft, entry in drafts.items() if (draft / "table.dat").exists()}


def _commit(path: Path, entries: list[dict[str, Any]]) -> None:
    """Move the new files and description of each pending draft into its part."""
    pending = _pending(path, entries)
    for entry in pending.values():
        if _description_digest(path / entry["part"]) != entry["old"]:
            raise InputError(
                f"another program changed the columns or keywords of {path / entry['part']} while "
                "a task here was changing them; let it finish, and run the task again."
            )
    for draft, entry in pending.items():
        for file in _new_files(draft):
            file.replace(path / entry["part"] / file.name)
    # table.lock ends in a record of the last write, by which a process that has the table open
    # learns of changes. No process can lock a table whose record has another number of columns.
    locks = {draft: path / entry["part"] / "table.lock" for draft, entry in pending.items()}
    for lock in locks.values():
        os.truncate(lock, _LOCK_HEADER_BYTES)
    for draft, entry in pending.items():
        (draft / "table.dat").replace(path / entry["part"] / "table.dat")
    for draft, lock in locks.items():
        with lock.open("r+b") as file:
            file.write((draft / "table.lock").read_bytes())


def is_torn(path: Path) -> bool:
    """Return whether a task was stopped with only some parts of a multi-MS changed."""
    entries = _read_journal(path)
    return 0 < len(_pending(path, entries)) < len(entries)


def finish_change(path: Path) -> None:
    """Complete a change that has begun to take effect, and drop any other.

    The files that it left unused are deleted. The caller holds the lock of the set.
    """
    if not (path / _FOLDER).exists():
        return
    entries = _read_journal(path)
    if is_torn(path):
        _commit(path, entries)
    for entry in entries:
        with open_table(path / entry["part"]) as table:
            in_use = {storage.number for storage in Storage.of(table).values()}
            unused = set(entry["managers"]) - in_use
        for file in (path / entry["part"]).iterdir():
            if manager_number(file) in unused:
                file.unlink()
    (path / _FOLDER / "change.json").unlink(missing_ok=True)
    shutil.rmtree(path / _FOLDER)
