"""Self-calibration, several sets, cubes and neighbours, on independent mocks.

    python benchmarks/sets.py MAKE_MOCK FOLDER CHECK [CHECK ...]

MAKE_MOCK is mocks/make_mock.py of the shared material. A CHECK is selfcal:PRESET, clean:PRESET,
halves, line, memory or neighbour, and may end in :SEED for a random lens.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel import lensfit, lensinvert, lensmask
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.startup import tasks

KEYS = ("thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")


def mock(name: str, preset: str, seed: str, *options: str) -> dict[str, Any]:
    drawn = ["--random-lens", "--seed", seed] if seed else []
    subprocess.run([sys.executable, sys.argv[1], preset, name, *drawn, *options], check=True)
    return json.loads(Path(f"{name}.truth.json").read_text())


def compared(fit: dict[str, Any], lens: dict[str, Any]) -> str:
    pulls = [((fit["lens"][key] - lens[key] + 90) % 180 - 90) / fit["errors"][key] for key in KEYS]
    return (
        f"off by {np.round(pulls, 2)} sigma; chi2 per datum {fit['chi2'] / fit['ndata']:.4f}; "
        f"converged {fit['converged']}; {fit['timings']['total']:.0f} s; "
        f"{[each['code'] for each in fit['warnings']]}"
    )


def selfcal(preset: str, seed: str = "") -> None:
    truth = mock(name := f"errors_{preset}{seed}", preset, seed, "--phase-errors", "20")
    fit = lensfit(f"{name}.ms", name, selfcal="p", solint="30min", overwrite=True)
    print(
        compared(fit, truth["lens"]), f"before {fit['selfcal']['chi2_before'] / fit['ndata']:.3f}"
    )
    tasks().applycal(vis=f"{name}.ms", gaintable=[fit["products"]["gcal"]])
    with tables.table(f"{name}.ms", ack=False) as table:
        residuals = table.getcol("CORRECTED_DATA") - table.getcol("MODEL_DATA")
        chi2 = (table.getcol("WEIGHT")[:, None] * np.abs(residuals) ** 2).sum(dtype=float)
    print(f"after applycal, chi2 differs by {chi2 - fit['chi2']:.2g}")


def clean(preset: str, seed: str = "") -> None:
    mock(name := f"clean_{preset}{seed}", preset, seed)
    plain = lensfit(f"{name}.ms", name, savemodel="none")
    fit = lensfit(f"{name}.ms", name, savemodel="none", selfcal="p", solint="30min")
    print(compared(fit, plain["lens"]), f"phases {fit['sets'][0]['gains']['phase_rms']:.2g} deg")


def halves(seed: str = "") -> None:
    mock(name := f"whole{seed}", "alma", seed)
    whole = lensfit(f"{name}.ms", name, savemodel="none")
    for part, lengths in (("short", "<500m"), ("long", ">500m")):
        tasks().split(f"{name}.ms", f"{name}_{part}.ms", uvrange=lengths, datacolumn="data")
    centre = Direction.parse(whole["lens"]["origin"], "origin").shifted(2.0, -3.0)
    tasks().phaseshift(f"{name}_long.ms", f"{name}_moved.ms", phasecenter=str(centre))
    fit = lensfit([f"{name}_short.ms", f"{name}_moved.ms"], f"{name}_joint")
    print(
        compared(fit, whole["lens"]), f"evidence {fit['logevidence'] - whole['logevidence']:+.2f}"
    )


def line(seed: str = "") -> None:
    truth = mock(name := f"line{seed}", "alma", seed, "--line", "--channels", "16")
    expected = [2 * np.pi * size**2 * peak for *_, size, peak in truth["source"]]
    expected = np.dot(expected, truth["spectra"])
    lensmask(f"{name}.ms", name)
    usual = {"lens": truth["lens"], "mask": f"{name}.mask", "sourcemodel": "mesh"}
    lensinvert(f"{name}.ms", f"{name}_warm", spw="0:5", **usual)
    one = lensinvert(f"{name}.ms", f"{name}_one", spw="0:4", **usual)
    cube = lensinvert(f"{name}.ms", f"{name}_cube", specmode="cube", **usual)
    with tables.table(cube["products"]["source"], ack=False) as table:
        sums = table.getcell("map", 0).sum(axis=(1, 2, 3))
    misses = np.abs([cube["spectrum"]["source_flux"], sums] - expected).max(axis=1) / expected.max()
    print(
        f"the spectrum is off by {misses[0]:.1%} of its peak, the cube's sums by {misses[1]:.1%}; "
        f"{cube['timings']['total']:.1f} s, and {one['timings']['total']:.1f} s for one channel; "
        f"{[each['code'] for each in cube['warnings']]}"
    )


def memory(channels: str = "500") -> None:
    """The peak is the process's, so run this alone."""
    truth = mock("many", "alma", "", "--line", "--channels", channels, "--integration", "300")
    start = time.perf_counter()
    cube = lensinvert(
        "many.ms", f"many{channels}", truth["lens"], specmode="cube", sourcemodel="mesh"
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{cube['nsource']} vertices; {peak:.2f} GB; {time.perf_counter() - start:.0f} s")


def neighbour(seed: str = "") -> None:
    truth = mock(name := f"neighbour{seed}", "alma", seed)
    plain = lensfit(f"{name}.ms", f"{name}_alone", savemodel="none", report=False)
    angle, flux = np.random.default_rng(int(seed or 0)).uniform(0, 7), truth["lensed_flux"] / 10
    place = 4 * np.array([np.sin(angle), np.cos(angle)]) + [truth["lens"][k] for k in KEYS[4:6]]
    with tables.table(f"{name}.ms/SPECTRAL_WINDOW", ack=False) as table:
        per_metre = table.getcell("CHAN_FREQ", 0) / LIGHT_SPEED
    with tables.table(f"{name}.ms", readonly=False, ack=False) as table:
        turns = np.outer(table.getcol("UVW")[:, :2] @ place * ARCSEC, per_metre)
        table.putcol("DATA", table.getcol("DATA") + flux * np.exp(2j * np.pi * turns)[..., None])
    fit = lensfit(f"{name}.ms", name)
    fluxes = [
        f"{each['flux'] / flux:.4f} ± {each['errors']['flux'] / flux:.4f}"
        for each in fit["unlensed"]
    ]
    print(f"from the fit without it, {compared(fit, plain['lens'])}; flux over the truth {fluxes}")


if __name__ == "__main__":
    sys.argv[1] = os.path.abspath(sys.argv[1])
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    os.chdir(sys.argv[2])
    checks = {each.__name__: each for each in (selfcal, clean, halves, line, memory, neighbour)}
    for argument in sys.argv[3:]:
        print(argument, flush=True)
        checks[argument.split(":")[0]](*argument.split(":")[1:])
