"""Say which back ends work, by trying each, and how to get the others."""

from __future__ import annotations

import importlib
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import numpy as np

from casa_lensmodel import LensProblem
from casa_lensmodel.base.resources import available_memory, thread_count
from casa_lensmodel.numerics import self_test
from casa_lensmodel.numerics.sparse.choice import usual_factoriser
from casa_lensmodel.version import __version__


@dataclass(frozen=True)
class _BackEnd:
    """A library that the tasks can use."""

    name: str
    is_needed: bool  # False if the tasks can run without it
    check: Callable[[], str]  # returns its version, or raises if it does not work
    how_to_get: str


def _check_casa() -> str:
    """Convert a direction with CASA, which needs its data, and return the versions."""
    from casa_lensmodel.casa.startup import tools

    measures = tools().measures()
    if not measures.measure(measures.direction("J2000", "1rad", "0rad"), "ICRS"):
        raise RuntimeError("it cannot convert a direction")
    if not len(measures.obslist()):
        raise RuntimeError("its measures data list no observatory")
    importlib.import_module("casacore.tables")
    return f"casatools {version('casatools')}, python-casacore {version('python-casacore')}"


def _check_inversion(package: str, **options: str) -> str:
    """Run a tiny inversion with the options that use `package`, and return its version."""
    uv = np.random.default_rng(0).normal(0, 2e5, (200, 2))
    settings = {"nufft": "ducc0", "solver": "scipy", "logdet": "preconditioner"} | options
    problem = LensProblem.from_arrays(
        uv, np.ones(200), 1.0, np.ones((8, 8)), 0.2, (0, 0), **settings
    )
    faults = problem.invert({"thetaE": 0.5, "dra": 0.03}, 1.0).warnings
    if faults:
        raise RuntimeError(faults[0]["message"])
    notices = problem._inverter.gridder.notices
    if notices:
        raise RuntimeError(notices[0].message)
    return f"{package} {importlib.import_module(package).__version__}"


def _check_own_kernels() -> str:
    """Return numba's version if our own factor and FFT are in use."""
    usable = _check_inversion("numba")
    if self_test.failures:
        raise RuntimeError(self_test.failures[0].message.partition(", so a library")[0])
    if usual_factoriser().name != "own":
        raise RuntimeError("LENSMODEL_OWN_KERNELS is 0")
    return usable


def _check_cluster() -> str:
    return f"distributed {importlib.import_module('distributed').__version__}"


_BACK_ENDS = (
    _BackEnd(
        "CASA",
        is_needed=True,
        check=_check_casa,
        how_to_get='pip install ".[data]" in the clone',
    ),
    _BackEnd(
        "ducc0 and scipy",
        is_needed=True,
        check=partial(_check_inversion, "ducc0"),
        how_to_get='pip install ".[data]" in the clone',
    ),
    _BackEnd(
        "fast kernels",
        is_needed=False,
        check=_check_own_kernels,
        how_to_get="another release of numba, with LENSMODEL_OWN_KERNELS unset",
    ),
    _BackEnd(
        "PETSc",
        is_needed=False,
        check=partial(_check_inversion, "petsc4py", solver="petsc"),
        how_to_get="micromamba create -f environment.yml",
    ),
    _BackEnd(
        "GPU",
        is_needed=False,
        check=partial(_check_inversion, "cupy", nufft="gpu"),
        how_to_get='an NVIDIA driver, and pip install ".[gpu]"',
    ),
    _BackEnd(
        "clusters",
        is_needed=False,
        check=_check_cluster,
        how_to_get='pip install ".[cluster]"',
    ),
)


def run_doctor() -> bool:
    """Print the state of each back end, and return whether the tasks can run."""
    print(
        f"casa_lensmodel {__version__} on Python {platform.python_version()}, with "
        f"{thread_count(0)} core(s) and {available_memory() / 1e9:.1f} GB free"
    )
    can_run = True
    for back_end in _BACK_ENDS:
        try:
            print(f"{back_end.name:16} works    {back_end.check()}", flush=True)
        except Exception as error:
            if back_end.is_needed:
                can_run = False
            state = "BROKEN" if back_end.is_needed else "absent"
            print(f"{back_end.name:16} {state:8} {_cause(error)}")
            print(f"{'':26}To get it: {back_end.how_to_get}")
    return can_run


def _cause(error: Exception) -> str:
    """Return the reason in a message that a back end cannot be used, or else the whole message."""
    reason = str(error).partition("cannot be used: ")[2].partition(". ")[0]
    return reason or str(error)
