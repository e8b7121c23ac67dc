"""Read the table of `lensbatch`, as people save it, into calls of `lensfit`."""

from __future__ import annotations

import csv
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice, customary_spelling, nearest_name
from casa_lensmodel.base.text import read_text, user_path
from casa_lensmodel.base.units import to_number
from casa_lensmodel.tasks.framework.description import Description, Parameter
from casa_lensmodel.tasks.framework.words import parse_value

_SEPARATORS = ("\t", ";", ",", "|", " ")
_BLANKS = ("", "-", "--", "nan", "n/a", "na", "#n/a")
_REDSHIFTS = ("zlens", "zsource")
_OF_THE_BATCH = ("imagename", "cluster", "nthreads", "restart")  # These cannot differ by row.
_PATHS = ("vis", "mask", "lens", "residualvis")
_MERGED = ("fixed", "priors")  # A row adds to the call's dict.
_DECIMAL_COMMA = re.compile(r"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?\s*[A-Za-z/]*)")
_COMMENT = re.compile(r"\s*#(?!\d)")  # A name may be "#1".
_RESERVED_STEMS = ("index", "sample")
_LONGEST_STEM = 100


@dataclass(frozen=True)
class BatchRow:
    """One lens of a batch."""

    name: str
    stem: str = ""  # the start of its products' names
    parameters: dict[str, Any] = field(default_factory=dict)  # of `lensfit`, with absolute paths
    problem: str = ""  # why it cannot be fitted

    @property
    def sets(self) -> list[str]:
        vis = self.parameters.get("vis", [])
        return [vis] if isinstance(vis, str) else vis


def read_batch(
    table: str | Sequence[Mapping[str, Any]], defaults: Mapping[str, Any]
) -> tuple[list[BatchRow], list[Notice]]:
    """Return the rows of a table's file, or of a list of dicts, and any warnings about it."""
    folder = Path.cwd()
    if isinstance(table, str):
        folder = user_path(table).parent
        table = list(_records(user_path(table)))
    if not table:
        raise InputError("the table has no rows; give one for each lens, under the column vis.")
    described = {
        name: parameter
        for name, parameter in Description.read("lensfit").parameters.items()
        if name not in _OF_THE_BATCH
    }
    known = ["name", *_REDSHIFTS, *described]
    table = [{customary_spelling(key, known): value for key, value in row.items()} for row in table]
    ignored = dict.fromkeys(key for record in table for key in record if key not in [*known, None])
    rows = [
        _row(number, record, defaults, described, folder) for number, record in enumerate(table, 1)
    ]
    return _with_stems(rows), [_ignored_notice(str(key), known) for key in ignored if key]


def _ignored_notice(column: str, known: Sequence[str]) -> Notice:
    nearest = nearest_name(column, known)
    hint = f"; did you mean {nearest!r}?" if nearest else "."
    return Notice("column_ignored", f"The table's column {column!r} is not used{hint}")


def _records(path: Path) -> Iterator[dict[Any, Any]]:
    """Yield the rows below the first line that names the column vis. A flaw is at the key None."""
    if not path.is_file():
        raise InputError(f"the table {path} does not exist; check the path.")
    lines = read_text(path).replace("\xa0", " ").split("\n")
    first, separator = _header(lines, path)
    lines = [
        lines[first].lstrip("# "),
        *(line for line in lines[first + 1 :] if not _COMMENT.match(line)),
    ]
    # Each line is read alone, so that a stray quote cannot swallow the rows below it.
    header, *rows = (_cells(line, separator) for line in lines)
    counts = Counter(cell.lower() for cell in header if cell)
    if max(counts.values()) > 1:
        raise InputError(
            f"{path} has the column {counts.most_common(1)[0][0]!r} twice; remove one."
        )
    for line, cells in zip(lines[1:], rows, strict=True):
        is_rule = not "".join(cells).strip("-=:+` ")
        if is_rule or cells == header:
            continue
        record: dict[Any, Any] = dict(zip(header, cells, strict=False))
        if line.count('"') % 2:
            record[None] = "a quote is not closed. A cell cannot run over several lines."
        elif any(cells[len(header) :]):
            record[None] = "it has more cells than columns; put quotes round a cell with commas."
        elif separator == " " and len(cells) < len(header):
            record[None] = "it has fewer cells than columns; write -- for an empty one."
        yield record


def _cells(line: str, separator: str) -> list[str]:
    try:
        (cells,) = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"the table cannot be read ({error}); save it as CSV.") from None
    return [cell.strip() for cell in cells]


def _header(lines: Sequence[str], path: Path) -> tuple[int, str]:
    """Return the number of the line that names the columns, and the separator."""
    candidates = []
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            if "vis" in (cell.strip(" \t\"'#").lower() for cell in line.split(separator)):
                # A title or a comment may mention vis too, between spaces.
                unlikeliness = (line.startswith("#"), separator == " ")
                candidates.append((unlikeliness, number, separator))
                break
    if not candidates:
        raise InputError(
            f"{path} has no column named vis; give a text table, such as CSV, with a line of "
            "column names above one row for each lens."
        )
    _, number, separator = min(candidates)
    return number, separator


def _row(
    number: int,
    record: Mapping[Any, Any],
    defaults: Mapping[str, Any],
    described: Mapping[str, Parameter],
    folder: Path,
) -> BatchRow:
    """Return a row, which has a `problem` if its cells cannot be read."""
    cells = {key: value for key, value in record.items() if not _is_blank(value)}
    name = str(cells.get("name", ""))
    try:
        if None in cells:
            raise InputError(cells[None])
        own = {key: _value(described[key], cell) for key, cell in cells.items() if key in described}
        if not own.get("vis"):
            raise InputError("its vis is empty.")
        parameters = dict(defaults) | own
        for key in _MERGED:
            if isinstance(own.get(key), dict):
                parameters[key] = defaults[key] | own[key]
        for key, value in parameters.items():
            if wanted := described[key].objection(described[key].respelt(value)):
                raise InputError(f"{key} is {value!r}; give {wanted}.")
        if any(key in cells for key in _REDSHIFTS):
            parameters["redshifts"] = _redshifts(cells, parameters["redshifts"])
        for key in _PATHS:
            if key in parameters:
                parameters[key] = _absolute(parameters[key], folder if key in own else Path.cwd())
    except InputError as error:
        return BatchRow(name or f"row {number}", problem=f"In row {number} of the table, {error}")
    row = BatchRow(name, parameters=parameters)
    if name or not row.sets:
        return row
    return replace(row, name=Path(row.sets[0]).name.removesuffix(".ms"))


def _is_blank(value: Any) -> bool:
    return value is None or str(value).strip().lower() in _BLANKS


def _with_decimal_point(cell: Any) -> Any:
    if isinstance(cell, str) and (match := _DECIMAL_COMMA.fullmatch(cell)):
        return f"{match[1]}.{match[2]}"
    return cell


def _value(parameter: Parameter, cell: Any) -> Any:
    """Return the value of a parameter that a cell spells, as a spreadsheet may have saved it."""
    if not isinstance(cell, str):
        return cell
    if "double" in parameter.types:  # In a selection or a list, a comma parts the items.
        cell = _with_decimal_point(cell)
    elif "int" in parameter.types and "string" not in parameter.types:
        cell = re.sub(r"[.,]0$", "", cell)  # A column with gaps is often saved as 1.0.
    return parse_value(parameter, cell)


def _redshifts(cells: Mapping[str, Any], usual: Sequence[float | None]) -> list[float | None]:
    """Return the row's two redshifts, with the `usual` one for any that it leaves blank."""
    return [
        to_number(_with_decimal_point(cells[key]), key) if key in cells else default
        for key, default in zip(_REDSHIFTS, usual if len(usual) == 2 else (None, None), strict=True)
    ]


def _absolute(value: Any, folder: Path) -> Any:
    """Return paths as they lie from the table's folder, or else from the working one."""
    if isinstance(value, list):
        return [_absolute(item, folder) for item in value]
    if not (value and isinstance(value, str)):
        return value
    return str(folder / value if os.path.exists(folder / value) else user_path(value))


def _with_stems(rows: Sequence[BatchRow]) -> list[BatchRow]:
    """Give each row a stem that is safe in a file's name, and that no other row has."""
    stems = [re.sub(r"[^\w+-]|^-", "_", row.name, flags=re.ASCII)[:_LONGEST_STEM] for row in rows]
    distinct = {(row.name, stem.lower()) for row, stem in zip(rows, stems, strict=True)}
    counts = Counter([*(stem for _, stem in distinct), *_RESERVED_STEMS])
    named: list[BatchRow] = []
    taken = set()
    for row, stem in zip(rows, stems, strict=True):
        if counts[stem.lower()] > 1:
            stem += "-" + hashlib.sha256(row.name.encode(errors="replace")).hexdigest()[:8]
        if row.name in taken and not row.problem:
            row = replace(row, problem="An earlier row has the same name; give each its own.")
        taken.add(row.name)
        named.append(replace(row, stem=stem))
    return named
