"""Sets that have sources of their own are separate jobs, with one lens."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.observation import SELECTION_KEYS, one_each, open_sets
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.tasks.delivery import Delivery
from casa_lensmodel.tasks.job import Job

_ANOTHER_BAND = 1.2  # the ratio of two sets' middle frequencies


def _groups(given: dict[str, Any], count: int) -> list[list[int]]:
    """The numbers of the sets that share each source; the first group has the first set."""
    labels = given["sources"]
    if labels == "band":
        sets = open_sets(given["vis"], {key: given[key] for key in SELECTION_KEYS})
        middles = np.sort([ms.middle_hz for ms in sets])
        edges = middles[1:][middles[1:] > _ANOTHER_BAND * middles[:-1]]
        labels = np.searchsorted(edges, [ms.middle_hz for ms in sets], "right").tolist()
    elif not isinstance(labels, list) or len(labels) != count:
        raise InputError(
            f"sources is {labels!r}; give 'shared', 'band', or a label for each set in vis."
        )
    return [[k for k in range(count) if labels[k] == label] for label in dict.fromkeys(labels)]


def _split(given: dict[str, Any]) -> list[dict[str, Any]]:
    count = len(given["vis"]) if isinstance(given["vis"], list) else 1
    if given["sources"] == "shared" or len(groups := _groups(given, count)) == 1:
        return [given]
    CalibrationRequest.parse(given, count)
    lists = {key: one_each(given[key], count, key) for key in ("vis", *SELECTION_KEYS)}
    lists |= {key: given[key] for key in ("fluxscale", "offsets") if isinstance(given[key], list)}
    if given["residualvis"]:
        lists["residualvis"] = one_each(given["residualvis"], count, "residualvis")
        if len(set(lists["residualvis"])) < count:
            raise InputError("give residualvis a different name for each Measurement Set.")
    return [
        given
        | {key: [values[k] for k in group] for key, values in lists.items() if values}
        | {"imagename": given["imagename"] + f".band{number + 1}" * (number > 0)}
        for number, group in enumerate(groups)
    ]


@contextmanager
def deliveries(task: str, given: dict[str, Any]) -> Iterator[list[Delivery]]:
    """One for each source."""
    first, *others = _split(given)
    with closing(Job(task, first, call=given)) as job:
        jobs = [job, *(Job(task, each, call=given, lead=job) for each in others)]
        yield list(map(Delivery, jobs))
