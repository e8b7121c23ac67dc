"""Open tables safely, and walk through their rows in blocks of one shape."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from casacore import tables

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import keep_freed_memory
from casa_lensmodel.casa.ms.disk import require_literal, require_room
from casa_lensmodel.casa.startup import tools

# The sizes of two buffers, which bound the memory of a pass. Both were set by judgement.
BLOCK_CELLS = 2_000_000  # rows times channels times correlations
_INDEX_ROWS = 1_000_000  # this many rows at a time are grouped by description and field
_PATIENCE_SECONDS = 2.0  # how long to wait for another process's lock, by judgement
_FIELD_BITS = 32  # of a code that holds a data description and a field
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


class UnreadableColumn(InputError):
    """Some cells of a column were never filled, or have the wrong shape."""

    @classmethod
    def of(cls, column: str, table: object, reason: object) -> UnreadableColumn:
        """Return the error for a column of a table, with advice that suits the column."""
        way_out = "fill it, or select only rows that have it"
        if column == "CORRECTED_DATA":
            way_out = "fill it with applycal, or use datacolumn='data'"
        elif column in ("WEIGHT", "SIGMA"):
            way_out = "fill it with initweights"
        return cls(
            f"the column {column} of {table} is not filled in every row, or not with the right "
            f"shape ({reason}); {way_out}."
        )


def _open(path: Path, write: bool) -> Any:
    """Open a table, waiting a moment if it is locked.

    A task that only reads takes brief locks, which must not stop one that is writing.
    """
    lock = "permanent" if write else "usernoread"
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return tables.table(str(path), readonly=not write, ack=False, lockoptions=lock)
        except RuntimeError as error:
            is_locked = "lock" in str(error).replace(str(path), "")
            if not is_locked or time.monotonic() > deadline:
                way_out = "close it in any other program" if is_locked else "check the path"
                raise InputError(f"cannot open {path} ({error}); {way_out}.") from None
        time.sleep(0.05)


@contextmanager
def open_table(path: Path, *, write: bool = False) -> Iterator[Any]:
    """Yield a casacore table, and close it afterwards.

    Writing fails if another process holds a lock for more than a moment.
    """
    require_literal(path)
    if write:
        require_room(0, path, f"writing to {path.name}")
    table = _open(path, write)
    try:
        yield table
    finally:
        table.close()


def parts_of(path: Path) -> list[Path]:
    """Return the tables that hold the rows: the parts of a multi-MS, or else the set itself."""
    with open_table(path) as table:
        return [Path(name) for name in table.partnames(recursive=True)]


def read_cell(table: Any, column: str, row: int) -> Any:
    """Return one cell. Text that is not UTF-8 is taken as Latin-1, as older programs wrote it."""
    try:
        return table.getcell(column, row)
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")
    except RuntimeError as error:
        raise UnreadableColumn.of(column, table.name(), error) from None


@cache
def _table_tool() -> Any:
    """Return a table tool with a table in memory. Without one, it logs "No table opened"."""
    tool = tools().table()
    tool.create("", {}, memtype="memory")
    return tool


def held_by_casa(path: Path) -> bool:
    """Return whether a CASA tool in this process has the table, or one inside it, open.

    The locks of casatools and python-casacore do not see each other within one process, so a write
    by one can be lost to the other.
    """
    held = (Path(name).resolve() for name in _table_tool().showcache(False))
    return any(name.is_relative_to(path.resolve()) for name in held)


def open_here(paths: Iterable[Path]) -> bool:
    """Return whether this process has any of the tables open.

    If it has, it would not notice that the table's files were replaced.
    """
    open_files = {Path(file.path) for file in psutil.Process().open_files()}
    return any(path.resolve() / "table.lock" in open_files for path in paths)


def require_unlocked(path: Path) -> None:
    """Refuse a table that another process is writing; CASA's own tools would wait for ever."""
    with open_table(path) as table:
        if not table.haslock(False):
            table.lock(False, 1)
            if not table.haslock(False):
                raise InputError(
                    f"another process has locked {path} for writing; let it finish, or close it in "
                    "any other program."
                )
            table.unlock()


def is_writable(path: Path) -> bool:
    """Return whether a table and its history may be written.

    The permission bits count even for root, whom the system would let through.
    """
    files = [path, *path.glob("table.*"), *path.glob("HISTORY/table.*")]
    return all(os.access(file, os.W_OK) and file.stat().st_mode & _WRITE_BITS for file in files)


def is_writable_folder(path: Path) -> bool:
    """Return whether files can be made in a folder. The permission bits count even for root."""
    if not (os.path.isdir(path) and os.access(path, os.W_OK | os.X_OK)):
        return False
    return bool(path.stat().st_mode & _WRITE_BITS)


@dataclass(frozen=True)
class Block:
    """Rows of one data description and one field."""

    table: Any  # a casacore table of these rows alone
    rows: np.ndarray  # their numbers in the set
    description: int
    field: int

    def read(self, column: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return a column whose cells have this `shape`, as [row, *shape]."""
        values: np.ndarray = np.empty((len(self.rows), *shape), dtype)
        try:
            self.table.getcolnp(column, values)
        except RuntimeError as error:
            raise UnreadableColumn.of(column, self.table.partnames()[0], error) from None
        return values


def description_and_field_codes(
    descriptions: np.ndarray | int, fields: np.ndarray | int
) -> np.ndarray:
    """Return one integer for each pair of a data description and a field."""
    return (np.asarray(descriptions, np.int64) << _FIELD_BITS) + fields


def blocks(
    table: Any, cells: Mapping[int, int], rows: np.ndarray | None = None, span: range | None = None
) -> Iterator[Block]:
    """Yield the `rows` that lie in `span`, in blocks of at most BLOCK_CELLS visibilities.

    `rows` is sorted, or None for every row. `cells` gives the number of visibilities in a row of
    each data description. A block's table is closed when the next block is asked for.
    """
    keep_freed_memory()
    if span is None:
        span = range(table.nrows())
    for start in span[::_INDEX_ROWS]:
        stop = min(start + _INDEX_ROWS, span.stop)
        if rows is None:
            wanted = np.arange(start, stop)
        else:
            wanted = rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)]
        if not len(wanted):
            continue
        descriptions = table.getcol("DATA_DESC_ID", start, stop - start)[wanted - start]
        fields = table.getcol("FIELD_ID", start, stop - start)[wanted - start]
        codes = description_and_field_codes(descriptions, fields)
        for code in np.unique(codes):
            description, field = divmod(int(code), 2**_FIELD_BITS)
            group = wanted[codes == code]
            step = max(1, BLOCK_CELLS // cells[description])
            for first in range(0, len(group), step):
                piece = group[first : first + step]
                with table.selectrows(piece) as selected:
                    yield Block(selected, piece, description, field)
