"""What the machine offers: cores, memory and disk."""

from __future__ import annotations

import math
import os
import re
import shutil
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from casa_lensmodel.base import cgroups
from casa_lensmodel.base.errors import InputError


def thread_count(requested: int) -> int:
    """Return `requested`, or for 0 all the cores that this process may use and keep busy."""
    if requested:
        return requested
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cgroups.cpu_quota()))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: its calls here are small, and idle threads spin on the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


def keep_freed_memory() -> None:
    """Have the C library keep freed arrays for reuse, by allocating and freeing one of 32 MB.

    glibc keeps twice the largest block that it has freed, up to 64 MB. Otherwise it returns the
    arrays of each evaluation to the system, which costs a quarter of the time.
    """
    np.empty(32_000_000, np.uint8)


def available_memory() -> float:
    """Return the bytes that can be allocated without swapping, within any job's limit."""
    return min(float(psutil.virtual_memory().available), cgroups.memory_left())


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Refuse a job that would not fit, before it starts."""
    available = available_memory()
    if nbytes > available:
        raise InputError(
            f"{what} needs about {nbytes / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB "
            f"are available; {way_out}."
        )


def require_disk(nbytes: float, folder: Path, what: str, way_out: str) -> None:
    """Refuse to start writing what would not fit, with a tenth to spare."""
    free = shutil.disk_usage(folder).free
    if 1.1 * nbytes > free:
        raise InputError(
            f"{what} needs about {1.1 * nbytes / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB are "
            f"free in {folder}; {way_out}."
        )


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a temporary folder in `parent`, first removing any that killed processes left there."""
    prefix = f".lensmodel-{socket.gethostname()}-"
    for old in parent.iterdir():
        match = re.fullmatch(re.escape(prefix) + r"(\d+)-\w+", old.name)
        if match and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(old, ignore_errors=True)
    with TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=parent) as folder:
        yield Path(folder)
