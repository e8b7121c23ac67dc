"""A valid Measurement Set with some rows and columns of another, which need not be valid.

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

_REQUIRED = (
    "ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "FLAG_CMD", "HISTORY", "OBSERVATION",
    "POINTING", "POLARIZATION", "PROCESSOR", "SPECTRAL_WINDOW", "STATE",
)  # fmt: skip
_CUBES = {"FLAG": "boolean", "WEIGHT_SPECTRUM": "float", "SIGMA_SPECTRUM": "float"}
_EMPTY_BYTES = 1_000_000  # of a set with no rows, and with one tile in each column
_ROW_BYTES = 200  # of the columns that have no channels
STANDARD_COLUMNS = tuple(
    name for name in tables.required_ms_desc("MAIN") if name[0] != "_" and name != "FLAG_CATEGORY"
)


def _subtables(table: Any) -> dict[str, Path]:
    """Those that exist."""
    values = {name: table.getkeyword(name) for name in table.keywordnames()}
    named = {k: Path(v[7:]) for k, v in values.items() if isinstance(v, str) and v[:7] == "Table: "}
    return {name: path for name, path in named.items() if (path / "table.dat").is_file()}


def missing_subtables(path: Path) -> list[str]:
    with open_table(path) as table:
        return sorted(set(_REQUIRED) - _subtables(table).keys())


def subtable_bytes(path: Path) -> int:
    with open_table(path) as table:
        return sum(size_of(subtable) for subtable in _subtables(table).values())


def write_skeleton(old: Path, new: Path, rows: np.ndarray | None, columns: Iterable[str]) -> None:
    """Of `columns`, those that `old` has; and all its subtables."""
    require_literal(new)
    with open_table(old) as table:
        names = [name for name in columns if name in table.colnames()]
        count = table.nrows() if rows is None else len(rows)
        size = _EMPTY_BYTES + _ROW_BYTES * count + subtable_bytes(old)
        require_room(size, new, f"a copy of the layout of {old.name}")
        descriptions = [
            tables.makearrcoldesc(name, 0, 2, [], "TiledShapeStMan", f"Tiled{name}", valuetype=kind)
            for name, kind in _CUBES.items()
            if name in names
        ]
        description, tile = tables.maketabdesc(descriptions), np.array([4, 64, 256], np.int32)
        if descriptions:
            tile[:2] = np.minimum(table.getcell("FLAG", 0).shape[::-1], tile[:2])
            tile[2] = 65536 // (tile[0] * tile[1])
        managers = tables.makedminfo(
            description, {f"Tiled{n}": {"DEFAULTTILESHAPE": tile} for n in _CUBES}
        )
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
        for name in subtables.keys() - _REQUIRED:
            copy.putkeyword(name, f"Table: {new.absolute() / name}")


def _copy_table(old: Path, new: Path) -> None:
    """casacore would copy a plain table with a shell command, which an apostrophe breaks."""
    with open_table(old) as table:
        if [Path(name).resolve() for name in table.partnames()] != [old.resolve()]:
            table.copy(str(new), deep=True, valuecopy=True).close()
            return
    shutil.copytree(old, new, copy_function=shutil.copyfile)
    for folder in (new, *filter(Path.is_dir, new.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IWUSR)
