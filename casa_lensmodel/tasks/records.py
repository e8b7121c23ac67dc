"""What every task leaves behind besides its products: warnings, and the history of its sets."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.columns import require_writable
from casa_lensmodel.casa.ms.locks import locked
from casa_lensmodel.casa.ms.logbook import write_history
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.version import __version__

log = logging.getLogger(__name__)


def reported(notices: Iterable[Notice]) -> list[dict[str, str]]:
    """Log the notices, and return them as a result's `warnings`."""
    distinct = list(dict.fromkeys(notices))
    for notice in distinct:
        log.warning("%s [%s]", notice.message, notice.code)
    return [asdict(notice) for notice in distinct]


def reproducing_call(task: str, parameters: Mapping[str, Any]) -> str:
    """Return Python that repeats a run, with the parameters that are not at their defaults."""
    described = Description.read(task).parameters
    lines = [
        f"    {name}={value!r},"
        for name, value in parameters.items()
        if value != described[name].default
    ]
    return "\n".join([f"from casa_lensmodel import {task}", "", f"{task}(", *lines, ")"])


def record_call(sets: Iterable[MeasurementSet], task: str, parameters: Mapping[str, Any]) -> None:
    """Write the call into the HISTORY of each set that can take it.

    A set that cannot is only logged, because its history is not worth the loss of a result.
    """
    lines = [f"taskname={task}", f"version: casa_lensmodel {__version__}"]
    lines += [f"{name:<11} = {value!r}" for name, value in parameters.items()]
    for ms in sets:
        try:
            require_writable(ms.path, "")
            with locked(ms.path):
                write_history(ms.path, task, lines)
        except (RuntimeError, ValueError, OSError) as error:
            log.info("The history of %s is not written: %s", ms.path, error)
