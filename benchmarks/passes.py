"""Time the passes over a large Measurement Set against their floors, each in a process of its own.

    python benchmarks/passes.py NAME [JOB ...]

NAME.ms and NAME.truth.json come from mocks/make_mock.py of the shared material. The set gains a
model and a flag version; its weights are put back. The cache is off. A job is run on a small
selection first, so that compiled code is in place.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path

import ducc0
import numpy as np
from casacore import tables

import casa_lensmodel
from casa_lensmodel.base.resources import thread_count
from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.edits.columns import add_column
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tasks
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.pipeline.masking import read_mask

_CELLS = 16_000_000  # large calls are the kindest to the floor
_BY_ROW = [
    "SIGMA",
    "TIME",
    "INTERVAL",
    "EXPOSURE",
    "SCAN_NUMBER",
    "ANTENNA1",
    "ANTENNA2",
    "FLAG_ROW",
]
_SMALL = {"antenna": "0&1", "spw": "*:0~3"}


def timed(work: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def _spans(table: tables.table) -> list[tuple[int, int]]:
    step = _CELLS // table.getcell("FLAG", 0).size
    return [(row, min(step, table.nrows() - row)) for row in range(0, table.nrows(), step)]


def _read(table: tables.table, names: list[str]) -> float:
    seconds = 0.0
    for name in names:
        cell = table.getcell(name, 0)
        values = np.zeros((_spans(table)[0][1], *cell.shape), cell.dtype)
        for row, count in _spans(table):
            seconds += timed(table.getcolnp, name, values[:count], row, count)
    return seconds


def _sky(name: str) -> tuple[Observation, object]:
    observation = Observation(select_sets(f"{name}.ms"))
    return observation, read_mask(Path(f"{name}.mask"), observation, GridRequest()).sky


def floor(name: str) -> float:
    """Reading the columns, and ducc0 at 1e-8 for the image and the beam of Stokes I."""
    grid = _sky(name)[1].grid
    with tables.table(f"{name}.ms/SPECTRAL_WINDOW", ack=False) as windows:
        turns = windows.getcell("CHAN_FREQ", 0) / LIGHT_SPEED * grid.cell_arcsec * ARCSEC
    with tables.table(f"{name}.ms", ack=False) as table:
        seconds = _read(table, ["DATA", "FLAG", "WEIGHT", "UVW"])
        for span in _spans(table):
            uv = (table.getcol("UVW", *span)[:, None, :2] * turns[:, None]).reshape(-1, 2)
            for size in (1, 2):
                seconds += timed(
                    ducc0.nufft.nu2u,
                    points=np.ones(len(uv), complex),
                    coord=uv,
                    forward=True,
                    out=np.empty(np.multiply(size, grid.shape), complex),
                    periodicity=1.0,
                    epsilon=1e-8,
                    nthreads=thread_count(0),
                )
    return seconds


def columns(name: str) -> float:
    """Reading the columns that lensnoise reads, and writing those that it writes."""
    with tables.table(f"{name}.ms", ack=False, readonly=False) as table:
        seconds, shape = _read(table, ["DATA", "FLAG", "WEIGHT"]), table.getcell("FLAG", 0).shape
        seconds += sum(timed(table.getcol, column) for column in _BY_ROW)
        seconds += sum(timed(table.putcol, key, table.getcol(key)) for key in ("WEIGHT", "SIGMA"))
        values, new = np.ones((_spans(table)[0][1], *shape), np.float32), ["FLOOR1", "FLOOR2"]
        for column in new:
            add_column(table, column, shape, in_order=True, real=True)
            seconds += sum(timed(table.putcol, column, values[:n], k, n) for k, n in _spans(table))
        seconds += timed(table.flush)
        table.removecols(new)
    return seconds


def compress(name: str, nthreads: int = 0) -> float:
    (observation, sky), gridder = _sky(name), DuccGridder(thread_count(nthreads))
    Observation(select_sets(f"{name}.ms", **_SMALL)).compressed(sky, gridder)
    return timed(observation.compressed, sky, gridder)


def lensinvert(name: str, mask: str = "") -> float:
    """With no mask given, it finds the lens and makes one."""
    given = {"vis": f"{name}.ms", "lens": f"{name}.truth.json", "imagename": f"{name}.out/a"}
    shutil.rmtree(f"{name}.out", ignore_errors=True)
    return timed(casa_lensmodel.lensinvert, **given, mask=mask)


def lensnoise(name: str) -> float:
    casa_lensmodel.lensnoise(vis=f"{name}.ms", action="calculate", plotfile="", **_SMALL)
    seconds = timed(casa_lensmodel.lensnoise, vis=f"{name}.ms")
    casa_lensmodel.lensnoise(vis=f"{name}.ms", action="restore")
    return seconds


def lenssim(name: str) -> float:
    source = {"dra": -0.005, "ddec": 0.03, "fwhm": 0.02, "flux": 0.001}
    given = {"lens": f"{name}.truth.json", "source": source, "template": f"{name}.ms"}
    seconds = timed(casa_lensmodel.lenssim, outputvis=f"{name}.sim.ms", **given)
    shutil.rmtree(f"{name}.sim.ms")
    return seconds


JOBS: dict[str, Callable[[str], float]] = {
    "lensmask": lambda name: timed(casa_lensmodel.lensmask, vis=f"{name}.ms", imagename=name),
    "floor": floor,
    "compress": compress,
    "compress1": lambda name: compress(name, 1),
    "lensinvert": lensinvert,
    "lensinvert_masked": lambda name: lensinvert(name, f"{name}.mask"),
    "columns": columns,
    "lensnoise": lensnoise,
    "lensflag": lambda name: timed(casa_lensmodel.lensflag, vis=f"{name}.ms", outlier=5),
    "lenssim": lenssim,
}


def measure(job: str, name: str) -> None:
    tasks()
    seconds, peak = JOBS[job](name), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{job:18} {seconds:6.1f} s {peak:5.2f} GB", flush=True)


def main() -> None:
    name, *jobs = sys.argv[1:]
    os.environ["LENSMODEL_CACHE"] = ""
    for job in jobs or JOBS:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(job, name))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
