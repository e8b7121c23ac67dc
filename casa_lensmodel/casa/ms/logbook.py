"""The CASA log, and the history of a Measurement Set."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from casa_lensmodel.base.heartbeat import heartbeat
from casa_lensmodel.casa.ms.disk import explained_failures, require_room
from casa_lensmodel.casa.ms.locks import task_locks
from casa_lensmodel.casa.ms.skeleton import missing_subtables
from casa_lensmodel.casa.startup import tasks, tools


class _CasaHandler(logging.Handler):
    """A logging handler that posts each message to the CASA log, under the name of a task."""

    def __init__(self, task: str) -> None:
        super().__init__(logging.INFO)
        self._task = task

    def emit(self, record: logging.LogRecord) -> None:
        priority = {logging.WARNING: "WARN", logging.ERROR: "SEVERE"}.get(record.levelno, "INFO")
        casalog = tasks().casalog
        casalog.origin(self._task)
        casalog.post(record.getMessage(), priority)


@contextmanager
def task_log(task: str, call: str) -> Iterator[None]:
    """Send the package's messages to the CASA log, framed as CASA frames a task.

    The frame also bounds the task's locks, and explains a full disk or a forbidden folder.
    """
    log = logging.getLogger("casa_lensmodel")
    handler = _CasaHandler(task)
    earlier_level = log.level
    started = datetime.now()
    log.addHandler(handler)
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    try:
        for line in ("#" * 42, f"##### Begin Task: {task:<18} #####", call):
            log.info("%s", line)
        with explained_failures(), task_locks(), heartbeat(log):
            yield
        log.info("Task %s complete. Start time: %s End time: %s", task, started, datetime.now())
    except Exception as error:
        log.error("Task %s raised %s: %s", task, type(error).__name__, error)
        raise
    finally:
        for line in (f"##### End Task: {task:<20} #####", "#" * 42):
            log.info("%s", line)
        log.removeHandler(handler)
        log.setLevel(earlier_level)


def write_history(path: Path, task: str, lines: Sequence[str]) -> None:
    """Append lines to the HISTORY table of a set, under the name of a task."""
    missing = missing_subtables(path)
    if missing:
        raise RuntimeError(f"it lacks the subtables {', '.join(missing)}")
    require_room(sum(map(len, lines)), path, "the history")
    ms = tools().ms()
    try:
        if not ms.writehistory_batch(list(lines), origin=task, msname=str(path), app=task):
            raise RuntimeError(f"cannot write the history of {path}")
    finally:
        ms.done()
