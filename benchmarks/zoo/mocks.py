"""Make the data of a case, with the generators of the shared material.

They run in this process, because importing lenstronomy takes longer than making a mock.
"""

from __future__ import annotations

import importlib
import os
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np

from .cases import FAINT_SNR, Case, Mock
from .folder import Folder, write_json

SHARED = Path(os.environ.get("LENSMODEL_SHARED") or Path(__file__).parents[3] / "shared").absolute()


def _shared_module(name: str) -> ModuleType:
    if str(SHARED / "mocks") not in sys.path:
        sys.path.append(str(SHARED / "mocks"))
    return importlib.import_module(name)


def _generate(mock: Mock, folder: Path) -> None:
    is_preset = mock.kind in _shared_module("make_mock").PRESETS
    generator = "make_mock" if is_preset else "make_zoo"
    arguments = [generator, mock.kind, str(folder / mock.name), "--seed", str(mock.seed)]
    if mock.faint:
        arguments += ["--snr", str(FAINT_SNR)]
    if mock.image:
        arguments += ["--image", str(SHARED / "data" / "sources" / f"{mock.image}.npy")]
    if mock.mirror:
        arguments.append("--mirror")
    if mock.composite:
        arguments.append("--composite")
    if mock.subhalo or mock.sensitivity:
        arguments += ["--subhalo", str(mock.subhalo or 1.0)]
    if mock.subhalo and is_preset:
        arguments.append("--random-lens")
    if mock.second_redshift:
        arguments += ["--second-redshift", str(mock.second_redshift)]
    if mock.integration:
        arguments += ["--integration", str(mock.integration)]
    if mock.line:
        arguments.append("--line")
    if mock.channels:
        arguments += ["--channels", str(mock.channels)]
    elif mock.hanning and mock.kind != "disc":
        arguments += ["--channels", "16"]
    module = _shared_module(generator)
    with ExitStack() as patches:
        patches.enter_context(patch.object(sys, "argv", arguments))
        if mock.sensitivity:
            model = partial(_with_detectable_halo, module.mass_model, mock.sensitivity)
            patches.enter_context(patch.object(module, "mass_model", model))
        module.main()
    if mock.hanning:
        _smooth(folder / f"{mock.name}.ms")


def _with_detectable_halo(
    mass_model: Callable[..., Any], sensitivity: str, lens: dict[str, Any], arguments: Any
) -> Any:
    """Give the generator's subhalo twice the mass of the map at its place, and call its model."""
    for halo in lens.get("subhalos", []):
        saved = np.load(sensitivity)
        nearest = np.hypot(*(saved[:, :2] - (halo["dra"], halo["ddec"])).T).argmin()
        halo["mass"] = 2 * float(saved[nearest, 2])
        critical_density = _shared_module("make_mock").SIGMA_CRIT
        halo["rt"] = (halo["mass"] * lens["thetaE"] / (np.pi * critical_density)) ** (1 / 3)
    return mass_model(lens, arguments)


def _smooth(vis: Path) -> None:
    """Hanning-smooth a set in place, in a process that has CASA."""
    script = "import sys, casa_lensmodel, casatasks; casatasks.hanningsmooth(*sys.argv[1:])"
    raw = vis.rename(vis.with_suffix(".raw"))
    subprocess.run([sys.executable, "-c", script, raw, vis], check=True, cwd=vis.parent)
    shutil.rmtree(raw)


def make_data(folder: Folder, case: Case) -> None:
    """Make what is missing of the case's set, its truth, and the bounds on its errors."""
    vis = folder.data(case, ".ms")
    if not vis.exists():
        vis.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=vis.parent) as stage:
            if isinstance(case.data, Mock):
                _generate(case.data, Path(stage))
            else:
                with tarfile.open(SHARED / "data" / "lenses" / f"{vis.name}.tar.gz") as archive:
                    archive.extractall(stage)
            # The set is moved last, because it marks the data as complete.
            for path in sorted(Path(stage).iterdir(), key=lambda path: path.name == vis.name):
                if not vis.exists():  # another run may have made it meanwhile
                    path.replace(vis.parent / path.name)
    bounds = folder.data(case, ".bounds.json")
    if case.group == "sersic" and not bounds.exists():
        write_json(bounds, _shared_module("bound").bounds(str(folder.data(case, ""))))
