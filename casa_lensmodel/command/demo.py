"""Simulate a small lens, and model it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from casa_lensmodel import lensfit, lenssim
from casa_lensmodel.base.bundled import bundled


def _unused_folder() -> Path:
    """Return the first of lensmodel-demo, lensmodel-demo-2 and so on that does not exist."""
    folder = Path("lensmodel-demo")
    number = 1
    while folder.exists():
        number += 1
        folder = Path(f"lensmodel-demo-{number}")
    return folder


def run_demo(folder: Path | None = None) -> dict[str, Any]:
    """Work in `folder`, by default a new one; print the fit beside the truth, and return it."""
    folder = folder or _unused_folder()
    folder.mkdir(parents=True)
    setup = json.loads(bundled("data", "demo.json").read_text())
    vis = folder / "demo.ms"

    print(
        f"Simulating {vis} (CASA may complain of leap seconds; that does no harm) ...", flush=True
    )
    mock = lenssim(vis, setup["lens"], setup["source"], array="alma_small")

    print("Finding the lens, with only its slope fixed; this takes about a minute ...", flush=True)
    fit = lensfit(vis=vis, imagename=folder / "demo", fixed={"slope": 2})

    truth = mock["lens"] | {"magnification": mock["magnification"]}
    fitted = fit["lens"] | {"magnification": fit["magnification"]}
    print(f"\n{'':14}{'truth':>9}{'fit':>9}{'error':>9}")
    for key in ("thetaE", "q", "pa", "dra", "ddec", "shear", "shear_pa", "magnification"):
        print(f"{key:14}{truth[key]:9.3f}{fitted[key]:9.3f}{fit['errors'][key]:9.3f}")
    print(
        f"\nchi2 per datum {fit['chi2'] / fit['ndata']:.3f}; largest residual "
        f"{fit['residual_peak']:.1f} sigma; converged: {fit['converged']}.\n"
        f"Open {fit['products']['html']} in a browser; the images and the lens file are beside it."
    )
    return fit
