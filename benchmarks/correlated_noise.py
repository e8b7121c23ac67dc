"""Fit mocks whose channels CASA has smoothed, averaged or regridded, beside the unsmoothed mock.

    python benchmarks/correlated_noise.py FOLDER --seeds 11 12 13

Each fit is kept in FOLDER, so a run that was stopped goes on where it was.
"""

from __future__ import annotations

import argparse
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel import lensfit, lensmask, lensnoise, lenssim
from casa_lensmodel.casa.startup import tasks

NCHANNELS, FIRST_HZ, WIDTH_HZ = 64, 229_507_812_500.0, 15_625_000.0
KINDS = ("unsmoothed", "hanning", "averaged by 2", "averaged by 8", "shifted", "widened")
KEYS = ("thetaE", "q", "pa", "dra", "ddec", "shear")


def simulate(vis: Path, seed: int) -> None:
    random = np.random.default_rng(seed)
    lens = {
        "thetaE": random.uniform(0.9, 1.3),
        "q": random.uniform(0.6, 0.85),
        "pa": random.uniform(0, 180),
        "shear": random.uniform(0.03, 0.08),
        "shear_pa": random.uniform(0, 180),
        "rcore": 0,
    }
    dra, ddec = random.uniform(-0.12, 0.12, 2)
    source = [{"dra": dra, "ddec": ddec, "fwhm": 0.25, "flux": "3mJy"}]
    plan = {"frequency": "230GHz", "bandwidth": "1GHz", "duration": "30min", "integration": "60s"}
    lenssim(vis, lens, source, array="alma_small", nchan=NCHANNELS, snr=200, seed=seed, **plan)


def transform(original: Path, vis: Path, kind: str) -> None:
    """Write `vis` from the unsmoothed set, with CASA's own tasks and their own weights."""
    options: dict[str, Any] = {"datacolumn": "data"}
    regrid = {"regridms": True, "mode": "frequency", "start": f"{FIRST_HZ + WIDTH_HZ / 2}Hz"}
    if kind == "shifted":
        options |= regrid | {"width": f"{WIDTH_HZ}Hz", "nchan": NCHANNELS - 1}
    elif kind == "widened":
        options |= regrid | {"width": f"{1.3 * WIDTH_HZ}Hz", "nchan": int(NCHANNELS / 1.3) - 1}
    elif kind != "unsmoothed":
        options["hanning"] = True
    tasks().mstransform(str(original), str(vis), **options)
    if kind.startswith("averaged"):
        smoothed = vis.rename(vis.with_suffix(".smoothed"))
        tasks().split(str(smoothed), str(vis), datacolumn="data", width=int(kind.split()[-1]))
        shutil.rmtree(smoothed)


def fitted(folder: Path, seed: int, kind: str, weights: str) -> dict[str, Any]:
    """Return the result of one fit; `weights` is "CASA" or "lensnoise"."""
    original = folder / f"{seed}.ms"
    stem = folder / f"{seed}-{kind.replace(' ', '-')}-{weights}"
    record, vis = stem.with_suffix(".json"), stem.with_suffix(".ms")
    if not record.exists():
        if not original.with_suffix(".mask").exists():
            shutil.rmtree(original, ignore_errors=True)
            simulate(original, seed)
            lensmask(original, original.with_suffix(""), cell=0.1, padding=1)
        shutil.rmtree(vis, ignore_errors=True)
        transform(original, vis, kind)
        if weights == "lensnoise":
            lensnoise(vis, plotfile="")
        options = {"fixed": {"slope": 2}, "report": False, "savemodel": "none", "overwrite": True}
        options["sourcemodel"] = "mesh"
        fit = lensfit(vis, stem, mask=original.with_suffix(".mask"), nthreads=1, **options)
        record.write_text(json.dumps(fit))
        shutil.rmtree(vis)
    return json.loads(record.read_text())


def errors(fit: dict[str, Any]) -> np.ndarray:
    return np.array([fit["errors"][key] for key in KEYS])


def widths(fit: dict[str, Any]) -> np.ndarray:
    """Return the errors without their systematic part, the shift under another source prior."""
    return np.sqrt(errors(fit) ** 2 - np.square([fit["prior_shift"][key] for key in KEYS]))


def span(values: ArrayLike) -> str:
    return f"{np.min(values):.2f} to {np.max(values):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    folder, seeds = arguments.folder.absolute(), arguments.seeds
    references = [fitted(folder, seed, "unsmoothed", "CASA") for seed in seeds]
    print("| set | weights | inflation | rms outside | widths | errors | warnings |")
    for kind in KINDS:
        for weights in ("CASA", "lensnoise"):
            fits = [fitted(folder, seed, kind, weights) for seed in seeds]
            pairs = list(zip(fits, references, strict=True))
            codes = sorted({warning["code"] for fit in fits for warning in fit["warnings"]})
            cells = [
                kind,
                weights,
                span([fit.get("noise_inflation", 1.0) for fit in fits]),
                span([fit["residual_rms_out"] for fit in fits]),
                span([widths(fit) / widths(reference) for fit, reference in pairs]),
                span([errors(fit) / errors(reference) for fit, reference in pairs]),
                ", ".join(codes),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
