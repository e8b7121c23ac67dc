"""Cheap copies of a set, whose large files are links to the set's own."""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.casa.ms.access import is_writable, open_here, open_table, parts_of
from casa_lensmodel.casa.ms.disk import is_plain, require_free_space, require_room, temporary_folder
from casa_lensmodel.casa.ms.skeleton import subtable_bytes
from casa_lensmodel.casa.ms.storage import Storage, manager_number


def linked_copy(
    path: Path, target: Path, columns: Collection[str] = (), *, subtables: bool = True
) -> None:
    """Copy a set, so that `columns` and the subtables can be changed with no effect on it.

    The files of the other columns are links, so a write to one of those does reach the set.
    """
    root = path.resolve()
    parts = [part.resolve() for part in parts_of(path)]
    linked = {file for part in parts for file in _files_of_other_columns(part, columns)}

    def copy(source: Path, destination: Path) -> None:
        destination.mkdir()
        for entry in source.iterdir():
            real = entry.resolve()
            new = destination / entry.name
            if entry.name.startswith(("LENSMODEL_", ".")) or not real.exists():
                continue
            if real.is_dir() and not subtables and not any(p.is_relative_to(real) for p in parts):
                continue
            with suppress(OSError):  # Some file systems have no links.
                if real in linked:
                    new.symlink_to(real)
                    continue
                if entry.is_symlink() and real.is_dir() and real.is_relative_to(root):
                    # The parts of a multi-MS share their subtables in this way.
                    new.symlink_to(os.path.relpath(real, source.resolve()))
                    continue
            if real.is_dir():
                copy(entry, new)
            else:
                require_free_space(
                    real.stat().st_size, destination, f"a working copy of {path.name}"
                )
                shutil.copyfile(real, new)

    require_room(0, target, f"a working copy of {path.name}")
    copy(root, target)


def _files_of_other_columns(part: Path, columns: Collection[str]) -> list[Path]:
    """Return the files of a table that hold none of `columns`, and so may be linked.

    Return none if links would not do: CASA opens every file of a table for writing, and a column of
    an unknown kind may keep its cells in any other.
    """
    with open_table(part) as table:
        storages = [storage for storage in Storage.of(table).values() if storage.column in columns]
    if not is_writable(part) or not all(storage.lossless for storage in storages):
        return []
    copied = {None, *(storage.number for storage in storages)}
    return [file.resolve() for file in part.iterdir() if manager_number(file) not in copied]


@contextmanager
def editing(path: Path, columns: Collection[str]) -> Iterator[Any]:
    """Yield the set's table, open for overwriting the cells of `columns`.

    Some storage managers move the cells of all their columns about when one is written, so a kill
    would spoil them all. Those are written in a copy of their files, which then takes their place.
    """
    parts = parts_of(path)
    fragile = set()
    for part in parts:
        with open_table(part) as table:
            storages = Storage.of(table)
        fragile |= {name for name in columns if name in storages and storages[name].moves_cells}
    if not fragile or open_here(parts):
        with open_table(path, write=True) as table:
            yield table
        return
    with scratch_folder(path) as scratch:
        draft = scratch / "draft.ms"
        linked_copy(path, draft, fragile, subtables=False)
        with open_table(draft, write=True) as table:
            yield table
        for part, draft_part in zip(parts, parts_of(draft), strict=True):
            files = (file for file in draft_part.iterdir() if manager_number(file) is not None)
            # A manager's main file refers to its others, so it goes last.
            for file in sorted((file for file in files if not file.is_symlink()), reverse=True):
                if (part / file.name).exists():
                    shutil.copymode(part / file.name, file)
                file.replace(part / file.name)


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """Yield the set, for reading, at a path that means nothing special to a shell."""
    if is_plain(path):
        yield path
        return
    with temporary_folder(subtable_bytes(path), f"a working copy of {path.name}") as folder:
        linked_copy(path, folder / "linked.ms")
        yield folder / "linked.ms"
