"""Write a valid Measurement Set with some rows and columns of another, which need not be valid.

Sets in the wild lack subtables, or name ones that were deleted. CASA cannot open the first kind,
and casacore cannot copy the second.
"""

from __future__ import annotations

import shutil
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.disk import require_literal, require_room, size_of

_REQUIRED_SUBTABLES = (
    "ANTENNA",
    "DATA_DESCRIPTION",
    "FEED",
    "FIELD",
    "FLAG_CMD",
    "HISTORY",
    "OBSERVATION",
    "POINTING",
    "POLARIZATION",
    "PROCESSOR",
    "SPECTRAL_WINDOW",
    "STATE",
)
# The columns that have a value for each channel and correlation, and the types of those values.
_TILED_COLUMNS = {"FLAG": "boolean", "WEIGHT_SPECTRUM": "float", "SIGMA_SPECTRUM": "float"}
_EMPTY_BYTES = 1_000_000  # of a set with no rows, and with one tile in each column
_ROW_BYTES = 200  # of the columns that have no channels
_DEFAULT_TILE = (4, 64, 256)  # correlations, channels and rows
_TILE_CELLS = 65536
_SUBTABLE_PREFIX = "Table: "  # of a keyword that names a subtable
STANDARD_COLUMNS = tuple(
    name for name in tables.required_ms_desc("MAIN") if name[0] != "_" and name != "FLAG_CATEGORY"
)


def _subtables(table: Any) -> dict[str, Path]:
    """Return the paths of the subtables that a table names and that exist, by their names."""
    subtables = {}
    for name in table.keywordnames():
        value = table.getkeyword(name)
        if isinstance(value, str) and value.startswith(_SUBTABLE_PREFIX):
            path = Path(value.removeprefix(_SUBTABLE_PREFIX))
            if (path / "table.dat").is_file():
                subtables[name] = path
    return subtables


def missing_subtables(path: Path) -> list[str]:
    """Return the names of the subtables that CASA requires and that the set lacks."""
    with open_table(path) as table:
        return sorted(set(_REQUIRED_SUBTABLES) - _subtables(table).keys())


def subtable_bytes(path: Path) -> int:
    """Return the size on disk of all the subtables of a set."""
    with open_table(path) as table:
        return sum(size_of(subtable) for subtable in _subtables(table).values())


def write_skeleton(old: Path, new: Path, rows: np.ndarray | None, columns: Iterable[str]) -> None:
    """Write a set at `new` with the `rows` of `old` (None for all), and all its subtables.

    Of `columns`, those that `old` has are copied.
    """
    require_literal(new)
    with open_table(old) as table:
        names = [name for name in columns if name in table.colnames()]
        count = table.nrows() if rows is None else len(rows)
        size = _EMPTY_BYTES + _ROW_BYTES * count + subtable_bytes(old)
        require_room(size, new, f"a copy of the layout of {old.name}")
        description, managers = _tiled_layout(table, names)
        subtables = _subtables(table)
        with (
            tables.default_ms(str(new), description, managers) as copy,
            table.selectrows(np.arange(table.nrows()) if rows is None else rows) as selected,
            selected.select(",".join(names)) as narrowed,
        ):
            narrowed.copyrows(copy)
            for name in ("UVW", "TIME", "TIME_CENTROID"):
                copy.putcolkeywords(name, table.getcolkeywords(name))
    for name, path in subtables.items():
        shutil.rmtree(new / name, ignore_errors=True)
        _copy_table(path, new / name)
    with open_table(new, write=True) as copy:
        for name in subtables.keys() - _REQUIRED_SUBTABLES:
            copy.putkeyword(name, f"{_SUBTABLE_PREFIX}{new.absolute() / name}")


def _tiled_layout(table: Any, columns: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return casacore's description and storage managers for those `columns` that have channels.

    A tile has no more correlations or channels than the first row of `table`.
    """
    descriptions = [
        tables.makearrcoldesc(name, 0, 2, [], "TiledShapeStMan", f"Tiled{name}", valuetype=kind)
        for name, kind in _TILED_COLUMNS.items()
        if name in columns
    ]
    description = tables.maketabdesc(descriptions)
    tile = np.array(_DEFAULT_TILE, np.int32)
    if descriptions:
        tile[:2] = np.minimum(table.getcell("FLAG", 0).shape[::-1], tile[:2])
        tile[2] = _TILE_CELLS // (tile[0] * tile[1])
    tile_shapes = {f"Tiled{name}": {"DEFAULTTILESHAPE": tile} for name in _TILED_COLUMNS}
    return description, tables.makedminfo(description, tile_shapes)


def _copy_table(old: Path, new: Path) -> None:
    """Copy a table, and leave the copy writable.

    A plain table is copied as files. casacore would use a shell command, which an apostrophe in the
    path breaks.
    """
    with open_table(old) as table:
        if [Path(name).resolve() for name in table.partnames()] != [old.resolve()]:
            table.copy(str(new), deep=True, valuecopy=True).close()
            return
    shutil.copytree(old, new, copy_function=shutil.copyfile)
    for folder in (new, *filter(Path.is_dir, new.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IWUSR)
