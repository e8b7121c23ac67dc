"""Fit mocks of random lenses with the mesh source and no start, and compare with the truth.

    python benchmarks/recovery.py run MAKE_MOCK FOLDER vlbi 1 2 3
    python benchmarks/recovery.py summary FOLDER

MAKE_MOCK is mocks/make_mock.py of the shared material. The seed "default" is the preset's own lens.
A fit succeeds if its log evidence is at most 5 below that of a fit climbed from the truth.
For a large source that climb is skipped if the fit converged within 5 sigma of the truth, in all
keys together: the truth is then on the same peak.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from casa_lensmodel import lensfit
from casa_lensmodel.api.sets import dataset_from_ms
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.inference.fit import Mode, SearchPlan, complete
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.lens import Lens

FLAT_SLOPE = {"slope": [1.3, 2.7]}
KEYS = ("thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")


def misses(fit: dict[str, Any], truth: dict[str, Any]) -> np.ndarray:
    return np.array([(fit["lens"][key] - truth["lens"][key] + 90) % 180 - 90 for key in KEYS])


def distance(fit: dict[str, Any], truth: dict[str, Any]) -> float:
    miss = misses(fit, truth)
    return float(np.sqrt(miss @ np.linalg.solve(fit["covariance"]["matrix"], miss)))


def reference(vis: str, fit: dict[str, Any], truth: Lens) -> float:
    inverter = dataset_from_ms(vis, fit["products"]["mask"]).inverter
    space = ParameterSpace(truth, {}, FLAT_SLOPE)
    with blas_threads():
        found = complete(
            Objective(inverter, space, fit["strength"]),
            [Mode(space.vector(truth), fit["strength"])],
            SearchPlan(posterior="none"),
        )
    return found.solution.logevidence


def run(make_mock: str, folder: str, preset: str, *seeds: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        with TemporaryDirectory() as scratch:
            drawn = [] if seed == "default" else ["--random-lens", "--seed", seed]
            name = f"{scratch}/mock"
            subprocess.run([sys.executable, make_mock, preset, name, *drawn], check=True)
            truth = json.loads(Path(f"{name}.truth.json").read_text())
            fit = lensfit(vis=f"{name}.ms", imagename=name, sourcemodel="mesh", priors=FLAT_SLOPE)
            record = {"truth": truth, "fit": fit}
            if fit["nsource"] < 12_000 or not fit["converged"] or distance(fit, truth) > 5:
                record["reference"] = reference(f"{name}.ms", fit, Lens(**truth["lens"], rcore=0))
        Path(folder, f"{preset}_{seed}.json").write_text(json.dumps(record))


def summary(folder: str) -> None:
    pulls: dict[str, list[np.ndarray]] = {}
    for path in sorted(Path(folder).glob("*.json"), key=lambda each: (len(each.stem), each.stem)):
        record = json.loads(path.read_text())
        fit, truth = record["fit"], record["truth"]
        miss = np.append(misses(fit, truth), fit["magnification"] - truth["magnification"])
        pull = miss / [fit["errors"][key] for key in (*KEYS, "magnification")]
        behind = record.get("reference", np.nan) - fit["logevidence"]
        print(
            f"{path.stem}: {behind:.1f} behind, {distance(fit, truth):.1f} sigma away, "
            f"converged {fit['converged']}, pulls "
            f"{pull.round(1)}, {fit['nsource']} vertices, {fit['evaluations']} evaluations, "
            f"{fit['timings']['total']:.0f} s, {[each['code'] for each in fit['warnings']]}"
        )
        if not behind > 5 and "default" not in path.stem:
            for group in (path.stem.split("_")[0], "all"):
                pulls.setdefault(group, []).append(pull)
    print("keys:", *KEYS, "magnification")
    for group, rows in sorted(pulls.items()):
        print(f"{group}: {len(rows)} successes")
        print("  rms ", np.sqrt(np.mean(np.square(rows), axis=0)).round(2))
        print("  mean", np.mean(rows, axis=0).round(2))


if __name__ == "__main__":
    {"run": run, "summary": summary}[sys.argv[1]](*sys.argv[2:])
