"""Flag a trial copy of a set, and then add to the set only the flags that are in its selection.

In list mode flagdata ignores its own selection, can clear flags, and rebuilds FLAG_ROW from FLAG.
So it never gets the set itself. The trial has its own flags, and only links to the visibilities.
"""

from __future__ import annotations

import copy
import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from .access import is_writable, open_table, parts_of
from .columns import put_cells
from .disk import require_room
from .measurement_set import MeasurementSet
from .storage import Storage, manager_number

_FLAGS = ("FLAG", "FLAG_ROW", "FLAG_CATEGORY")


def _files_never_written(ms: MeasurementSet) -> set[Path]:
    """Return the large files that flagging only reads, though CASA opens them for writing."""
    files = set()
    for part in parts_of(ms.path):
        with open_table(part) as table:
            flags = [each for each in Storage.of(table).values() if each.column in _FLAGS]
        # A flag column of another kind may be computed from any other column.
        if is_writable(part) and all(storage.lossless for storage in flags):
            written = {None, *(storage.number for storage in flags)}
            files |= {file for file in part.iterdir() if manager_number(file) not in written}
            files |= set(part.glob("POINTING/table.f*"))
    return {file.resolve() for file in files}


def trial_copy(ms: MeasurementSet, scratch: Path) -> MeasurementSet:
    """Return a copy in `scratch`, with the same selection, whose flags can be changed freely."""
    linked, path = _files_never_written(ms), scratch / "trial.ms"
    for folder, subfolders, names in os.walk(ms.path, followlinks=True):
        subfolders[:] = [name for name in subfolders if not name.startswith(("LENSMODEL_", "."))]
        target = path / Path(folder).relative_to(ms.path)
        target.mkdir()
        for name in filter(lambda name: name.startswith("table."), names):
            file = (Path(folder) / name).resolve()
            if file in linked:
                with suppress(OSError):  # Some file systems have no links.
                    (target / name).symlink_to(file)
                    continue
            require_room(file.stat().st_size, scratch, "flagging a trial copy")
            shutil.copyfile(file, target / name)
    trial = copy.copy(ms)
    trial.given = trial.path = path
    return trial


def confine(trial: MeasurementSet, ms: MeasurementSet) -> None:
    """Undo the trial's flags outside the selection, and its clearing of any flag of the set."""
    selected = np.ones(ms.nrows, bool)
    selected[ms.other_rows] = False
    with open_table(ms.path) as table, open_table(trial.path, write=True) as trial_table:
        for block in ms.blocks_of(table):
            window = ms.windows[block.description]
            flags = block.read("FLAG", window.shape, np.bool_)
            inside = np.zeros(flags.shape, bool)
            inside[:, window.channels] = selected[block.rows, None, None]
            with trial_table.selectrows(block.rows) as twins:
                flags |= twins.getcol("FLAG") & inside
                rows = twins.getcol("FLAG_ROW") & selected[block.rows] & flags.all(axis=(1, 2))
                put_cells(trial, twins, "FLAG", flags)
                put_cells(trial, twins, "FLAG_ROW", rows | block.table.getcol("FLAG_ROW"))


def adopt_flags(ms: MeasurementSet, trial: MeasurementSet) -> None:
    """Add the flags that the trial has in the selected rows to the set."""
    with open_table(ms.path, write=True) as table, open_table(trial.path) as trial_table:
        for block in ms.blocks(table):
            with trial_table.selectrows(block.rows) as twins:
                for column in ("FLAG", "FLAG_ROW"):
                    present, wanted = block.table.getcol(column), twins.getcol(column)
                    if (wanted & ~present).any():
                        put_cells(ms, block.table, column, present | wanted)
