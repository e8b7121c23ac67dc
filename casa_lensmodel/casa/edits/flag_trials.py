"""Flag a trial copy of a set, and then add to the set only the flags that are in its selection.

In list mode flagdata ignores its own selection, can clear flags, and rebuilds FLAG_ROW from FLAG.
So it never gets the set itself. The trial has its own flags, and only links to the visibilities.
"""

from __future__ import annotations

import copy
from pathlib import Path

import numpy as np

from casa_lensmodel.casa.edits.columns import put_cells
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.drafts import editing, linked_copy
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet

FLAGS = ("FLAG", "FLAG_ROW")


def trial_copy(ms: MeasurementSet, scratch: Path) -> MeasurementSet:
    """Return a copy in `scratch`, with the same selection, whose flags can be changed freely."""
    trial = copy.copy(ms)
    trial.given = trial.path = scratch / "trial.ms"
    linked_copy(ms.path, trial.path, (*FLAGS, "FLAG_CATEGORY"))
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
            with trial_table.selectrows(block.rows) as trial_rows:
                flags |= trial_rows.getcol("FLAG") & inside
                row_flags = trial_rows.getcol("FLAG_ROW") & selected[block.rows]
                row_flags &= flags.all(axis=(1, 2))
                put_cells(trial, trial_rows, "FLAG", flags)
                put_cells(trial, trial_rows, "FLAG_ROW", row_flags | block.table.getcol("FLAG_ROW"))


def adopt_flags(ms: MeasurementSet, trial: MeasurementSet) -> None:
    """Add the flags that the trial has in the selected rows to the set."""
    with editing(ms.path, FLAGS) as table, open_table(trial.path) as trial_table:
        for block in ms.blocks(table):
            with trial_table.selectrows(block.rows) as trial_rows:
                for column in FLAGS:
                    present = block.table.getcol(column)
                    wanted = trial_rows.getcol(column)
                    if (wanted & ~present).any():
                        put_cells(ms, block.table, column, present | wanted)
