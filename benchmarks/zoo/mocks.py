"""Make the data of a case, with the generators of the shared material.

They run in this process, because importing lenstronomy takes longer than making a mock.
"""

from __future__ import annotations

import importlib
import os
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from unittest.mock import patch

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
    with patch.object(sys, "argv", arguments):
        _shared_module(generator).main()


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
