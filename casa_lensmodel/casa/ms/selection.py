"""CASA's selection syntax, resolved to rows and channels."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, Notice, choose
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.channel_ranges import SpectralWindow, within_windows
from casa_lensmodel.casa.ms.skeleton import STANDARD_COLUMNS, missing_subtables, write_skeleton
from casa_lensmodel.casa.startup import tools

log = logging.getLogger(__name__)

_NUMBERED = ("field", "spw", "antenna", "scan", "observation")
_DATA_COLUMNS = ("corrected", "data", "residual", "residual_data")
_MS_TOOL_NAMES = {
    "field": "field", "spw": "spw", "antenna": "baseline", "timerange": "time",
    "uvrange": "uvdist", "scan": "scan", "intent": "scanintent", "observation": "observation",
}  # fmt: skip


@dataclass(frozen=True)
class Selection:
    """The selection parameters of a task, for one Measurement Set."""

    field: str = ""
    spw: str = ""
    antenna: str = ""
    timerange: str = ""
    uvrange: str = ""
    scan: str = ""
    intent: str = ""
    observation: str = ""
    datacolumn: str = "corrected"

    def __post_init__(self) -> None:
        object.__setattr__(self, "datacolumn", choose("datacolumn", self.datacolumn, _DATA_COLUMNS))

    @property
    def expressions(self) -> dict[str, str]:
        """Those that are not empty, by the names of the task parameters."""
        given = asdict(self)
        return {name: given[name] for name in _MS_TOOL_NAMES if given[name].strip()}

    def resolve(self, path: Path, contents: str) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        """The sorted rows (None for all), and the channels of each window that has a choice.

        `contents` describes the set, for the message if nothing matches.
        """
        if not self.expressions:
            return None, {}
        with _openable(path) as opened:
            spw = within_windows(self.spw, partial(_windows_named, opened))[0]
            return self._resolve(opened, path, contents, spw)

    def notices(self, path: Path) -> list[Notice]:
        """Return a warning for each range of channels that reaches beyond the data of a set."""
        return self._within_windows(path)[1]

    def spw_for_casa(self, path: Path) -> str:
        """Return `spw` as CASA's tasks must be given it, if they are to select what we do."""
        return self._within_windows(path)[0]

    def _within_windows(self, path: Path) -> tuple[str, list[Notice]]:
        if ":" not in self.spw:
            return self.spw, []
        with _openable(path) as opened:
            return within_windows(self.spw, partial(_windows_named, opened))

    def _resolve(
        self, opened: Path, path: Path, contents: str, spw: str
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        ms, reason = tools().ms(), "no row matches"
        expressions = replace(self, spw=spw).expressions
        try:
            ms.open(str(opened))
            if ms.msselect({_MS_TOOL_NAMES[name]: text for name, text in expressions.items()}):
                rows = np.sort(np.atleast_1d(ms.range(["rows"])["rows"]).astype(np.int64))
                channels: dict[int, np.ndarray] = {}
                for window, first, last, step in ms.msselectedindices()["channel"].tolist():
                    more = np.arange(first, last + 1, max(step, 1))
                    channels[window] = np.union1d(channels.get(window, more), more)
                return rows, channels
        except RuntimeError as error:
            reason = " ".join(str(error).split())
        finally:
            ms.done()
        asked = ", ".join(f"{name}={text!r}" for name, text in self.expressions.items())
        raise InputError(
            f"the selection {asked} is empty, or names something absent, in {path} "
            f"({reason}). It has {contents}; listobs shows the rest."
        )


SELECTION_KEYS = tuple(entry.name for entry in fields(Selection))
Vis = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class SetSelection:
    """The path of one Measurement Set, as the user gave it, and what is selected of it."""

    vis: str | os.PathLike[str]
    selection: Selection


def one_each(value: Any, count: int, name: str) -> list[Any]:
    """Return a value for each set, from a parameter that is one for all or a list of them."""
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, count):
        raise InputError(
            f"{name} lists {len(values)} values for {count} Measurement Set(s); give one for each, "
            "or one string for all, with commas between its items."
        )
    return values * count if len(values) == 1 else values


def select_sets(vis: Vis, **selections: Any) -> list[SetSelection]:
    """Return each set of `vis` with its selection; each keyword is as for `one_each`."""
    paths = [vis] if isinstance(vis, str | os.PathLike) else list(vis)
    if not paths:
        raise InputError("vis is empty; give the path of a Measurement Set.")
    by_set = {key: one_each(value, len(paths), key) for key, value in selections.items()}
    return [
        SetSelection(path, Selection(**{key: str(texts[number]) for key, texts in by_set.items()}))
        for number, path in enumerate(paths)
    ]


@contextmanager
def _openable(path: Path) -> Iterator[Path]:
    """Yield the set, or a stand-in if it lacks subtables that CASA's ms tool needs."""
    if not missing_subtables(path):
        yield path
        return
    with TemporaryDirectory() as folder:
        columns = set(STANDARD_COLUMNS) - {"FLAG", "WEIGHT", "SIGMA"}
        write_skeleton(path, proxy := Path(folder) / "proxy.ms", None, columns)
        yield proxy


def _windows_named(path: Path, names: str) -> dict[int, SpectralWindow]:
    """Return the windows that CASA selects by `names`; none if it cannot read them."""
    ms = tools().ms()
    try:
        numbers = ms.msseltoindex(str(path), spw=names)["spw"].tolist()
    except RuntimeError:
        return {}
    finally:
        ms.done()
    with open_table(path / "DATA_DESCRIPTION") as table:
        described = set(table.getcol("SPECTRAL_WINDOW_ID").tolist())
    with open_table(path / "SPECTRAL_WINDOW") as table:
        return {
            k: SpectralWindow(table.getcell("CHAN_FREQ", k), table.getcell("CHAN_WIDTH", k))
            for k in numbers
            if k in described
        }


def spell_selections(parameters: Mapping[str, Any], vis: Any) -> dict[str, Any]:
    """Return the parameters, with the numbers in each selection written in CASA's syntax.

    A list of numbers, as `spw=[0, 1]`, selects them all. But like any list, one with an item for
    each set of `vis` gives each set its own; such an item may be a list of numbers too.
    """
    count = len(vis) if isinstance(vis, list | tuple) else 1
    spelt = dict(parameters)
    for name in _NUMBERED:
        if name not in spelt:
            continue
        value = to_builtin(spelt[name])
        if _are_numbers(value) and len(value) == count > 1:
            log.warning(
                "%s=%s gives each set one of these. For all of them in every set, give %r.",
                name,
                value,
                _spelt(name, value),
            )
            spelt[name] = [_spelt(name, number) for number in value]
        elif isinstance(value, list) and not _are_numbers(value):
            spelt[name] = [_spelt(name, item) for item in value]
        else:
            spelt[name] = _spelt(name, value)
    return spelt


def _are_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(type(item) is int for item in value)


def _spelt(name: str, value: Any) -> str:
    """Return the selection of one set as text."""
    if isinstance(value, str):
        return value
    numbers = value if isinstance(value, list) else [value]
    if not _are_numbers(numbers) or min(numbers, default=0) < 0:
        raise InputError(
            f"{name} is {value!r}; give a string in CASA's syntax, or whole numbers from 0 up."
        )
    return ",".join(map(str, numbers))
