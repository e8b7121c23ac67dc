"""Keep two tasks from writing to one Measurement Set at once.

casacore's lock lasts only while a table is open, and a task opens a set many times. This one is
the system's lock on an empty file in the set, so it ends with the process that holds it, and the
file that a killed task leaves behind stops nobody.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from casa_lensmodel.base.errors import InputError

LOCK_FILE = "LENSMODEL_LOCK"
_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())
_task_locks: ContextVar[ExitStack] = ContextVar("task_locks")


@contextmanager
def locked(path: Path, way_out: str = "") -> Iterator[None]:
    """Hold the lock of a set, or refuse at once if another task does."""
    file = path.resolve() / LOCK_FILE
    if file in _held.get():
        yield
        return
    descriptor = _acquire(file, way_out)
    token = _held.set(_held.get() | {file})
    try:
        yield
    finally:
        _held.reset(token)
        with suppress(OSError):
            file.unlink()
        os.close(descriptor)


def _acquire(file: Path, way_out: str) -> int:
    """Lock the file, making it if need be, and return its open descriptor."""
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        with suppress(OSError):
            os.fchmod(descriptor, 0o666)  # so that a colleague can take it over after a kill
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"another task is writing to {file.parent}; let it finish{way_out}."
            ) from None
        except OSError:
            return descriptor  # The file system has no locks, for casacore either.
        # The last holder may have removed the file between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def task_locks() -> Iterator[None]:
    """Release, at the end of the body, the locks that `lock_for_task` took in it."""
    with ExitStack() as stack:
        token = _task_locks.set(stack)
        stack.callback(_task_locks.reset, token)
        yield


def lock_for_task(path: Path, way_out: str) -> None:
    """Take the lock of a set until the running task ends. Outside a task, only check it."""
    with ExitStack() as outside_a_task:
        _task_locks.get(outside_a_task).enter_context(locked(path, way_out))
