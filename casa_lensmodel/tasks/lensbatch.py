"""lensbatch: a fit of each lens in a table, with a table of the results and an index page."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from tqdm import tqdm

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import available_memory, thread_count
from casa_lensmodel.base.text import user_path
from casa_lensmodel.models.mass.io.file import read_content
from casa_lensmodel.numerics.parallel.choice import make_separate_executor
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.products.provenance import signed_page
from casa_lensmodel.products.sample.columns import Row, chosen_columns
from casa_lensmodel.products.sample.files import TableFile
from casa_lensmodel.products.sample.index import index_page
from casa_lensmodel.products.sample.odds import with_bayes_factors
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.batch_fits import BatchFit, run_in_turn, sharing_sets
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.batch import read_batch
from casa_lensmodel.tasks.records import reported

log = logging.getLogger(__name__)

_OWN_PARAMETERS = ("table", "outdir", "cluster", "restart", "nthreads")
_BYTES_PER_FIT = 1.5e9  # A fit of an ALMA mock takes under half of this, and one of VLBI about all.
_NOT_IN_A_RESULT = ("format", "version", "task", "inputs", "drawing", "digest")
_DIED = "Its process died, perhaps for want of memory. Lower nthreads, and repeat the call."


def run(parameters: Parameters) -> dict[str, Any]:
    """Fit the rows that are not yet done, write the table and the page, and return every row."""
    if not (parameters["table"] and parameters["outdir"]):
        raise InputError("give table, with a row for each lens, and outdir, for the products.")
    defaults = {name: value for name, value in parameters.items() if name not in _OWN_PARAMETERS}
    table, notices = read_batch(parameters["table"], defaults)
    warnings = reported(notices)
    folder = user_path(parameters["outdir"])
    store = ProductStore("lensbatch", str(folder / "index"), parameters["overwrite"], [])
    page_path = store.reserve("html")
    given = parameters["table"]
    if isinstance(given, str) and user_path(given).resolve() == (folder / "sample.ecsv").resolve():
        raise InputError(f"the results would replace the table {given}; rename that.")
    table_file = TableFile(folder / "sample.ecsv", parameters["overwrite"])
    folder.mkdir(parents=True, exist_ok=True)

    fits = [BatchFit(row, folder, parameters["restart"]) for row in table]
    usable = [fit for fit in fits if not fit.row.problem]
    remaining = [fit for fit in usable if not (parameters["restart"] and fit.is_done)]
    for fit in remaining:
        fit.record(is_done=False)
    log.info("%d of the table's %d lenses are still to be fitted", len(remaining), len(fits))
    failures = _fit_all(remaining, parameters["cluster"], parameters["nthreads"])

    rows = [_row(fit, fit.row.problem or failures.get(fit.row.name, "")) for fit in fits]
    rows, notices = with_bayes_factors(rows)
    keys = dict.fromkeys([*chosen_columns(rows, []), *_further_columns(rows)])
    table_file.write(rows, list(keys))
    with store.staged("html") as path:
        path.write_bytes(signed_page(index_page(rows, [fit.stem for fit in fits]), "lensbatch"))
    return {
        "rows": list(map(_reported_row, rows)),
        "products": {"index.html": page_path, "sample.ecsv": table_file.path},
        "warnings": warnings + reported(notices),
    }


def _fit_all(fits: Sequence[BatchFit], cluster: str, nthreads: int) -> dict[str, str]:
    """Run the fits side by side, and return why each failed, or "", by its name."""
    failures: dict[str, str] = {}
    if not fits:
        return failures
    groups = sharing_sets(fits)
    room = max(int(available_memory() / _BYTES_PER_FIT), 1)
    workers = make_separate_executor(cluster, min(thread_count(nthreads), room, len(groups)))
    with closing(workers), tqdm(total=len(fits), unit="lens", disable=None, leave=False) as bar:
        for fit, message in _outcomes(workers, groups):
            failures[fit.row.name] = message
            outcome = f"failed: {message}" if message else "is done"
            log.info("%d of %d: %s %s", len(failures), len(fits), fit.row.name, outcome)
            bar.update()
    return failures


def _outcomes(workers: Executor, groups: list[list[BatchFit]]) -> Iterator[tuple[BatchFit, str]]:
    """Yield each fit as it ends, with why it failed, or ""."""
    orphans: list[BatchFit] = []
    for number, messages in workers.each(run_in_turn, groups):
        group = groups[number]
        if messages is not None:
            yield from zip(group, messages, strict=True)
        elif len(group) == 1:
            yield group[0], _DIED
        else:
            orphans += group
    # One of these has killed its process, and only a try of each alone shows which.
    for fit in orphans:
        yield from _outcomes(workers, [[fit]])


def _row(fit: BatchFit, failure: str) -> Row:
    if failure:
        return Row(fit.row.name, "failed", message=failure)
    return Row.of(fit.row.name, read_content(fit.path("lens.json")))


def _further_columns(rows: Sequence[Row]) -> list[str]:
    """Return what the batch's table holds besides the usual columns, if any row has it."""
    further = ("dra", "ddec", "lensed_flux", "lens_logodds", "total_logevidence", "residual_peak")
    return [key for key in further if any(key in row.numbers for row in rows)]


def _reported_row(row: Row) -> dict[str, Any]:
    result = None
    if row.result:
        result = {key: value for key, value in row.result.items() if key not in _NOT_IN_A_RESULT}
    return {"name": row.name, "status": row.status, "message": row.message, "result": result}
