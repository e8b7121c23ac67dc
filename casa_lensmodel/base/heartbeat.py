"""Keep a log from falling silent during a long step."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

LONGEST_SILENCE = 55.0  # seconds


class _LastMessage(logging.Handler):
    """Remembers when the log last spoke."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.time = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.time = time.monotonic()


@contextmanager
def heartbeat(log: logging.Logger, seconds: float = LONGEST_SILENCE) -> Iterator[None]:
    """While the body runs, write a line to `log` whenever it has been silent for so long."""
    last = _LastMessage()
    started = last.time
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(last.time + seconds - time.monotonic()):
            now = time.monotonic()
            if now >= last.time + seconds:
                last.time = now
                log.info("Still working, after %.0f minute(s)", (now - started) / 60)

    watcher = threading.Thread(target=watch, name="lensmodel-heartbeat", daemon=True)
    log.addHandler(last)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
        log.removeHandler(last)
