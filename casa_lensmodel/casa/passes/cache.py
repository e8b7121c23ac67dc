"""Keep the result of a pass over the visibilities, for as long as they do not change.

An entry is named by a digest of the request, the selection, and the size and times of each file
that stores a column which the pass reads. So a write to those columns by any program makes the
entry miss, and a write to other columns does not.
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
from casa_lensmodel.casa.passes.settings import STREAMING
from casa_lensmodel.version import __version__

log = logging.getLogger(__name__)

CACHE_FORMAT = 2
# The columns that a pass reads, besides that of the data.
_COLUMNS_READ = (
    "FLAG",
    "FLAG_ROW",
    "WEIGHT",
    "SIGMA",
    "WEIGHT_SPECTRUM",
    "SIGMA_SPECTRUM",
    "UVW",
    "INTERVAL",
    "ANTENNA1",
    "ANTENNA2",
    "DATA_DESC_ID",
    "FIELD_ID",
    "TIME",
)
_COARSE_CLOCK_NS = 2_000_000_000
Arrays = dict[str, np.ndarray]


def _folder() -> Path | None:
    """Return the cache's folder, or None if an empty LENSMODEL_CACHE switches the cache off."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "casa_lensmodel"
    folder = os.environ.get("LENSMODEL_CACHE", str(default))
    return user_path(folder) if folder else None


def _storage_files(ms: MeasurementSet) -> list[Path] | None:
    """Return the files that store the columns which a pass reads.

    The result is None if a column is computed from something else, whose changes would go unseen.
    """
    columns = [name for name in (ms.column, *_COLUMNS_READ) if name in ms.columns]
    files = []
    for part in parts_of(ms.path):
        with open_table(part) as table:
            managers = [table.getdminfo(name) for name in columns]
        if not all(manager["TYPE"].endswith("StMan") for manager in managers):
            return None
        numbers = "|".join(str(manager["SEQNR"]) for manager in managers)
        pattern = rf"table\.f({numbers})(\D.*)?"
        files += sorted(file for file in part.iterdir() if re.fullmatch(pattern, file.name))
    return files


def _could_change_unseen(status: os.stat_result) -> bool:
    """Return whether another write could leave a file's times as they are.

    That is so just after a write, on a file system whose times are whole seconds.
    """
    is_fresh = time.time_ns() - status.st_mtime_ns < _COARSE_CLOCK_NS
    return is_fresh and status.st_mtime_ns % 1_000_000_000 == 0


def _entry_name(sets: Sequence[MeasurementSet], request: object) -> str | None:
    """Return the file name of the entry for `request`, or None if the sets cannot be cached."""
    digest = hashlib.sha256(repr((CACHE_FORMAT, __version__, request)).encode())
    for ms in sets:
        if ms.instrument.solved:
            return None
        files = _storage_files(ms)
        if not files:
            return None
        digest.update(repr((ms.column, ms.weight_column, ms.nrows, ms.fields)).encode())
        instrument = (ms.instrument, ms.dishes.tolist(), ms.middle_hz, ms.telescope, ms.pointings)
        digest.update(repr(instrument).encode())
        digest.update(b"all" if ms.rows is None else ms.rows.tobytes())
        for window in ms.windows.values():
            digest.update(b"|".join(values.tobytes() for values in vars(window).values()))
        for description, noise in ms.channel_noise.items():
            digest.update(repr((description, noise.variance, noise.correlations.tolist())).encode())
        for file in files:
            status = file.stat()
            if _could_change_unseen(status):
                return None
            times = (status.st_mtime_ns, status.st_ctime_ns)
            digest.update(repr((str(file.resolve()), status.st_size, times)).encode())
    return f"{digest.hexdigest()}.npz"


def cached(sets: Sequence[MeasurementSet], request: tuple, compute: Callable[[], Arrays]) -> Arrays:
    """Return `compute()`, or its earlier result if the sets and the `request` are the same.

    The first item of `request` names the result in the log. A cache that cannot be read or written
    is passed over.
    """
    folder = _folder()
    if folder is None:
        return compute()
    name = _entry_name(sets, request)
    if name is None:
        return compute()
    unusable = (OSError, ValueError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*unusable), np.load(folder / name, allow_pickle=False) as stored:
        arrays = dict(stored)
        (folder / name).touch()
        log.info("The data are unchanged, so the cache gives their %s", request[0])
        return arrays
    arrays = compute()
    # The result is not kept if another program wrote to the sets during the pass.
    if name == _entry_name(sets, request):
        try:
            _store(folder / name, arrays)
        except OSError as error:
            log.info("The cache in %s is not written: %s", folder, error)
    return arrays


def _store(path: Path, arrays: Arrays) -> None:
    """Write an entry, and then drop the least recently used ones if the cache is too large."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(path.parent) as scratch:
        np.savez(scratch / path.name, **arrays)  # type: ignore[arg-type]
        (scratch / path.name).replace(path)
    entries = [
        file for file in path.parent.iterdir() if re.fullmatch(r"[0-9a-f]{64}\.npz", file.name)
    ]
    total_bytes = 0
    for entry in sorted(entries, key=lambda file: -file.stat().st_mtime_ns):
        total_bytes += entry.stat().st_size
        if total_bytes > STREAMING.most_cache_bytes and entry != path:
            entry.unlink(missing_ok=True)
