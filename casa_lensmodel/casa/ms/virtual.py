"""CASA's virtual models, which override MODEL_DATA for as long as a keyword names them."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.ms.access import Block, open_table, parts_of
from casa_lensmodel.casa.ms.disk import plain_output
from casa_lensmodel.casa.ms.drafts import plainly_named
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.skeleton import subtable_bytes
from casa_lensmodel.casa.startup import tasks

# The keyword by which CASA names the model of a field, and ours for one that is set aside.
_DEFINED = re.compile(r"definedmodel_field_(?P<field>\d+)")
_HIDDEN = re.compile(r"LENSMODEL_HIDDEN_(?P<version>\d+)_FIELD_(?P<field>\d+)")
_ROW_KEYS = ("ANTENNA2", "ANTENNA1", "FIELD_ID", "DATA_DESC_ID", "TIME")  # these identify a row


def _keyword_tables(ms: MeasurementSet, *, write: bool = False) -> Iterator[Any]:
    """Yield the tables whose keywords may name a model, each open in its turn."""
    for path in (*parts_of(ms.path), ms.subtable("SOURCE")):
        if (path / "table.dat").is_file():
            with open_table(path, write=write) as table:
                yield table


def _matches(pattern: re.Pattern[str], table: Any) -> list[re.Match[str]]:
    """Return the matches of the table's keywords that fit the pattern."""
    matches = [pattern.fullmatch(name) for name in table.keywordnames()]
    return [match for match in matches if match]


def virtual_fields(ms: MeasurementSet) -> set[int]:
    """Return the fields that have a virtual model."""
    return {
        int(match["field"]) for table in _keyword_tables(ms) for match in _matches(_DEFINED, table)
    }


def hidden_versions(ms: MeasurementSet) -> set[int]:
    """Return the versions under which `hide` has set models aside."""
    return {
        int(match["version"]) for table in _keyword_tables(ms) for match in _matches(_HIDDEN, table)
    }


def _fingerprint(table: Any, key: str) -> str:
    """Return a digest of the model that `key` names: a record, or a row of SOURCE that has one."""
    model = table.getkeyword(key) if key in table.keywordnames() else None
    if isinstance(model, int) and "SOURCE_MODEL" in table.colnames():
        model = table.getcell("SOURCE_MODEL", model)
    return hashlib.sha256(b"".join(_record_bytes(model))).hexdigest()


def _record_bytes(value: Any) -> Iterator[bytes]:
    """Yield the bytes of every value in a nested record, in the order of the keys."""
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _record_bytes(value[key])
    else:
        yield np.asarray(value).tobytes() if value is not None else b""


def hide(ms: MeasurementSet, fields: set[int], version: int) -> None:
    """Set aside the keywords of these fields; the models themselves stay where they are."""
    for table in _keyword_tables(ms, write=True):
        for match in _matches(_DEFINED, table):
            if int(match["field"]) in fields:
                key = table.getkeyword(match.string)
                record = {"format": 1, "key": key, "fingerprint": _fingerprint(table, key)}
                table.putkeyword(f"LENSMODEL_HIDDEN_{version}_FIELD_{match['field']}", record)
                table.removekeyword(match.string)


def forget_virtual_models(ms: MeasurementSet) -> None:
    """Remove every keyword of a virtual model from a new set, which copied them from another."""
    for table in _keyword_tables(ms, write=True):
        for match in (*_matches(_DEFINED, table), *_matches(_HIDDEN, table)):
            table.removekeyword(match.string)


def reveal(ms: MeasurementSet, version: int) -> list[int]:
    """Undo `hide`, and return the fields whose model another program has replaced or deleted."""
    lost = set()
    for table in _keyword_tables(ms, write=True):
        for match in _matches(_HIDDEN, table):
            if int(match["version"]) == version:
                record = table.getkeyword(match.string)
                if record["fingerprint"] == _fingerprint(table, record["key"]):
                    table.putkeyword(f"definedmodel_field_{match['field']}", record["key"])
                else:
                    lost.add(int(match["field"]))
                table.removekeyword(match.string)
    return sorted(lost)


@dataclass(frozen=True)
class RealCopy:
    """The virtual model of some fields, evaluated by CASA into the DATA of a scratch set."""

    path: Path
    fields: set[int]
    rows: np.ndarray  # the rows of those fields in the original set, sorted
    copy_rows: np.ndarray  # the same rows in the copy

    @classmethod
    def make(cls, ms: MeasurementSet, fields: Iterable[int], scratch: Path) -> RealCopy:
        """Have CASA evaluate the virtual model of these fields, in the folder `scratch`."""
        path = scratch / "virtual.ms"
        wanted = sorted(fields)
        size = 2 * ms.column_bytes() + 200 * ms.nrows + subtable_bytes(ms.path)
        what = f"evaluating the virtual model of {ms.path.name}"
        with plainly_named(ms.path) as vis, plain_output(path, size, what) as output:
            tasks().mstransform(
                vis=str(vis),
                outputvis=str(output),
                field=",".join(map(str, wanted)),
                datacolumn="model",
                realmodelcol=True,
                reindex=False,
            )
        with open_table(ms.path) as table, open_table(path) as copy:
            rows = np.flatnonzero(np.isin(table.getcol("FIELD_ID"), wanted))
            original_keys = np.array([table.getcol(key)[rows] for key in _ROW_KEYS])
            copy_keys = np.array([copy.getcol(key) for key in _ROW_KEYS])
        # The copy may have its rows in another order, so they are matched by sorting both.
        original_order = np.lexsort(original_keys)
        copy_order = np.lexsort(copy_keys)
        if not np.array_equal(original_keys[:, original_order], copy_keys[:, copy_order]):
            raise InputError(
                f"the virtual model of {ms.path} cannot be kept outside the selection; select "
                "whole fields, remove it with delmod, or use savemodel='none'."
            )
        return cls(path, set(wanted), rows, copy_order[np.argsort(original_order)])

    def read(self, block: Block) -> np.ndarray:
        """Return the model of a block of the original set, as [row, channel, correlation]."""
        copy_rows = self.copy_rows[np.searchsorted(self.rows, block.rows)]
        with open_table(self.path) as copy, copy.selectrows(copy_rows) as selected:
            return selected.getcol("DATA")
