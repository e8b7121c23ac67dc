"""Add, copy and recognise columns of visibilities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from ..compiling import compiled
from ..errors import InputError
from .access import held_by_casa, is_writable, open_table
from .measurement_set import MeasurementSet

DIGEST_KEYWORD = "LENSMODEL_DIGEST"
_UNFINISHED = "LENSMODEL_UNFINISHED_"
_DISPLACED = "LENSMODEL_DISPLACED_"
_TILE_CELLS = 65536


def digest(values: np.ndarray) -> int:
    """A checksum of cells of 8 bytes. Those of several arrays add up, modulo 2^64."""
    return int(_mixed_sum(np.ascontiguousarray(values).view(np.uint64).ravel()))


@compiled
def _mixed_sum(words: np.ndarray) -> np.uint64:
    total = np.uint64(0)
    for k in range(len(words)):
        word = words[k] * np.uint64(0x9E3779B97F4A7C15)
        total += word ^ (word >> np.uint64(29))
    return total


def digest_text(total: int) -> str:
    return f"{total % 2**64:016x}"


def stored_digest(table: Any, column: str) -> str:
    return table.getcolkeywords(column).get(DIGEST_KEYWORD, "")


def parts_of(path: Path) -> list[Path]:
    """The tables that hold the rows: those of a multi-MS, or else the set itself."""
    with open_table(path) as table:
        return [Path(name) for name in table.partnames(recursive=True)]


def require_writable(path: Path, way_out: str) -> None:
    """Refuse a set in which columns cannot be written safely; `way_out` avoids writing."""
    parts = parts_of(path)
    if not all(part.resolve().is_relative_to(path.resolve()) for part in parts):
        raise InputError(
            f"{path} only refers to rows of several other sets, such as {parts[0]}; "
            f"select from those, or copy this one with split{way_out}."
        )
    if not all(is_writable(each) for each in (path, *parts)):
        raise InputError(f"{path} is read-only; make it writable or copy it{way_out}.")
    if held_by_casa(path):
        raise InputError(
            f"{path} is open in a CASA tool, which could lose what is written; close it with "
            f"tb.close(), ms.close() or msmd.close(), or restart CASA{way_out}."
        )
    with open_table(path, write=True):
        pass


def column_bytes(ms: MeasurementSet) -> float:
    """The size of one column of visibilities."""
    counts = np.bincount(ms.scalars("DATA_DESC_ID", None))
    return 8.0 * sum(n * np.prod(ms.windows[k].shape) for k, n in enumerate(counts) if n)


def add_column(
    table: Any, name: str, shape: tuple[int, int], *, in_order: bool, real: bool = False
) -> None:
    """An empty column; `shape` is that of a usual cell. It is never described as DATA is, which
    may be compressed with loss.
    """
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    manager = next(new for n in itertools.count() if (new := f"TiledLensModel{n}") not in taken)
    channels = min(shape[0], 256)
    tile = np.array([shape[1], channels, max(1, _TILE_CELLS // (shape[1] * channels))], np.int32)
    kind, zero = ("float", "0.0") if real else ("complex", "complex(0, 0)")
    table.addcols(
        tables.maketabdesc(tables.makearrcoldesc(name, 0.0, ndim=2, valuetype=kind)),
        {"TYPE": "TiledShapeStMan", "NAME": manager, "SPEC": {"DEFAULTTILESHAPE": tile}},
    )
    if not in_order:
        # The storage manager takes quadratic time to shape cells out of row order.
        table.flush()
        command = f"UPDATE $1 SET {name} = array({zero}, shape(FLAG))"
        tables.taql(command, tables=[table]).close()


def each_part(ms: MeasurementSet) -> Iterator[Any]:
    """The tables in which columns are added, renamed and removed, open for writing."""
    for part in parts_of(ms.path):
        with open_table(part, write=True) as table:
            yield table


def interrupted(ms: MeasurementSet) -> bool:
    """Whether a task was stopped while it filled new columns."""
    return any(name.startswith(_UNFINISHED) for name in ms.columns)


@contextmanager
def new_columns(
    ms: MeasurementSet, names: Sequence[str], *, real: bool = False, sparse: bool = False
) -> Iterator[dict[str, str]]:
    """Yields a stand-in for each name, to be filled; with `sparse`, not in every row.

    They take their names only on success, so no column is ever seen half-written.
    """
    stand_ins = {name: _UNFINISHED + name for name in names}
    in_order = sparse or (ms.rows is None and len(ms.selected_rows) == 1)
    try:
        for table in each_part(ms):
            _drop_leftovers(table)
            for stand_in in stand_ins.values():
                add_column(table, stand_in, ms.used_windows[0].shape, in_order=in_order, real=real)
        yield stand_ins
    except BaseException:
        with suppress(RuntimeError, InputError):
            for table in each_part(ms):
                _drop_leftovers(table)
        raise
    replace_columns(ms, stand_ins)


def replace_columns(ms: MeasurementSet, sources: Mapping[str, str]) -> None:
    """Give each source column the name that is its key; an empty source removes that one."""
    for table in each_part(ms):
        present = table.colnames()
        spare = (new for n in itertools.count() if (new := f"{_DISPLACED}{n}") not in present)
        for name, source in sources.items():
            if name in present:
                table.renamecol(name, next(spare))
            if source:
                table.renamecol(source, name)
        # The new names reach the disk, in one step, before any old file is deleted.
        table.flush()
        _drop_leftovers(table)
    with open_table(ms.path) as table:
        ms.columns = set(table.colnames())
    if ms.given != ms.path:
        with open_table(ms.path) as parent, open_table(ms.given, write=True) as reference:
            for name in ms.columns & sources.keys() - set(reference.colnames()):
                description = tables.makecoldesc(name, parent.getcoldesc(name))
                reference.addcols(tables.maketabdesc(description), addtoparent=False)


def _drop_leftovers(table: Any) -> None:
    for name in table.colnames():
        if name.startswith((_UNFINISHED, _DISPLACED)):
            # A column that shares its tiles with another cannot be removed; it only takes room.
            with suppress(RuntimeError):
                table.removecols(name)
