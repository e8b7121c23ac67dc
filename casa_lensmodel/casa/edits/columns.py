"""Write whole columns of a Measurement Set, so that none is ever seen half-written.

New values go to a stand-in column, which takes the real name in one step when it is complete. A
task that is stopped leaves only stand-ins, which the next one removes.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.edits.settings import EDITS
from casa_lensmodel.casa.ms.access import (
    BLOCK_CELLS,
    held_by_casa,
    is_writable,
    open_table,
    parts_of,
)
from casa_lensmodel.casa.ms.disk import require_free_space, require_room
from casa_lensmodel.casa.ms.locks import lock_for_task, locked
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.restructure import Change, change_columns, finish_change
from casa_lensmodel.casa.ms.storage import Storage
from casa_lensmodel.numerics.compiling import compiled

DIGEST_KEYWORD = "LENSMODEL_DIGEST"
_UNFINISHED = "LENSMODEL_UNFINISHED_"
_DISPLACED = "LENSMODEL_DISPLACED_"
KEPT = "LENSMODEL_KEPT_"  # a column that had to give up its name, and cannot be removed


def digest(values: np.ndarray) -> int:
    """Return a checksum of cells of 8 bytes. Those of several arrays add up, modulo 2^64."""
    return int(_mixed_sum(np.ascontiguousarray(values).view(np.uint64).ravel()))


@compiled
def _mixed_sum(words: np.ndarray) -> np.uint64:
    """Return the sum of the words, each scrambled first so that changes do not cancel."""
    total = np.uint64(0)
    for k in range(len(words)):
        word = words[k] * np.uint64(0x9E3779B97F4A7C15)
        total += word ^ (word >> np.uint64(29))
    return total


def digest_text(total: int) -> str:
    """Return a sum of results of `digest` as the 16 hexadecimal digits that are stored."""
    return f"{total % 2**64:016x}"


def stored_digest(table: Any, column: str) -> str:
    """Return the digest that a task stored with a column, or "" if there is none."""
    return table.getcolkeywords(column).get(DIGEST_KEYWORD, "")


def require_writable(path: Path, way_out: str) -> None:
    """Refuse a set in which columns cannot be written safely.

    `way_out` ends the message, and tells the user how to do without writing.
    """
    parts = parts_of(path)
    if not all(part.resolve().is_relative_to(path.resolve()) for part in parts):
        raise InputError(
            f"{path} only refers to rows of several other sets, such as {parts[0]}; "
            f"select from those, or copy this one with split{way_out}."
        )
    if not all(is_writable(table) for table in (path, *parts)):
        raise InputError(f"{path} is read-only; make it writable or copy it{way_out}.")
    if held_by_casa(path):
        raise InputError(
            f"{path} is open in a CASA tool, which could lose what is written; close it with "
            f"tb.close(), ms.close() or msmd.close(), or restart CASA{way_out}."
        )
    require_room(0, path, f"writing to {path.name}", f"free some{way_out}")
    with locked(path, way_out), open_table(path, write=True):
        pass


def require_whole_set(path: Path, way_out: str) -> None:
    """Refuse one part of a multi-MS, which would not open if only that part got a new column."""
    folder = path.resolve().parent
    if folder.name == "SUBMSS" and (folder.parent / "table.dat").exists():
        raise InputError(
            f"{path} is one part of the multi-MS {folder.parent}, all of whose parts must have the "
            f"same columns; give that set, with a selection{way_out}."
        )


def reserve(ms: MeasurementSet, way_out: str) -> None:
    """Refuse a set that cannot be written, or else lock it until the running task ends."""
    require_writable(ms.path, way_out)
    for path in (ms.path, *parts_of(ms.path)):
        lock_for_task(path, way_out)
    finish_change(ms.path)
    ms.refresh_columns()


def add_column(
    table: Any, name: str, shape: tuple[int, int], *, in_order: bool, real: bool = False
) -> None:
    """Add an empty column, of complex or `real` numbers, whose usual cell has `shape`.

    `in_order` says that its rows will be written in order. The column never takes the description
    of DATA, which may be compressed with loss.
    """
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    candidates = (f"TiledLensModel{n}" for n in itertools.count())
    manager = next(candidate for candidate in candidates if candidate not in taken)
    tile_channels = min(shape[0], EDITS.tile_channels)
    tile_rows = max(1, EDITS.tile_cells // (shape[1] * tile_channels))
    tile = np.array([shape[1], tile_channels, tile_rows], np.int32)
    kind = "float" if real else "complex"
    table.addcols(
        tables.maketabdesc(tables.makearrcoldesc(name, 0.0, ndim=2, valuetype=kind)),
        {"TYPE": "TiledShapeStMan", "NAME": manager, "SPEC": {"DEFAULTTILESHAPE": tile}},
    )
    if not in_order:
        # The storage manager takes quadratic time to shape cells out of row order.
        table.flush()
        zero = "0.0" if real else "complex(0, 0)"
        command = f"UPDATE $1 SET {name} = array({zero}, shape(FLAG))"
        tables.taql(command, tables=[table]).close()


def each_part(ms: MeasurementSet) -> Iterator[Any]:
    """Yield each table that holds rows of the set and their keywords, open for writing."""
    for part in parts_of(ms.path):
        with open_table(part, write=True) as table:
            yield table


def storage_of(ms: MeasurementSet, column: str) -> list[Storage]:
    """Return how a column is stored in each part of the set; nothing if it is absent."""
    if column not in ms.columns:
        return []
    storages = []
    for part in parts_of(ms.path):
        with open_table(part) as table:
            storages.append(Storage.of(table)[column])
    return storages


def is_removable(ms: MeasurementSet, column: str) -> bool:
    """Return whether the column can safely be removed from every part of the set."""
    return all(storage.removable for storage in storage_of(ms, column))


def is_quantised(ms: MeasurementSet, column: str) -> bool:
    """Return whether the column is weights that Dysco compresses, in any part of the set."""
    return any(storage.quantised_weights for storage in storage_of(ms, column))


def require_known_storage(
    ms: MeasurementSet, columns: Iterable[str], way_out: str, *, in_place: bool = False
) -> None:
    """Refuse columns that we know no safe way to replace, or to overwrite `in_place`."""
    for column in columns:
        for storage in storage_of(ms, column):
            allowed = storage.lossless if in_place else storage.renamable
            if not allowed and not storage.quantised_weights:
                raise InputError(
                    f"the column {column} of {ms.path} is stored by {storage.manager}, in which an "
                    f"edit is not known to be safe; copy the set with split{way_out}."
                )


def put_cells(ms: MeasurementSet, selected: Any, column: str, values: np.ndarray) -> None:
    """Write the cells of some rows, unless something else has filled the disk meanwhile."""
    require_free_space(values.nbytes, ms.path, f"writing to {ms.path.name}")
    selected.putcol(column, values)


def interrupted(ms: MeasurementSet) -> bool:
    """Return whether a task was stopped while it filled new columns."""
    return any(name.startswith(_UNFINISHED) for name in _leftovers(ms))


def _leftovers(ms: MeasurementSet) -> list[str]:
    """Return the unfinished and displaced columns that can be removed.

    Those that share their files with another column must stay; they only take room.
    """
    names = sorted(name for name in ms.columns if name.startswith((_UNFINISHED, _DISPLACED)))
    return [name for name in names if is_removable(ms, name)]


def drop_leftovers(ms: MeasurementSet) -> None:
    """Remove the unfinished columns of this task, or of one that was stopped."""
    ms.refresh_columns()
    leftovers = _leftovers(ms)
    if leftovers:
        change_columns(ms.path, Change(remove=leftovers))
        ms.refresh_columns()


def _unused_name(ms: MeasurementSet, name: str) -> str:
    """Return `name`, with as many underscores after it as make it new to the set."""
    while name in ms.columns:
        name += "_"
    return name


@contextmanager
def stand_in_columns(
    ms: MeasurementSet, names: Sequence[str], *, real: bool = False, sparse: bool = False
) -> Iterator[dict[str, str]]:
    """Yield an empty column for each name, to be filled; with `sparse`, not in every row.

    Those that the body has not given to `replace_columns` are removed at its end.
    """
    drop_leftovers(ms)
    stand_ins = {name: _unused_name(ms, _UNFINISHED + name) for name in names}
    in_order = sparse or (ms.rows is None and len(ms.selected_rows) == 1)

    def add(table: Any) -> None:
        for stand_in in stand_ins.values():
            add_column(table, stand_in, ms.used_windows[0].shape, in_order=in_order, real=real)

    try:
        if names:
            size = len(names) * ms.column_bytes() * (0.5 if real else 1.0)
            require_room(size, ms.path, f"writing {' and '.join(names)} of {ms.path.name}")
            change_columns(ms.path, Change(add=add))
            ms.refresh_columns()
        yield stand_ins
    except BaseException:
        with suppress(RuntimeError, InputError, OSError):
            drop_leftovers(ms)
        raise
    drop_leftovers(ms)


@contextmanager
def new_columns(
    ms: MeasurementSet, names: Sequence[str], *, real: bool = False, sparse: bool = False
) -> Iterator[dict[str, str]]:
    """Yield `stand_in_columns`, which take their names if the body succeeds."""
    with stand_in_columns(ms, names, real=real, sparse=sparse) as stand_ins:
        yield stand_ins
        replace_columns(ms, stand_ins)


def replace_columns(
    ms: MeasurementSet, sources: Mapping[str, str], keep_as: Mapping[str, str] | None = None
) -> None:
    """Put columns in the place of others, in one step.

    `sources` maps each name to the column that is to take it, or to "" if none is. The column that
    had the name takes the one in `keep_as`, or is removed, or if that is not safe is set aside.
    Dysco's weights can only be overwritten, which is done first.
    """
    sources = dict(sources)
    rename = dict(keep_as or {})
    remove = []
    occupied = [name for name in sources if name in ms.columns and name not in rename]
    for name in occupied:
        if sources[name] and is_quantised(ms, name):
            _copy_in_row_order(ms, sources.pop(name), name)
        elif is_removable(ms, name):
            remove.append(name)
        else:
            rename[name] = _unused_name(ms, KEPT + name)
    rename |= {source: name for name, source in sources.items() if source}
    change_columns(ms.path, Change(tuple(remove), rename))
    ms.refresh_columns()
    if ms.given != ms.path:
        # The user's table only refers to this one, and must be told of its new columns.
        with open_table(ms.path) as parent, open_table(ms.given, write=True) as reference:
            for name in ms.columns & (sources.keys() - set(reference.colnames())):
                description = tables.makecoldesc(name, parent.getcoldesc(name))
                reference.addcols(tables.maketabdesc(description), addtoparent=False)


def _copy_in_row_order(ms: MeasurementSet, source: str, target: str) -> None:
    """Copy the column `source` over the weights `target`, in one sweep through the rows.

    Dysco rounds all the weights of an integration to steps of the largest, each time that it leaves
    that integration. Written in one sweep, weights that it has rounded before stay the same.
    """
    shapes = np.zeros((max(ms.windows) + 1, 2), np.int32)
    shapes[list(ms.windows)] = [window.shape for window in ms.windows.values()]
    for table in each_part(ms):
        new_shape = np.diff(shapes[table.getcol("DATA_DESC_ID")], axis=0).any(axis=1)
        edges = [0, *(np.flatnonzero(new_shape) + 1).tolist(), table.nrows()]
        for start, stop in itertools.pairwise(edges):
            step = max(1, BLOCK_CELLS // table.getcell(source, start).size)
            for first in range(start, stop, step):
                count = min(step, stop - first)
                table.putcol(target, table.getcol(source, first, count), first, count)
