"""Add, copy and recognise columns of visibilities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from ..errors import InputError
from .access import held_by_casa, is_writable, open_table
from .measurement_set import MeasurementSet

DIGEST_KEYWORD = "LENSMODEL_DIGEST"
_UNFINISHED = "LENSMODEL_UNFINISHED_"
_TILE_CELLS = 65536


def digest(values: np.ndarray) -> int:
    """A checksum of complex64 cells. Those of several arrays add up, modulo 2^64."""
    words = np.ascontiguousarray(values).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return int((words ^ (words >> np.uint64(29))).sum())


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
            f"{path} is a reference to rows of {parts[0]}, and cannot take new columns; "
            f"select from that set, or copy this one with split{way_out}."
        )
    if not all(is_writable(each) for each in (path, *parts)):
        raise InputError(f"{path} is read-only; make it writable or copy it{way_out}.")
    if held_by_casa(path):
        raise InputError(
            f"{path} is open in a CASA tool, which could lose what is written; close it with "
            f"tb.close(), ms.close() or msmd.close(){way_out}."
        )
    with open_table(path, write=True):
        pass


def column_bytes(ms: MeasurementSet) -> float:
    """The size of one column of visibilities."""
    with open_table(ms.path) as table:
        counts = np.bincount(table.getcol("DATA_DESC_ID"))
    return 8.0 * sum(n * np.prod(ms.windows[k].shape) for k, n in enumerate(counts) if n)


def add_column(table: Any, name: str, shape: tuple[int, int], *, in_order: bool) -> None:
    """An empty column; `shape` is that of a usual cell. It is never described as DATA is, which
    may be compressed with loss.
    """
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    manager = next(new for n in itertools.count() if (new := f"TiledLensModel{n}") not in taken)
    channels = min(shape[0], 256)
    tile = np.array([shape[1], channels, max(1, _TILE_CELLS // (shape[1] * channels))], np.int32)
    table.addcols(
        tables.maketabdesc(tables.makearrcoldesc(name, 0j, ndim=2, valuetype="complex")),
        {"TYPE": "TiledShapeStMan", "NAME": manager, "SPEC": {"DEFAULTTILESHAPE": tile}},
    )
    if not in_order:
        # The storage manager takes quadratic time to shape cells out of row order.
        command = f"UPDATE $1 SET {name} = array(complex(0, 0), shape(FLAG))"
        tables.taql(command, tables=[table]).close()


@contextmanager
def new_columns(ms: MeasurementSet, names: Sequence[str]) -> Iterator[dict[str, str]]:
    """Yields a stand-in for each name, to be filled. They take their names only on success."""
    stand_ins = {name: _UNFINISHED + name for name in names}
    in_order = ms.rows is None and len(ms.selected_rows) == 1
    parts = parts_of(ms.path)
    try:
        for part in parts:
            with open_table(part, write=True) as table:
                _drop_unfinished(table)
                for stand_in in stand_ins.values():
                    add_column(table, stand_in, ms.used_windows[0].shape, in_order=in_order)
        yield stand_ins
        for part in parts:
            with open_table(part, write=True) as table:
                for name, stand_in in stand_ins.items():
                    if name in table.colnames():
                        table.removecols(name)
                    table.renamecol(stand_in, name)
    except BaseException:
        for part in parts:
            with open_table(part, write=True) as table:
                _drop_unfinished(table)
        raise
    ms.columns.update(names)


def _drop_unfinished(table: Any) -> None:
    for name in table.colnames():
        if name.startswith(_UNFINISHED):
            table.removecols(name)


def copy_column(ms: MeasurementSet, source: str, target: str) -> None:
    """Every row, into a column that exists."""
    with open_table(ms.path, write=True) as table:
        for block in ms.blocks_of(table):
            block.table.putcol(target, ms.read_model(block, source))
