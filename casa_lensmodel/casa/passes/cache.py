"""Keep what a pass over the visibilities found, for as long as they stay as they are.

An entry is named by a digest of the request, the selection, and the size and times of each file
that stores a column which the pass reads. So any program's write misses it, and a write of other
columns does not.
"""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import re
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.ms.access import open_table, parts_of
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.version import __version__

log = logging.getLogger(__name__)

CACHE_FORMAT = 2
_MOST_BYTES = 2e9
_READ = (
    "FLAG", "FLAG_ROW", "WEIGHT", "SIGMA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "UVW", "INTERVAL",
    "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID", "TIME",
)  # fmt: skip
_COARSE_CLOCK_NS = 2_000_000_000
Arrays = dict[str, np.ndarray]


def _folder() -> Path | None:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "casa_lensmodel"
    chosen = os.environ.get("LENSMODEL_CACHE", str(usual))
    return user_path(chosen) if chosen else None


def _files(ms: MeasurementSet) -> list[Path] | None:
    """None if a column is computed from something else, whose changes would go unseen."""
    files = []
    for part in parts_of(ms.path):
        with open_table(part) as table:
            managers = [table.getdminfo(name) for name in (ms.column, *_READ) if name in ms.columns]
        if not all(manager["TYPE"].endswith("StMan") for manager in managers):
            return None
        pattern = rf"table\.f({'|'.join(str(manager['SEQNR']) for manager in managers)})(\D.*)?"
        files += sorted(file for file in part.iterdir() if re.fullmatch(pattern, file.name))
    return files


def _name(sets: Sequence[MeasurementSet], request: object) -> str:
    """Empty if the sets cannot be cached."""
    digest = hashlib.sha256(repr((CACHE_FORMAT, __version__, request)).encode())
    for ms in sets:
        if ms.instrument.solved or not (files := _files(ms)):
            return ""
        digest.update(repr((ms.column, ms.weight_column, ms.nrows, ms.fields)).encode())
        digest.update(
            repr(
                (ms.instrument, ms.dishes.tolist(), ms.middle_hz, ms.telescope, ms.pointings)
            ).encode()
        )
        digest.update(b"all" if ms.rows is None else ms.rows.tobytes())
        for window in ms.windows.values():
            digest.update(b"|".join(values.tobytes() for values in vars(window).values()))
        for description, noise in ms.channel_noise.items():
            digest.update(repr((description, noise.variance, noise.correlations.tolist())).encode())
        for file in files:
            status = file.stat()
            # Where times are whole seconds, another write this soon would leave them unchanged.
            fresh = time.time_ns() - status.st_mtime_ns < _COARSE_CLOCK_NS
            if fresh and not status.st_mtime_ns % 1_000_000_000:
                return ""
            times = (status.st_mtime_ns, status.st_ctime_ns)
            digest.update(repr((str(file.resolve()), status.st_size, times)).encode())
    return f"{digest.hexdigest()}.npz"


def cached(sets: Sequence[MeasurementSet], request: tuple, compute: Callable[[], Arrays]) -> Arrays:
    """`compute()`, or its earlier result. A cache that cannot be used is passed over."""
    folder = _folder()
    if folder is None or not (name := _name(sets, request)):
        return compute()
    unusable = (OSError, ValueError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*unusable), np.load(folder / name, allow_pickle=False) as stored:
        arrays = dict(stored)
        (folder / name).touch()
        log.info("The data are unchanged, so the cache gives their %s", request[0])
        return arrays
    arrays = compute()
    if name == _name(sets, request):
        try:
            _store(folder / name, arrays)
        except OSError as error:
            log.info("The cache in %s is not written: %s", folder, error)
    return arrays


def _store(path: Path, arrays: Arrays) -> None:
    """Then drop the entries that have gone unused the longest."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(path.parent) as scratch:
        np.savez(scratch / path.name, **arrays)  # type: ignore[arg-type]
        (scratch / path.name).replace(path)
    entries = [
        each for each in path.parent.iterdir() if re.fullmatch(r"[0-9a-f]{64}\.npz", each.name)
    ]
    total = 0
    for entry in sorted(entries, key=lambda each: -each.stat().st_mtime_ns):
        total += entry.stat().st_size
        if total > _MOST_BYTES and entry != path:
            entry.unlink(missing_ok=True)
