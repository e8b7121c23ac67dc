"""Time lensbatch against fits in turn, and kill it or one of its workers half-way.

    python benchmarks/batch.py FOLDER [--first-seed 801] [--only STEP ...]

The table has 12 ALMA snapshots, a sky with no lens, and a set that does not exist. The slope is
fixed. Each step is a process of its own with no cache, and its time includes the imports. A step
that has a record in FOLDER/steps is not run again.

in_turn  a loop over lensfit, on one core
batch    lensbatch with its defaults
resumed  the same, killed when half of the rows are done, and called again
cluster  cluster="local", with a worker killed when half of the rows are done
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from astropy.table import Table
from zoo.cases import Case, Mock
from zoo.folder import Folder, read_json, write_json
from zoo.mocks import make_data

from casa_lensmodel.products.sample.record import BatchRecord

HALF = 7
IN_TURN = """
import csv, os, sys
from casa_lensmodel import InputError, lensfit
os.mkdir(sys.argv[1])
for row in csv.DictReader(open("sample.csv")):
    try:
        lensfit(row["vis"], f"{sys.argv[1]}/{row['name']}", fixed={"slope": 2}, nthreads=1)
    except InputError:
        pass
"""
BATCH = """
import sys
from casa_lensmodel import lensbatch
lensbatch("sample.csv", sys.argv[1], fixed={"slope": 2}, cluster=sys.argv[2])
"""


def write_table(folder: Folder, first_seed: int) -> None:
    mocks = [Mock("survey", first_seed + number) for number in range(12)]
    mocks.insert(4, Mock("unlensed", first_seed))
    lines = ["name,vis", "missing,missing.ms"]
    for mock in mocks:
        case = Case("batch", mock)
        make_data(folder, case)
        lines.append(f"{mock.name},{folder.data(case, '.ms')}")
    (folder.root / "sample.csv").write_text("\n".join(lines) + "\n")


def start(script: str, outdir: Path, cluster: str = "") -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", script, outdir.name, cluster]
    return subprocess.Popen(command, cwd=outdir.parent, env=os.environ | {"LENSMODEL_CACHE": ""})


def finish(process: subprocess.Popen[bytes]) -> None:
    if process.wait():
        raise RuntimeError(f"the step ended with status {process.returncode}")


def finished_rows(outdir: Path) -> dict[Path, int]:
    """Return when the lens file of each finished row was written."""
    records = {path: BatchRecord.read(path) for path in outdir.glob("*.lens.json")}
    return {
        path: path.stat().st_mtime_ns for path, record in records.items() if record and record.asked
    }


def wait_for_half(process: subprocess.Popen[bytes], outdir: Path) -> list[psutil.Process]:
    """Return the processes of a batch, the busiest first, when half of its rows are done."""
    while len(finished_rows(outdir)) < HALF:
        if process.poll() is not None:
            raise RuntimeError("the batch ended before half of its rows were done")
        time.sleep(0.5)
    time.sleep(4)  # so that the next fits are under way
    caller = psutil.Process(process.pid)
    processes = [caller, *caller.children(recursive=True)]
    return sorted(processes, key=lambda member: -member.cpu_times().user)


def in_turn(outdir: Path) -> dict[str, Any]:
    finish(start(IN_TURN, outdir))
    return {"fits": len(list(outdir.glob("*.lens.json")))}


def batch(outdir: Path) -> dict[str, Any]:
    finish(start(BATCH, outdir))
    table = Table.read(outdir / "sample.ecsv")
    others = table[table["status"] != "converged"]
    return {
        "statuses": Counter(table["status"]),
        "not converged": dict(zip(others["name"], others["status"], strict=True)),
    }


def resumed(outdir: Path) -> dict[str, Any]:
    process = start(BATCH, outdir)
    for member in wait_for_half(process, outdir):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    before = finished_rows(outdir)
    finish(start(BATCH, outdir))
    after = finished_rows(outdir)
    repeated = sum(after[path] != written for path, written in before.items())
    return {"done when killed": len(before), "of those repeated": repeated} | compared(outdir)


def cluster(outdir: Path) -> dict[str, Any]:
    process = start(BATCH, outdir, "local")
    wait_for_half(process, outdir)[0].kill()
    finish(process)
    return compared(outdir)


def compared(outdir: Path) -> dict[str, Any]:
    """Compare a table with that of the step `batch`, in its statuses and in units of its errors."""
    table = Table.read(outdir / "sample.ecsv")
    plain = Table.read(outdir.with_name("batch") / "sample.ecsv")
    keys = [key for key in plain.colnames if f"{key}_error" in plain.colnames]
    shifts = [np.ma.abs(table[key] - plain[key]) / plain[f"{key}_error"] for key in keys]
    return {
        "same statuses": list(table["status"]) == list(plain["status"]),
        "largest shift in sigma": float(np.ma.max(np.ma.array(shifts))),
    }


STEPS: dict[str, Callable[[Path], dict[str, Any]]] = {
    step.__name__: step for step in (batch, in_turn, resumed, cluster)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first-seed", type=int, default=801)
    parser.add_argument("--only", nargs="+", choices=list(STEPS), default=list(STEPS))
    given = parser.parse_args()
    folder = Folder(given.folder.absolute())
    write_table(folder, given.first_seed)
    for name in given.only:
        record = folder.root / "steps" / f"{name}.json"
        if not record.exists():
            shutil.rmtree(folder.root / name, ignore_errors=True)
            started = time.perf_counter()
            outcome = STEPS[name](folder.root / name)
            write_json(record, {"seconds": round(time.perf_counter() - started, 1)} | outcome)
        print(f"{name}: {read_json(record)}", flush=True)


if __name__ == "__main__":
    main()
