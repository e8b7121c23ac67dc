"""Record eleven small runs, or compare with a record, to show that a change moves no number.

    python benchmarks/pinned_runs.py FOLDER --record    # before the change
    python benchmarks/pinned_runs.py FOLDER             # after it

All use the mesh source. The mocks are made once and kept in FOLDER. A search amplifies rounding, so
a record holds only for the machine and the libraries that made it. The exit status is 1 if any
result differs.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel import lensfit, lensinvert, lensmask, lensscan, lenssim

LENS = {"thetaE": 1.0, "q": 0.7, "pa": 40, "shear": 0.05, "shear_pa": 110, "rcore": 0}
SOURCE = [{"dra": 0.07, "ddec": 0.05, "fwhm": 0.25, "flux": "3mJy"}]
SUBHALO = {"profile": "pjaffe", "mass": 2e10, "dra": 0.9, "ddec": 0.55, "rt": 0.3}
HELD = {"slope": 2, "shear": 0.05, "shear_pa": 110, "pa": 40}
MESH = {"sourcemodel": "mesh", "nthreads": 1}
QUICK = {"mask": "../a.mask", "report": False, "savemodel": "none"} | MESH
START = {"lens": LENS | {"thetaE": 1.03}, "fixed": HELD}
SCAN = {"redshifts": [0.5, 3.0]} | QUICK
TOLERANCE = 1e-7  # relative


def write_four_hands(old: str, new: str) -> None:
    """Copy a set of XX and YY, with cross-hands that are a tenth of XX."""
    shutil.copytree(old, new)
    with tables.table(new, readonly=False, ack=False) as table:
        for name in ("DATA", "FLAG", "WEIGHT", "SIGMA"):
            values = table.getcol(name)[..., [0, 0, 0, 1]]
            if name == "DATA":
                values[..., 1:3] *= 0.1
            description = tables.makearrcoldesc(name, values.flat[0].item(), ndim=values.ndim - 1)
            description["desc"]["valueType"] = table.getcoldesc(name)["valueType"]
            table.removecols(name)
            manager = {"TYPE": "StandardStMan", "NAME": f"Four{name}", "SPEC": {}}
            table.addcols(tables.maketabdesc(description), manager)
            table.putcol(name, values)
    with tables.table(f"{new}/POLARIZATION", readonly=False, ack=False) as table:
        table.putcell("NUM_CORR", 0, 4)
        table.putcell("CORR_TYPE", 0, np.array([9, 10, 11, 12]))
        table.putcell("CORR_PRODUCT", 0, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))


def make_mocks() -> None:
    """Write the sets that the runs read, in the working folder."""
    plan = {"array": "alma_small", "duration": "16min", "integration": "2min", "nchan": 4}
    lenssim("a.ms", LENS, SOURCE, snr=150, **plan)
    lenssim("b.ms", LENS, SOURCE, snr=80, seed=1, frequency="150GHz", **plan)
    clumpy = LENS | {"subhalos": [SUBHALO], "redshifts": [0.5, 3.0]}
    lenssim("subhalo.ms", clumpy, SOURCE, snr=250, seed=2, **plan)
    write_four_hands("a.ms", "stokes.ms")
    lensmask("a.ms", "a", cell=0.125, padding=0.5)


def resumed_fit() -> dict[str, Any]:
    """Return a fit that goes on from the checkpoint of one that had no errors."""
    lensfit("../a.ms", "out", posterior="none", **START, **QUICK)
    return lensfit("../a.ms", "out", **START, **QUICK)


def inversion() -> dict[str, Any]:
    """Return an inversion with an automatic mask, a report and a written model."""
    shutil.copytree("../a.ms", "own.ms")
    return lensinvert("own.ms", "out", LENS, redshifts=[0.5, 3.0], stride=2, **MESH)


RUNS: dict[str, Callable[[], dict[str, Any]]] = {
    "inversion": inversion,
    "fit": lambda: lensfit("../a.ms", "out", fixed={"slope": 2}, **QUICK),
    "adaptive": lambda: lensfit("../a.ms", "out", adaptive=True, **START, **QUICK),
    "selfcal": lambda: lensfit("../a.ms", "out", selfcal="ap", solint="8min", **START, **QUICK),
    "bands": lambda: lensfit(
        ["../a.ms", "../b.ms"], "out", sources="band", offsets="auto", **START, **QUICK
    ),
    "cube": lambda: lensfit("../a.ms", "out", specmode="cube", width=2, **START, **QUICK),
    "polarisation": lambda: lensinvert("../stokes.ms", "out", LENS, stokes="IQUV", **QUICK),
    "unlensed": lambda: lensinvert(
        "../a.ms", "out", LENS, unlensed=[{"dra": 0, "ddec": 0, "fwhm": 0.2}], **QUICK
    ),
    "subhalo": lambda: lensscan("../subhalo.ms", "out", LENS, fixed=HELD, **SCAN),
    "potential": lambda: lensscan("../subhalo.ms", "out", LENS, mode="potential", **SCAN),
    "resumed": resumed_fit,
}


def differences(old: Any, new: Any, path: str) -> Iterator[str]:
    """Yield a line for each value that differs; timings do not count."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted((old.keys() | new.keys()) - {"timings"}):
            yield from differences(old.get(key, "absent"), new.get(key, "absent"), f"{path}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from differences(before, after, f"{path}.{number}")
    elif isinstance(old, float) and isinstance(new, float):
        both_nan = math.isnan(old) and math.isnan(new)
        if not both_nan and not math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=1e-13):
            yield f"{path}: {old!r} became {new!r}"
    elif old != new:
        yield f"{path}: {old!r} became {new!r}"


def run_afresh(folder: Path, name: str) -> dict[str, Any]:
    """Return a run's result, with the name of its own folder taken out of the paths."""
    scratch = folder / f"{name}-{os.getpid()}"
    scratch.mkdir()
    os.chdir(scratch)
    try:
        return json.loads(json.dumps(RUNS[name]()).replace(scratch.name, name))
    finally:
        os.chdir(folder)
        shutil.rmtree(scratch)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    os.environ["LENSMODEL_CACHE"] = ""
    if not Path("a.mask").exists():
        make_mocks()
    status = 0
    for name in arguments.only:
        started, record = time.process_time(), folder / f"{name}.json"
        result = run_afresh(folder, name)
        if arguments.record:
            record.write_text(json.dumps(result))
        lines = list(differences(json.loads(record.read_text()), result, name))
        seconds = time.process_time() - started
        print(f"{name}: {len(lines)} differences, {seconds:.1f} s of CPU", flush=True)
        for line in lines[:8]:
            print(f"    {line}", flush=True)
        if lines:
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
