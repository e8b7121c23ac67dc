"""The `.checkpoint.json` file: a lens file of the best lens so far, with the search's journal."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.products.lens_file import lens_file_author, write_lens_file
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.version import __version__

log = logging.getLogger(__name__)

# Format 2 adds the key `code`. Of a file of format 1, only the lenses are used.
CHECKPOINT_FORMAT = 2
_MOST_PROBLEMS = 12  # one run may widen its mask, find neighbours and calibrate its data


def _digest_of_code(package: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(package.rglob("[a-z_]*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:32]


# A remembered answer holds only for the code that worked it out, and a version number does not
# change with every edit. This is taken on import, as the files may change under a running process.
CODE_DIGEST = _digest_of_code(Path(__file__).parents[1])


class Checkpoint:
    """`settings` are the inputs, other than the data and the mask, that the answers depend on."""

    def __init__(
        self, store: ProductStore, settings: Mapping[str, Any], kind: str = "checkpoint.json", *,
        resume: bool,
    ) -> None:  # fmt: skip
        self._store, self._settings, self._kind = store, to_builtin(settings, finite=True), kind
        self.path = store.reserve(kind)
        self._problems: list[dict[str, Any]] = []
        self._found = resume and self.path.exists()
        if self._found:
            try:
                self._problems = self._read()
            except (OSError, ValueError, KeyError, TypeError, RecursionError):
                log.warning("%s cannot be read, and will be replaced", self.path)

    def _read(self) -> list[dict[str, Any]]:
        """Return the saved problems, with as much of their memories as can be trusted."""
        saved = json.loads(self.path.read_bytes())
        known_format = saved["checkpoint"] in range(1, CHECKPOINT_FORMAT + 1)
        unedited = lens_file_author(self.path)[1]
        if not (known_format and unedited and saved["inputs"] == self._settings):
            return []
        if (saved["version"], saved.get("code")) == (__version__, CODE_DIGEST):
            return saved["problems"]
        log.info(
            "%s was written by other code (version %s), so the search is repeated. A fit takes "
            "its best lens as one more start.",
            self.path,
            saved["version"],
        )
        for problem in saved["problems"]:
            best = problem["memory"].get("best")
            problem["memory"] = {Journal.EARLIER_LENS: best["lens"]} if best else {}
        return saved["problems"]

    def memory(self, likelihood: Likelihood) -> dict[str, Any]:
        """What is known of this problem; answers that are put in it are saved."""
        mask, numbers = (
            hashlib.sha256(b"".join(part.mask.tobytes() for part in likelihood.parts)).hexdigest(),
            [x for part in likelihood.parts for x in _numbers(part)],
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
            state |= {"stage": journal.stage, "code": CODE_DIGEST, "problems": self._problems}
            with self._store.staged(self._kind) as path:
                write_lens_file(path, self._store.task, state, self._settings)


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
