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

_DEFINED = re.compile(r"definedmodel_field_(\d+)")
_HIDDEN = re.compile(r"LENSMODEL_HIDDEN_(\d+)_FIELD_(\d+)")
_ROW_KEYS = ("ANTENNA2", "ANTENNA1", "FIELD_ID", "DATA_DESC_ID", "TIME")


def _holders(ms: MeasurementSet, *, write: bool = False) -> Iterator[Any]:
    """The tables whose keywords may name a model."""
    for path in (*parts_of(ms.path), ms.subtable("SOURCE")):
        if (path / "table.dat").is_file():
            with open_table(path, write=write) as table:
                yield table


def _matches(pattern: re.Pattern[str], table: Any) -> list[re.Match[str]]:
    return [match for name in table.keywordnames() if (match := pattern.fullmatch(name))]


def virtual_fields(ms: MeasurementSet) -> set[int]:
    """The fields that have a virtual model."""
    return {int(match[1]) for table in _holders(ms) for match in _matches(_DEFINED, table)}


def hidden_versions(ms: MeasurementSet) -> set[int]:
    return {int(match[1]) for table in _holders(ms) for match in _matches(_HIDDEN, table)}


def _fingerprint(table: Any, key: str) -> str:
    """Of the model that `key` names: a record, or the row of SOURCE that holds one."""
    model = table.getkeyword(key) if key in table.keywordnames() else None
    if isinstance(model, int) and "SOURCE_MODEL" in table.colnames():
        model = table.getcell("SOURCE_MODEL", model)
    return hashlib.sha256(b"".join(_leaves(model))).hexdigest()


def _leaves(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _leaves(value[key])
    else:
        yield np.asarray(value).tobytes() if value is not None else b""


def hide(ms: MeasurementSet, fields: set[int], version: int) -> None:
    """Set aside the keywords of these fields; the models themselves stay where they are."""
    for table in _holders(ms, write=True):
        for match in _matches(_DEFINED, table):
            if int(match[1]) in fields:
                key = table.getkeyword(match[0])
                kept = {"format": 1, "key": key, "fingerprint": _fingerprint(table, key)}
                table.putkeyword(f"LENSMODEL_HIDDEN_{version}_FIELD_{match[1]}", kept)
                table.removekeyword(match[0])


def forget_virtual_models(ms: MeasurementSet) -> None:
    """For a new set, which has copied the keywords of another."""
    for table in _holders(ms, write=True):
        for match in (*_matches(_DEFINED, table), *_matches(_HIDDEN, table)):
            table.removekeyword(match[0])


def reveal(ms: MeasurementSet, version: int) -> list[int]:
    """Undo `hide`. Returns the fields whose model another program has since replaced or deleted."""
    lost = set()
    for table in _holders(ms, write=True):
        for match in _matches(_HIDDEN, table):
            if int(match[1]) == version:
                kept = table.getkeyword(match[0])
                if kept["fingerprint"] == _fingerprint(table, kept["key"]):
                    table.putkeyword(f"definedmodel_field_{match[2]}", kept["key"])
                else:
                    lost.add(int(match[2]))
                table.removekeyword(match[0])
    return sorted(lost)


@dataclass(frozen=True)
class RealCopy:
    """The virtual model of some fields, evaluated by CASA into the DATA of a scratch set."""

    path: Path
    fields: set[int]
    rows: np.ndarray  # of those fields in the original, sorted
    twins: np.ndarray  # the same rows in the copy

    @classmethod
    def make(cls, ms: MeasurementSet, fields: Iterable[int], scratch: Path) -> RealCopy:
        path, wanted = scratch / "virtual.ms", sorted(fields)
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
            ours = np.array([table.getcol(key)[rows] for key in _ROW_KEYS])
            theirs = np.array([copy.getcol(key) for key in _ROW_KEYS])
        first, second = np.lexsort(ours), np.lexsort(theirs)
        if not np.array_equal(ours[:, first], theirs[:, second]):
            raise InputError(
                f"the virtual model of {ms.path} cannot be kept outside the selection; select "
                "whole fields, remove it with delmod, or use savemodel='none'."
            )
        return cls(path, set(wanted), rows, second[np.argsort(first)])

    def read(self, block: Block) -> np.ndarray:
        twins = self.twins[np.searchsorted(self.rows, block.rows)]
        with open_table(self.path) as copy, copy.selectrows(twins) as selected:
            return selected.getcol("DATA")
