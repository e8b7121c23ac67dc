"""lenstable: the results of several runs, as a table for a paper."""

from __future__ import annotations

import glob
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import user_path
from casa_lensmodel.models.mass.io.file import read_content
from casa_lensmodel.products.sample.columns import Row, chosen_columns, records
from casa_lensmodel.products.sample.files import TableFile
from casa_lensmodel.products.sample.odds import with_bayes_factors
from casa_lensmodel.products.sample.origins import origin_notices
from casa_lensmodel.products.sample.record import BatchRecord
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.records import reported

_SUFFIX = ".lens.json"


def run(parameters: Parameters) -> dict[str, Any]:
    """Write the table, if there is an `outfile`, and return its rows."""
    file = None
    if parameters["outfile"]:
        path = user_path(parameters["outfile"])
        file = TableFile(path, parameters["overwrite"], transpose=parameters["transpose"])
    given = parameters["results"]
    items = given if isinstance(given, list) else [given]
    rows = _with_further_bands([row for item in items if item for row in _rows_of(item)])
    if not rows:
        raise InputError(
            "results is empty; give lens files, a pattern as 'fits/*.lens.json', or results."
        )
    rows, notices = with_bayes_factors(_with_distinct_names(rows))
    keys = chosen_columns(rows, parameters["columns"])
    notices += origin_notices(rows, keys)
    if file:
        notices += file.write(rows, keys)
    products = {"table": file.path} if file else {}
    return {"rows": records(rows, keys), "products": products, "warnings": reported(notices)}


def _rows_of(item: str | Mapping[str, Any]) -> Iterator[Row]:
    """Yield the rows of a file, a pattern of files, a result, a batch, or a dict of names."""
    if isinstance(item, str):
        path = user_path(item)
        paths = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
        if not paths:
            raise InputError(f"no file matches {item!r}; give a path such as 'fits/*.lens.json'.")
        for path in paths:
            record = BatchRecord.read(path)
            name = record.name if record else path.name.removesuffix(_SUFFIX)
            is_stale = record and not record.asked  # A batch has since failed to fit it again.
            yield Row(name, "failed") if is_stale else _row(name, read_content(path), str(path))
    elif "rows" in item and all("result" in row for row in item["rows"]):
        for row in item["rows"]:
            if row["result"]:
                yield replace(next(_rows_of(row["result"])), name=row["name"])
            else:
                yield Row(row["name"], "failed")
    elif "lens" not in item and all(isinstance(each, str | Mapping) for each in item.values()):
        for name, named in item.items():
            rows = list(_rows_of(named))
            if len(rows) != 1:
                raise InputError(f"the name {name!r} is given to {len(rows)} runs; give it to one.")
            yield replace(rows[0], name=str(name))
    else:
        path = Path(item.get("products", {}).get("lens.json", "result"))
        yield _row(path.name.removesuffix(_SUFFIX), _with_inputs(item, path), "a dict in results")


def _with_further_bands(rows: list[Row]) -> list[Row]:
    """Put after a run of several bands a row for each further one, unless it is already there."""
    listed = {_lens_file(row.result) for row in rows if row.result}
    complete = []
    for row in rows:
        complete.append(row)
        bands = row.result.get("bands", []) if row.result else []
        for number, band in enumerate(bands[1:], 2):
            if _lens_file(band) not in listed:
                name = f"{row.name}.band{number}"
                complete.append(replace(next(_rows_of(band)), name=name, status=row.status))
    return complete


def _lens_file(result: Mapping[str, Any]) -> str:
    return str(result.get("products", {}).get("lens.json", ""))


def _with_inputs(result: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """Return a result with what its lens file says of its data, unless that is another run's."""
    saved = read_content(path) if path.is_file() else {}
    if saved.get("logevidence", "") != result.get("logevidence"):
        return result
    return {"inputs": saved["inputs"], "drawing": saved["drawing"], **result}


def _row(name: str, result: Any, where: str) -> Row:
    if not (
        isinstance(result, Mapping) and {"lens", "magnification", "logevidence"} <= set(result)
    ):
        raise InputError(f"{where} is not a result of lensfit or lensinvert; leave it out.")
    return Row.of(name, result)


def _with_distinct_names(rows: list[Row]) -> list[Row]:
    """Put its folder before each name that several rows have."""
    counts = Counter(row.name for row in rows)
    named = []
    for row in rows:
        if counts[row.name] > 1 and row.result and "lens.json" in row.result.get("products", {}):
            folder = Path(row.result["products"]["lens.json"]).parent.name
            row = replace(row, name=f"{folder}/{row.name}")
        named.append(row)
    return named
