"""Load PETSc, which is optional, and keep threads from using it at the same time."""

from __future__ import annotations

import threading
from functools import cache
from typing import Any

import numpy as np

from casa_lensmodel.numerics.parallel.signals import handlers_kept

lock = threading.RLock()  # PETSc is not safe in threads.


@cache
def load_petsc() -> tuple[Any, str]:
    """Return the PETSc module and "", or None and the reason why it cannot be used."""
    try:
        # PETSc and its MPI would catch SIGTERM, SIGHUP and SIGPIPE, among others, and abort.
        with handlers_kept():
            from petsc4py import PETSc
    except ImportError as error:
        return None, f"petsc4py does not import ({error})"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return None, "petsc4py is not built for real double-precision numbers"
    return PETSc, ""


def why_no_mumps() -> str:
    """Return the reason why MUMPS cannot be used inside PETSc, or "" if it can."""
    petsc, reason = load_petsc()
    if petsc is not None and not petsc.Sys.hasExternalPackage("mumps"):
        return "this PETSc is built without MUMPS"
    return reason
