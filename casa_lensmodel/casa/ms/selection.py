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

# The selections that may be given as numbers.
_NUMBERED = ("field", "spw", "antenna", "scan", "observation")
_DATA_COLUMNS = ("corrected", "data", "residual", "residual_data")
# The names that CASA's ms tool has for the tasks' parameters.
_MS_TOOL_NAMES = {
    "field": "field",
    "spw": "spw",
    "antenna": "baseline",
    "timerange": "time",
    "uvrange": "uvdist",
    "scan": "scan",
    "intent": "scanintent",
    "observation": "observation",
}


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
        """The selections that are not empty, by the names of the task parameters."""
        texts = asdict(self)
        return {name: texts[name] for name in _MS_TOOL_NAMES if texts[name].strip()}

    def resolve(self, path: Path, contents: str) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        """Return the sorted rows (None for all), and the selected channels by spectral window.

        A window that is not listed keeps all its channels. `contents` describes the set, for the
        message if nothing matches.
        """
        if not self.expressions:
            return None, {}
        with _openable(path) as opened:
            spw, _ = within_windows(self.spw, partial(_windows_named, opened))
            return self._resolve(opened, path, contents, spw)

    def notices(self, path: Path) -> list[Notice]:
        """Return a warning for each range of channels that reaches beyond the data of a set."""
        return self._within_windows(path)[1]

    def spw_for_casa(self, path: Path) -> str:
        """Return `spw` as CASA's tasks must be given it, if they are to select what we do."""
        return self._within_windows(path)[0]

    def _within_windows(self, path: Path) -> tuple[str, list[Notice]]:
        """Return `spw` with its ranges kept within their windows, and any warnings of that."""
        if ":" not in self.spw:
            return self.spw, []
        with _openable(path) as opened:
            return within_windows(self.spw, partial(_windows_named, opened))

    def _resolve(
        self, opened: Path, path: Path, contents: str, spw: str
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return the rows and channels that CASA selects in `opened`, with `spw` in place of ours.

        `opened` is the set at `path`, or a stand-in for it.
        """
        ms = tools().ms()
        reason = "no row matches"
        expressions = replace(self, spw=spw).expressions
        try:
            ms.open(str(opened))
            if ms.msselect({_MS_TOOL_NAMES[name]: text for name, text in expressions.items()}):
                rows = np.sort(np.atleast_1d(ms.range(["rows"])["rows"]).astype(np.int64))
                return rows, _channels_by_window(ms.msselectedindices()["channel"])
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


def _channels_by_window(ranges: np.ndarray) -> dict[int, np.ndarray]:
    """Return each window's sorted channels, from CASA's [range, (window, first, last, step)]."""
    channels: dict[int, np.ndarray] = {}
    for window, first, last, step in ranges.tolist():
        in_range = np.arange(first, last + 1, max(step, 1))
        channels[window] = np.union1d(channels.get(window, in_range), in_range)
    return channels


@contextmanager
def _openable(path: Path) -> Iterator[Path]:
    """Yield the set, or a stand-in if it lacks subtables that CASA's ms tool needs."""
    if not missing_subtables(path):
        yield path
        return
    with TemporaryDirectory() as folder:
        columns = set(STANDARD_COLUMNS) - {"FLAG", "WEIGHT", "SIGMA"}
        proxy = Path(folder) / "proxy.ms"
        write_skeleton(path, proxy, None, columns)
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
            spw: SpectralWindow(table.getcell("CHAN_FREQ", spw), table.getcell("CHAN_WIDTH", spw))
            for spw in numbers
            if spw in described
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
        if _are_numbers(value) and count > 1 and len(value) == count:
            log.warning(
                "%s=%s gives each set one of these. For all of them in every set, give %r.",
                name,
                value,
                _as_text(name, value),
            )
            spelt[name] = [_as_text(name, number) for number in value]
        elif isinstance(value, list) and not _are_numbers(value):
            spelt[name] = [_as_text(name, item) for item in value]
        else:
            spelt[name] = _as_text(name, value)
    return spelt


def _are_numbers(value: Any) -> bool:
    """Return whether `value` is a list of integers; booleans do not count."""
    return isinstance(value, list) and all(type(item) is int for item in value)


def _as_text(name: str, value: Any) -> str:
    """Return the selection of one set as text."""
    if isinstance(value, str):
        return value
    numbers = value if isinstance(value, list) else [value]
    if not _are_numbers(numbers) or min(numbers, default=0) < 0:
        raise InputError(
            f"{name} is {value!r}; give a string in CASA's syntax, or whole numbers from 0 up."
        )
    return ",".join(map(str, numbers))
