"""Save flags as a version of `flagmanager`'s, which is either whole or absent.

While lensflag writes, the version also holds the file `lensflag-unfinished`: a run of arrays in
numpy's format, which are the format number and then, for each block of rows, the packed flags from
before the run and those that it means to leave. A rerun that finds the flags between those two
knows that no other program has changed them, so the same version undoes both runs.
"""

from __future__ import annotations

import itertools
import logging
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from casacore import tables

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.casa.edits.settings import EDITS
from casa_lensmodel.casa.ms.access import is_writable_folder, open_table
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet

log = logging.getLogger(__name__)

UNFINISHED_FORMAT = 1
_UNFINISHED = "lensflag-unfinished"
_LIST = "FLAG_VERSION_LIST"
_OURS = re.compile(r"lensflag_\d+")


def _folder(ms: MeasurementSet) -> Path:
    """Return the folder in which `flagmanager` keeps the set's versions."""
    return Path(f"{ms.given}.flagversions")


def require_version_room(ms: MeasurementSet) -> None:
    """Refuse a set whose flags cannot be saved beside it."""
    folder = _folder(ms) if _folder(ms).exists() else ms.given.parent
    if not is_writable_folder(folder):
        raise InputError(
            f"cannot write in {folder}, where the present flags would be saved; make it writable, "
            "or use flagbackup=False."
        )
    size = 3 * ms.column_bytes() / 64 + 10 * ms.nrows  # three copies, of one bit for each cell
    require_room(size, folder, f"saving the flags of {ms.given.name}")


@contextmanager
def saved_version(ms: MeasurementSet, trial: MeasurementSet) -> Iterator[str]:
    """Yield the name of a version that undoes the body, which adds the flags of `trial`."""
    require_version_room(ms)
    folder = _folder(ms)
    with scratch_folder(folder if folder.exists() else folder.parent) as scratch:
        stopped = folder.glob(f"flags.*/{_UNFINISHED}")
        resumed = next((file for file in stopped if _lies_between(ms, file)), None)
        _write_bounds(scratch / _UNFINISHED, ms, trial)
        if resumed:
            name = resumed.parent.name.removeprefix("flags.")
            (scratch / _UNFINISHED).replace(resumed)
            _write_list(folder, scratch)
        else:
            name = _save(ms, scratch)
    log.info(
        "To undo this: flagmanager(vis=%r, mode='restore', versionname=%r)", str(ms.given), name
    )
    yield name
    for file in folder.glob(f"flags.*/{_UNFINISHED}"):
        file.unlink()


def _save(ms: MeasurementSet, scratch: Path) -> str:
    """Save the present flags as a new version, and return its name.

    The version is made in `scratch`, which already holds its bounds, and then moved into place.
    """
    folder = _folder(ms)
    names = (f"lensflag_{n}" for n in itertools.count(1))
    name = next(name for name in names if not (folder / f"flags.{name}").exists())
    draft = scratch / "versions" / f"flags.{name}"
    draft.parent.mkdir()
    _write_table(ms, draft)
    (scratch / _UNFINISHED).rename(draft / _UNFINISHED)
    if folder.exists():
        draft.rename(folder / draft.name)
        _write_list(folder, scratch)
    else:
        _write_list(draft.parent, scratch)
        draft.parent.rename(folder)
    return name


def _write_table(ms: MeasurementSet, path: Path) -> None:
    """Write FLAG and FLAG_ROW in the layout that `flagmanager` gives them."""
    channels, hands = ms.used_windows[0].shape
    tile = np.array(
        [hands, channels, max(1, EDITS.flag_tile_cells // (hands * channels))], np.int32
    )
    description = tables.maketabdesc(
        [
            tables.makearrcoldesc("FLAG", False, 2, [], "TiledShapeStMan", "TiledFlag"),
            tables.makescacoldesc("FLAG_ROW", False),
        ]
    )
    managers = tables.makedminfo(description, {"TiledFlag": {"DEFAULTTILESHAPE": tile}})
    with (
        open_table(ms.given) as table,
        table.select("FLAG,FLAG_ROW") as flags,
        tables.table(str(path), description, dminfo=managers, ack=False) as version,
    ):
        flags.copyrows(version)


def _write_list(folder: Path, scratch: Path) -> None:
    """List each version of ours that is there, and none that is not. Other lines stay the same."""
    present = {file.parent.name.removeprefix("flags.") for file in folder.glob("flags.*/table.dat")}
    old_lines = (folder / _LIST).read_bytes().splitlines() if (folder / _LIST).exists() else []
    lines = []
    listed = set()
    for line in old_lines:
        name = line.partition(b" : ")[0].decode("latin-1")
        if name in present or not _OURS.fullmatch(name):
            lines.append(line)
            listed.add(name)
    for name in sorted(filter(_OURS.fullmatch, present - listed)):
        lines.append(f"{name} : before lensflag".encode())
    (scratch / _LIST).write_bytes(b"".join(line + b"\n" for line in lines))
    (scratch / _LIST).replace(folder / _LIST)


def _packed_flags(ms: MeasurementSet) -> Generator[np.ndarray]:
    """Yield FLAG and FLAG_ROW of each block of the whole set, as one array of packed bits."""
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            cells = block.read("FLAG", ms.windows[block.description].shape, np.bool_)
            yield np.append(np.packbits(cells), np.packbits(block.table.getcol("FLAG_ROW")))


def _write_bounds(path: Path, ms: MeasurementSet, trial: MeasurementSet) -> None:
    """Write the flags that the set has, and those that it will have with the trial's added."""
    with (
        path.open("wb") as file,
        closing(_packed_flags(ms)) as present,
        closing(_packed_flags(trial)) as wanted,
    ):
        np.save(file, UNFINISHED_FORMAT)
        for before, after in zip(present, wanted, strict=True):
            np.save(file, np.stack([before, before | after]))


def _lies_between(ms: MeasurementSet, path: Path) -> bool:
    """Return whether the set's flags lie within the bounds that a stopped run wrote to `path`.

    They do if it has all the flags from before that run, and none that the run did not mean to set.
    """
    with path.open("rb") as file, closing(_packed_flags(ms)) as present:
        try:
            if np.load(file, allow_pickle=False) != UNFINISHED_FORMAT:
                return False
            for flags in present:
                before, after = np.load(file, allow_pickle=False)
                if flags.shape != before.shape or (before & ~flags).any() or (flags & ~after).any():
                    return False
        except (EOFError, ValueError):
            return False
    return True
