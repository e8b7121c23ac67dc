"""The fit of one row of a batch, as a worker does it."""

from __future__ import annotations

import hashlib
import json
import traceback
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.casa.startup import tasks
from casa_lensmodel.products.sample.record import BatchRecord
from casa_lensmodel.tasks.config.batch import BatchRow
from casa_lensmodel.tasks.framework.task import make_task


@dataclass(frozen=True)
class BatchFit:
    """The call of `lensfit` for one row, whose products go in `folder`."""

    row: BatchRow
    folder: Path
    restart: bool

    @property
    def stem(self) -> Path:
        return self.folder / self.row.stem

    def path(self, suffix: str) -> Path:
        return self.folder / f"{self.row.stem}.{suffix}"

    def _request_digest(self) -> str:
        """Return a digest of the row's parameters, and of the lens and the mask that they name."""
        parameters = {
            key: value for key, value in self.row.parameters.items() if key != "overwrite"
        }
        digest = hashlib.sha256(json.dumps(parameters, sort_keys=True).encode())
        for name in (parameters.get("lens"), parameters.get("mask")):
            if name and isinstance(name, str):
                # A CASA image keeps its pixels in these files; merely reading it changes others.
                for path in (Path(name), *sorted(Path(name).glob("table.f0*"))):
                    digest.update(path.read_bytes() if path.is_file() else b"")
        return digest.hexdigest()

    @property
    def is_done(self) -> bool:
        """Whether an earlier call has finished this very fit."""
        record = BatchRecord.read(self.path("lens.json"))
        try:
            return record is not None and record.asked == self._request_digest()
        except OSError:
            return False

    def record(self, *, is_done: bool) -> None:
        """Note whether the lens file, if there is one, is the result of this row."""
        path = self.path("lens.json")
        BatchRecord.of(path, self.row.name, self._request_digest() if is_done else "").write(path)

    def run(self) -> str:
        """Fit the lens on one core, with a log of its own. Return why it failed, or ""."""
        if self.is_done:  # Its worker died later on, with another row.
            return ""
        casalog = tasks().casalog
        earlier_log = casalog.logfile()
        casalog.setlogfile(str(self.path("log")))
        own = {"imagename": str(self.stem), "nthreads": 1, "restart": self.restart}
        try:
            with self.path("log").open("a") as log, redirect_stdout(log), redirect_stderr(log):
                make_task("lensfit")(**self.row.parameters, **own)
            self.record(is_done=True)
        except (InputError, EvaluationError, OSError) as error:
            return str(error)
        except Exception as error:  # One bad row never stops the rest.
            casalog.post(traceback.format_exc(), "SEVERE")
            return f"{type(error).__name__}: {error}. See {self.path('log')}."
        finally:
            casalog.setlogfile(earlier_log)
        return ""


def run_in_turn(fits: Sequence[BatchFit]) -> list[str]:
    """Run some fits, and return why each failed, or ""."""
    return [fit.run() for fit in fits]


def sharing_sets(fits: Sequence[BatchFit]) -> list[list[BatchFit]]:
    """Return the fits in groups that share no set, as two tasks cannot write to one at once."""
    group_of: dict[Path, list[BatchFit]] = {}
    for fit in fits:
        paths = [Path(vis).resolve() for vis in fit.row.sets]
        joined = {id(group_of[path]): group_of[path] for path in paths if path in group_of}
        group = [*(member for members in joined.values() for member in members), fit]
        for member in group:
            group_of |= {Path(vis).resolve(): group for vis in member.row.sets}
    return list({id(group): group for group in group_of.values()}.values())
