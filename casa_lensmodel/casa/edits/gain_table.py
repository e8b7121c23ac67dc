"""Write antenna gains as a CASA calibration table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from casa_lensmodel.casa.edits import provenance
from casa_lensmodel.casa.edits.columns import digest, digest_text
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.disk import plain_output
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.skeleton import STANDARD_COLUMNS, subtable_bytes, write_skeleton
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.models.instrument.gains import Gains


def write_gain_table(path: Path, ms: MeasurementSet, task: str) -> None:
    """Write the gains of the set's instrument model as a table that `applycal` can use.

    Each solution stands at both ends of its interval, so that `applycal` holds it constant there
    with any interpolation. Every spectral window gets it, and an antenna without data gets 1.
    """
    gains = ms.instrument.gains
    assert gains is not None
    _create_empty_table(path, ms, gains)
    with open_table(path / "SPECTRAL_WINDOW") as windows:
        nwindows = windows.nrows()
    columns = _columns(ms, gains, nwindows)
    with open_table(path, write=True) as table:
        table.addrows(len(columns["TIME"]))
        for name, values in columns.items():
            table.putcol(name, values)
        table.putkeyword("MSName", ms.path.name)
    provenance.stamp(path, task, _digest)


def _create_empty_table(path: Path, ms: MeasurementSet, gains: Gains) -> None:
    """Have CASA make a calibration table for the set, with no rows, if the gains will fit."""
    # Each solution takes two rows, of under 200 bytes, in each window.
    nbytes = 400 * gains.values.size * len(ms.windows) + 2 * subtable_bytes(ms.path)
    with plain_output(path, nbytes, "the gain table") as new:
        # The tool wants to write to the set that it describes, so it gets a stand-in of one row.
        stand_in = new.with_name("stand-in.ms")
        write_skeleton(ms.path, stand_in, np.arange(1), STANDARD_COLUMNS)
        tool = tools().calibrater()
        try:
            tool.open(str(stand_in), False, False, False)
            tool.createcaltable(str(new), "Complex", "G Jones", True)
        finally:
            tool.close()


def _columns(ms: MeasurementSet, gains: Gains, nwindows: int) -> dict[str, np.ndarray]:
    """Return the table's columns, which have a row for each window, time and antenna."""
    ends = np.column_stack([gains.intervals.firsts, gains.intervals.lasts]).ravel()
    # An interval of one integration has both ends at one time, which is written once.
    times, end_numbers = np.unique(ends, return_index=True)
    intervals = end_numbers // 2
    nantennas = gains.values.shape[1]
    window, time_index, antenna = np.indices((nwindows, len(times), nantennas)).reshape(3, -1)
    nrows = len(window)
    columns = {
        "TIME": times[time_index],
        "INTERVAL": np.zeros(nrows),
        "SPECTRAL_WINDOW_ID": window,
        "ANTENNA1": antenna,
        "ANTENNA2": np.full(nrows, -1),
    }

    # These are copied from the first selected row of the set at each time.
    set_times = ms.scalars("TIME", ms.rows)
    order = np.argsort(set_times, kind="stable")
    set_rows = order[np.searchsorted(set_times, times, sorter=order)]
    for name in ("FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID"):
        columns[name] = ms.scalars(name, ms.rows)[set_rows][time_index]

    weights = gains.weights[intervals[time_index], antenna]
    prior_weight = max(gains.phase_width, 1e-9) ** -2
    solutions = {
        "CPARAM": gains.values[intervals[time_index], antenna],
        "SNR": np.sqrt(weights),
        "FLAG": np.zeros(nrows, bool),
        "PARAMERR": 1 / np.sqrt(weights + prior_weight),
    }
    # A cell is [one channel, two polarisations], and the polarisations share a solution.
    for name, values in solutions.items():
        columns[name] = np.repeat(values[:, None, None], 2, axis=2)
    return columns


def _digest(path: Path) -> str:
    """Return a digest of the table's unflagged gains."""
    with open_table(path) as table:
        return digest_text(digest(table.getcol("CPARAM") * ~table.getcol("FLAG")))


def gains_author(path: Path) -> tuple[str, bool]:
    """Return the task that made a gain table ("" if none did), and whether it is unedited."""
    return provenance.author(path, _digest)


def was_applied(path: Path, ms: MeasurementSet) -> bool:
    """Return whether the set's history has a call with a table of that name as a `gaintable`."""
    if not ms.subtable("HISTORY").is_dir():
        return False
    pattern = re.compile(rf"gaintable\s*=.*['\"/]{re.escape(path.name)}/?['\"]")
    return any(pattern.match(line) for line in ms.cells("HISTORY", "MESSAGE"))
