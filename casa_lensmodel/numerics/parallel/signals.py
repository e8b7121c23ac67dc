"""Keep a library from taking over the signals of the user's process."""

from __future__ import annotations

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGACTION_BYTES = 512  # more than any C library's struct sigaction


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Put back afterwards what the process did on each signal before.

    This goes through the C library, because Python's `signal` module does not see handlers that
    compiled code installed, such as CASA's, and works only in the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    actions = {}
    for number in map(int, signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}):
        action = ctypes.create_string_buffer(_SIGACTION_BYTES)
        if sigaction(number, None, action) == 0:
            actions[number] = action
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
