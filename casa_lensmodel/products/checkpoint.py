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
    """Return a hash of all the source files of the package."""
    digest = hashlib.sha256()
    for file in sorted(package.rglob("[a-z_]*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:32]


# A remembered answer holds only for the code that worked it out, and a version number does not
# change with every edit. This is taken on import, as the files may change under a running process.
CODE_DIGEST = _digest_of_code(Path(__file__).parents[1])


class Checkpoint:
    """The saved answers of a search, from which it can be resumed.

    `key` holds the inputs, other than the data and the mask, that the answers depend on. A file
    with another key is not used. The answers are kept apart for each problem, which is one mask
    with one set of data.
    """

    def __init__(
        self,
        store: ProductStore,
        key: Mapping[str, Any],
        kind: str = "checkpoint.json",
        *,
        resume: bool,
    ) -> None:
        self._store = store
        self._key = to_builtin(key, finite=True)
        self._kind = kind
        self.path = store.reserve(kind)
        self._problems: list[dict[str, Any]] = []  # as they are stored
        self._expects_to_resume = resume and self.path.exists()
        if self._expects_to_resume:
            try:
                self._problems = self._read()
            except (OSError, ValueError, KeyError, TypeError, RecursionError):
                log.warning("%s cannot be read, and will be replaced", self.path)

    def _read(self) -> list[dict[str, Any]]:
        """Return the saved problems, with as much of their memories as can be trusted."""
        saved = json.loads(self.path.read_bytes())
        known_format = saved["checkpoint"] in range(1, CHECKPOINT_FORMAT + 1)
        unedited = lens_file_author(self.path)[1]
        if not (known_format and unedited and saved["inputs"] == self._key):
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
        """Return the answers that are known for this problem; any that are added will be saved."""
        masks = b"".join(part.mask.tobytes() for part in likelihood.parts)
        mask_digest = hashlib.sha256(masks).hexdigest()
        fingerprint = [number for part in likelihood.parts for number in _fingerprint(part)]
        for problem in self._problems:
            if (
                problem["mask"] == mask_digest
                and len(problem["data"]) == len(fingerprint)
                and np.allclose(problem["data"], fingerprint, rtol=1e-9, atol=1e-9)
            ):
                if self._expects_to_resume:
                    nsteps = len(problem["memory"])
                    log.info("Resuming from %s: %d steps are known", self.path, nsteps)
                self._expects_to_resume = False
                return problem["memory"]
        if self._expects_to_resume:
            log.info("The inputs differ from those of %s, so the search starts afresh", self.path)
        self._expects_to_resume = False
        memory: dict[str, Any] = {}
        self._problems.append({"mask": mask_digest, "data": fingerprint, "memory": memory})
        self._problems = self._problems[-_MOST_PROBLEMS:]
        return memory

    def save(self, journal: Journal) -> None:
        """Write the file, unless the journal has no lens yet."""
        best = journal.best
        if best is None:
            return
        state = {
            "checkpoint": CHECKPOINT_FORMAT,
            "lens": best.lens.to_dict(),
            "stage": journal.stage,
            "code": CODE_DIGEST,
            "problems": self._problems,
        }
        with self._store.staged(self._kind) as path:
            write_lens_file(path, self._store.task, state, self._key)


def _fingerprint(inverter: Inverter) -> list[float]:
    """Return a few numbers that tell data and grids apart.

    Unlike a hash, they can be compared with a tolerance, which lets rounding errors pass.
    """
    data = inverter.data
    dirty = inverter.term.rhs
    pattern = np.cos(np.arange(len(dirty))) / np.sqrt(len(dirty))
    images = [dirty, inverter.term.apply(pattern)]
    projections = [float(pattern @ image / np.linalg.norm(image)) for image in images]
    end_pixels = inverter.pixels[[0, -1]].ravel() / data.grid.cell_arcsec
    return [data.sums.nvis, data.sums.power, data.total_weight, *projections, *end_pixels.tolist()]
