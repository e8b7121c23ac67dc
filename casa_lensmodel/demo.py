"""Simulate a small lens, and model it."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Any

from . import lensfit
from .bundled import bundled
from .casa.directions import SkyGrid
from .casa.prediction import Predictor
from .casa.simulation import fill, observe
from .fourier.gridder import choose_gridder
from .lens.model import Lens
from .lens.rays import cast
from .sky import Direction
from .source.components import Component, brightness_of


def run_demo(folder: Path | None = None) -> dict[str, Any]:
    """Work in `folder`, by default a new one; print the fit beside the truth, and return it."""
    names = (Path(f"lensmodel-demo{f'-{n}' if n > 1 else ''}") for n in itertools.count(1))
    folder = folder or next(name for name in names if not name.exists())
    folder.mkdir(parents=True)
    setup = json.loads(bundled("data", "demo.json").read_text())
    lens, source = Lens(**setup["lens"]), [Component(**each) for each in setup["source"]]
    vis, centre = folder / "demo.ms", Direction.parse("J2000 10:00:00 -30.00.00", "the centre")

    print(f"Simulating {vis} ...", flush=True)
    sky = SkyGrid.at(centre, (512, 512), 0.01, centre)
    image = 0.01**2 * brightness_of(source, cast(lens, sky.grid.all_positions()))
    observe(vis, bundled("data", "spiral30.cfg"), centre, 230e9, hours=2)
    fill(vis, Predictor(sky, image.reshape(512, 512), choose_gridder(1)), sigma=0.008, seed=0)

    print("Fitting the lens, with the slope fixed; this takes about a minute ...", flush=True)
    fit = lensfit(vis=vis, imagename=folder / "demo", lens=setup["start"], fixed={"slope": 2})

    truth = lens.to_dict() | {"magnification": image.sum() / sum(each.flux for each in source)}
    found = fit["lens"] | {"magnification": fit["magnification"]}
    print(f"\n{'':14}{'truth':>9}{'fit':>9}{'error':>9}")
    for key in ("thetaE", "q", "pa", "dra", "ddec", "shear", "shear_pa", "magnification"):
        print(f"{key:14}{truth[key]:9.3f}{found[key]:9.3f}{fit['errors'][key]:9.3f}")
    print(
        f"\nchi2 per datum {fit['chi2'] / fit['ndata']:.3f}; largest residual "
        f"{fit['residual_peak']:.1f} sigma; converged: {fit['converged']}.\n"
        f"The images and the lens file are {folder / 'demo'}.*"
    )
    return fit
