"""Say which back ends work, by trying each, and how to get the others."""

from __future__ import annotations

import importlib
import platform
from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from casa_lensmodel import LensProblem
from casa_lensmodel.base.resources import available_memory, thread_count
from casa_lensmodel.version import __version__


def _casa() -> str:
    from casa_lensmodel.casa.startup import tools

    measures = tools().measures()
    if not measures.measure(measures.direction("J2000", "1rad", "0rad"), "ICRS"):
        raise RuntimeError("it cannot convert a direction")
    if not len(measures.obslist()):
        raise RuntimeError("its measures data list no observatory")
    importlib.import_module("casacore.tables")
    return f"casatools {version('casatools')}, python-casacore {version('python-casacore')}"


def _inversion(package: str, **options: str) -> Callable[[], str]:
    def check() -> str:
        uv = np.random.default_rng(0).normal(0, 2e5, (200, 2))
        settings = {"nufft": "ducc0", "solver": "scipy", "logdet": "preconditioner"} | options
        problem = LensProblem.from_arrays(
            uv, np.ones(200), 1.0, np.ones((8, 8)), 0.2, (0, 0), **settings
        )
        if faults := problem.invert({"thetaE": 0.5, "dra": 0.03}, 1.0).warnings:
            raise RuntimeError(faults[0]["message"])
        if notices := problem._inverter.gridder.notices:
            raise RuntimeError(notices[0].message)
        return f"{package} {importlib.import_module(package).__version__}"

    return check


def _cluster() -> str:
    return f"distributed {importlib.import_module('distributed').__version__}"


# The name, whether the tasks need it, the check, and how to get it.
_CHECKS = (
    ("CASA", True, _casa, 'pip install ".[data]" in the clone'),
    ("ducc0 and scipy", True, _inversion("ducc0"), 'pip install ".[data]" in the clone'),
    (
        "PETSc",
        False,
        _inversion("petsc4py", solver="petsc"),
        "micromamba create -f environment.yml",
    ),
    ("GPU", False, _inversion("cupy", nufft="gpu"), 'an NVIDIA driver, and pip install ".[gpu]"'),
    ("clusters", False, _cluster, 'pip install ".[cluster]"'),
)


def run_doctor() -> bool:
    """Whether the tasks can run."""
    print(
        f"casa_lensmodel {__version__} on Python {platform.python_version()}, with "
        f"{thread_count(0)} core(s) and {available_memory() / 1e9:.1f} GB free"
    )
    sound = True
    for name, needed, check, way in _CHECKS:
        try:
            print(f"{name:16} works    {check()}", flush=True)
        except Exception as error:
            sound &= not needed
            cause = str(error).partition("cannot be used: ")[2].partition(". ")[0] or error
            print(
                f"{name:16} {'BROKEN' if needed else 'absent':8} {cause}\n{'':26}To get it: {way}"
            )
    return sound
