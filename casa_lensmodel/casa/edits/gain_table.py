"""Write gains as a calibration table of CASA's."""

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


def write_gain_table(path: Path, ms: MeasurementSet, task: str) -> None:
    """Each solution stands at both ends of its interval, so that `applycal` holds it constant
    there with any interpolation. Every window gets it, and an antenna without data gets 1.
    """
    gains = ms.instrument.gains
    assert gains is not None
    # Each solution takes two rows, of under 200 bytes, in each window.
    size = 400 * gains.values.size * len(ms.windows) + 2 * subtable_bytes(ms.path)
    with plain_output(path, size, "the gain table") as new:
        # The tool wants to write to the set that it describes, so it gets a stand-in of one row.
        stand_in = new.with_name("stand-in.ms")
        write_skeleton(ms.path, stand_in, np.arange(1), STANDARD_COLUMNS)
        tool = tools().calibrater()
        try:
            tool.open(str(stand_in), False, False, False)
            tool.createcaltable(str(new), "Complex", "G Jones", True)
        finally:
            tool.close()
    with open_table(path / "SPECTRAL_WINDOW") as windows:
        nwindows = windows.nrows()
    ends = np.column_stack([gains.intervals.firsts, gains.intervals.lasts]).ravel()
    times, firsts = np.unique(ends, return_index=True)
    moments = ms.scalars("TIME", ms.rows)
    order = np.argsort(moments, kind="stable")
    rows = order[np.searchsorted(moments, times, sorter=order)]
    spw, step, antenna = np.indices((nwindows, len(times), gains.values.shape[1])).reshape(3, -1)
    values, weights = (each[firsts[step] // 2, antenna] for each in (gains.values, gains.weights))
    cubes = {"CPARAM": values, "SNR": np.sqrt(weights), "FLAG": np.zeros(len(step), bool)}
    cubes["PARAMERR"] = 1 / np.sqrt(weights + max(gains.phase_width, 1e-9) ** -2)
    columns = {"TIME": times[step], "INTERVAL": 0.0 * step, "SPECTRAL_WINDOW_ID": spw}
    columns |= {"ANTENNA1": antenna, "ANTENNA2": np.full(len(step), -1)}
    for name in ("FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID"):
        columns[name] = ms.scalars(name, ms.rows)[rows][step]
    with open_table(path, write=True) as table:
        table.addrows(len(step))
        for name, each in columns.items():
            table.putcol(name, each)
        for name, each in cubes.items():
            table.putcol(name, np.repeat(each[:, None, None], 2, axis=2))
        table.putkeyword("MSName", ms.path.name)
    provenance.stamp(path, task, _digest)


def _digest(path: Path) -> str:
    with open_table(path) as table:
        return digest_text(digest(table.getcol("CPARAM") * ~table.getcol("FLAG")))


def gains_author(path: Path) -> tuple[str, bool]:
    """The task that made a table ("" if none did), and whether it is unedited."""
    return provenance.author(path, _digest)


def was_applied(path: Path, ms: MeasurementSet) -> bool:
    """Whether the set's history has a call with a table of that name as a `gaintable`."""
    if not ms.subtable("HISTORY").is_dir():
        return False
    named = re.compile(rf"gaintable\s*=.*['\"/]{re.escape(path.name)}/?['\"]")
    return any(named.match(line) for line in ms.cells("HISTORY", "MESSAGE"))
