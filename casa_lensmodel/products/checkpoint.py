"""The `.checkpoint.json` file: a lens file of the best lens so far, with the search's journal."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..inversion.inverter import Inverter
from ..plain import plain
from ..search.journal import Journal
from .lens_file import lens_file_author, write_lens_file
from .shelf import Shelf

log = logging.getLogger(__name__)

# A release that changes any remembered answer raises this, and starts from an older file's lens.
CHECKPOINT_FORMAT = 1
_MOST_PROBLEMS = 12  # one run may widen its mask, find neighbours and calibrate its data


class Checkpoint:
    """`settings` are the inputs, other than the data and the mask, that the answers depend on."""

    def __init__(
        self, shelf: Shelf, settings: Mapping[str, Any], kind: str = "checkpoint.json", *,
        resume: bool,
    ) -> None:  # fmt: skip
        self._shelf, self._settings, self._kind = shelf, plain(settings, finite=True), kind
        self.path = shelf.claim(kind)
        self._problems: list[dict[str, Any]] = []
        self._found = resume and self.path.exists()
        if self._found:
            try:
                saved = json.loads(self.path.read_bytes())
                same = (saved["checkpoint"], saved["inputs"]) == (CHECKPOINT_FORMAT, self._settings)
                self._problems = (
                    saved["problems"] if same and lens_file_author(self.path)[1] else []
                )
            except (OSError, ValueError, KeyError, TypeError):
                log.warning("%s cannot be read, and will be replaced", self.path)

    def memory(self, inverter: Inverter) -> dict[str, Any]:
        """What is known of this problem; answers that are put in it are saved."""
        mask, numbers = (
            hashlib.sha256(b"".join(part.mask.tobytes() for part in inverter.parts)).hexdigest(),
            [x for part in inverter.parts for x in _numbers(part)],
        )
        for problem in self._problems:
            if (
                problem["mask"] == mask
                and len(problem["data"]) == len(numbers)
                and np.allclose(problem["data"], numbers, 1e-9, 1e-9)
            ):
                log.info("Resuming from %s: %d steps are known", self.path, len(problem["memory"]))
                return problem["memory"]
        if self._found:
            log.info("The inputs differ from those of %s, so the search starts afresh", self.path)
        self._found = False
        self._problems = self._problems[1 - _MOST_PROBLEMS :]
        self._problems.append({"mask": mask, "data": numbers, "memory": {}})
        return self._problems[-1]["memory"]

    def save(self, journal: Journal) -> None:
        if journal.best:
            state = {"checkpoint": CHECKPOINT_FORMAT, "lens": journal.best.lens.to_dict()}
            state |= {"stage": journal.stage, "problems": self._problems}
            with self._shelf.staged(self._kind) as path:
                write_lens_file(path, self._shelf.task, state, self._settings)


def _numbers(inverter: Inverter) -> list[float]:
    """These tell data and grids apart, but let rounding errors pass."""
    data, dirty = inverter.data, inverter.term.rhs
    pattern = np.cos(np.arange(len(dirty))) / np.sqrt(len(dirty))
    seen = [dirty, inverter.term.apply(pattern)]
    return [
        data.sums.nvis, data.sums.power, data.total_weight,
        *(float(pattern @ each / np.linalg.norm(each)) for each in seen),
        *(inverter.pixels[[0, -1]].ravel() / data.grid.cell_arcsec).tolist(),
    ]  # fmt: skip
