"""The choice between the GPU and ducc0."""

from __future__ import annotations

import logging

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import thread_count
from casa_lensmodel.imaging.gpu import guard
from casa_lensmodel.imaging.gridder import DuccGridder, Gridder
from casa_lensmodel.numerics import self_test

log = logging.getLogger(__name__)


def choose_gridder(nufft: str, nthreads: int) -> Gridder:
    """Return the named back end; "auto" is the GPU where one works and is the faster."""
    cpu = DuccGridder(thread_count(nthreads))
    if nufft == "ducc0":
        return cpu
    cupy, reason = guard.find_device()
    if cupy:
        return guard.GuardedGridder(cupy, cpu, always=nufft == "gpu")
    if nufft == "gpu":
        raise InputError(
            f"nufft='gpu' cannot be used: {reason}. It needs an NVIDIA device with its driver, and "
            "the extra 'gpu' of this package; or use nufft='ducc0'."
        )
    log.debug("No GPU is used: %s", reason)
    return cpu


def fallback_notices(gridder: Gridder) -> list[Notice]:
    """Return a warning for each back end that has failed, and that another stands in for."""
    return [*self_test.failures, *gridder.notices]
