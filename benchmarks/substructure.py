"""Multipoles, subhaloes and neighbours on independent mocks of random lenses.

    python benchmarks/substructure.py MAKE_MOCK FOLDER CASE [CASE ...]

MAKE_MOCK is mocks/make_mock.py of the shared material. A CASE is SEED:WHAT:STEPS, as
3:m4=0.004,subhalo=1e7:fit,scan. WHAT holds options of the vlbi mock, and may be empty; the seed 0
is the preset's own lens. The steps are plain (a fit of the paper's eight keys), fit (with m4 too),
scan and potential; the last two take the lens of the latest fit. Finished steps are not run again.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import casa_lensmodel

_MODES = {"scan": "subhalo", "potential": "potential"}


def _line(step: str, result: dict[str, Any], truth: dict[str, Any]) -> str:
    if step in _MODES:
        halo, parts = (truth.get("subhalos") or [None])[0], []
        for each in result["candidates"][:3]:
            text = f"{each['delta_logevidence']:.1f}{' significant' * each['significant']}"
            text += f", mass {each['mass']:.3g}"
            if halo:
                miss = np.hypot(each["dra"] - halo["dra"], each["ddec"] - halo["ddec"])
                text += f", {1e3 * miss:.1f} mas off"
            parts.append(text)
        return f"threshold {result['threshold']:.1f}; " + "; ".join(parts)
    text = f"log evidence {result['logevidence']:.1f}, total {result['total_logevidence']:.1f}"
    for key in ("thetaE", "slope", "m4", "m4_pa"):
        if key in result["errors"]:
            miss = (result["lens"][key] - truth.get(key, 0) + 45) % 90 - 45
            text += f", {key} off by {miss:.2g} ± {result['errors'][key]:.2g}"
    return text


def run(make_mock: str, folder: Path, case: str) -> None:
    seed, what, steps = case.split(":")
    name = folder / f"{seed}_{what}"
    if not (path := Path(f"{name}.truth.json")).exists():
        options = [f"--{each}" for each in what.split(",") if each] + ["--seed", seed]
        options += ["--random-lens"] * (seed != "0")
        subprocess.run([sys.executable, make_mock, "vlbi", name, *options], check=True)
    truth, fit = json.loads(path.read_text()), None
    for step in steps.split(","):
        given = {"vis": f"{name}.ms", "imagename": f"{name}_{step}", "savemodel": "none"}
        given["sourcemodel"] = "mesh"
        if not (path := Path(f"{name}_{step}.json")).exists():
            if step in _MODES:
                assert fit is not None, "a fit must come first"
                given |= {"mask": fit["products"]["mask"], "redshifts": truth["redshifts"]}
                result = casa_lensmodel.lensscan(**given, lens=fit, mode=_MODES[step])
            else:
                result = casa_lensmodel.lensfit(**given, free=["m4"] * (step == "fit"))
            path.write_text(json.dumps(result))
        result = json.loads(path.read_text())
        fit = fit if step in _MODES else result
        codes = [each["code"] for each in result["warnings"]]
        line = _line(step, result, truth["lens"])
        print(
            f"{name.name} {step}: {line}; {result['timings']['total']:.0f} s; {codes}", flush=True
        )


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    for argument in sys.argv[3:]:
        run(sys.argv[1], Path(sys.argv[2]), argument)
