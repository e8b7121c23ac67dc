"""Simulate a small lens, and model it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casa_lensmodel import lensfit, lenssim
from casa_lensmodel.base.bundled import bundled
from casa_lensmodel.casa.startup import read_leap_seconds_quietly

_LENS_KEYS = ("thetaE", "q", "pa", "dra", "ddec", "shear", "shear_pa")


def _unused_folder() -> Path:
    """Return the first of lensmodel-demo, lensmodel-demo-2 and so on that does not exist."""
    folder = Path("lensmodel-demo")
    number = 1
    while folder.exists():
        number += 1
        folder = Path(f"lensmodel-demo-{number}")
    return folder


def _compared(
    source: Mapping[str, Any], mock: Mapping[str, Any], fit: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """Return the true and the fitted value of each quantity, by its key in the fit's `errors`.

    `source` is the mock's one component. It is round, so its `radius` is the half-light radius.
    """
    pairs = {key: (mock["lens"][key], fit["lens"][key]) for key in _LENS_KEYS}
    pairs["magnification"] = (mock["magnification"], fit["magnification"])
    pairs["source.half_light_radius"] = (source["radius"], fit["source"]["half_light_radius"])
    return pairs


def run_demo(folder: Path | None = None) -> dict[str, Any]:
    """Work in `folder`, by default a new one; print the fit beside the truth, and return it."""
    folder = folder or _unused_folder()
    folder.mkdir(parents=True)
    setup = json.loads(bundled("data", "demo.json").read_text())
    vis = folder / "demo.ms"

    print(f"Simulating {vis} ...", flush=True)
    read_leap_seconds_quietly()
    mock = lenssim(vis, setup["lens"], setup["source"], array="alma_small")

    print("Finding the lens and the source, with only the slope fixed ...", flush=True)
    fit = lensfit(vis=vis, imagename=folder / "demo", fixed={"slope": 2})

    print(f"\n{'':25}{'truth':>9}{'fit':>9}{'error':>9}")
    for key, (truth, fitted) in _compared(setup["source"], mock, fit).items():
        print(f"{key:25}{truth:9.3f}{fitted:9.3f}{fit['errors'][key]:9.3f}")
    print(
        f"\nchi2 per datum {fit['chi2'] / fit['ndata']:.3f}; largest residual "
        f"{fit['residual_peak']:.1f} sigma; log odds for a lens {fit['lens_logodds']:.0f}; "
        f"converged: {fit['converged']}.\n"
        f"Open {fit['products']['html']} in a browser; the images and the lens file are beside it."
    )
    return fit
