"""Flag by commands and by measured noise. No flag is ever cleared."""

from __future__ import annotations

import copy
import inspect
import itertools
import logging
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, Notice, unknown
from ..prepare import noise
from ..resources import require_disk
from ..text import read_text
from .access import open_table
from .columns import require_writable
from .measurement_set import MeasurementSet
from .noise_survey import NoiseSurvey
from .selection import Selection
from .skeleton import missing_subtables
from .startup import tasks

log = logging.getLogger(__name__)

_MODES = ("manual", "clip", "quack", "shadow", "elevation", "tfcrop", "rflag", "extend", "antint")
_SELECTING = (
    "field",
    "spw",
    "antenna",
    "timerange",
    "uvrange",
    "scan",
    "intent",
    "observation",
    "correlation",
    "array",
    "feed",
)
_SETTING = re.compile(r"""\s*(\w+)\s*=\s*('[^']*'|"[^"]*"|\[[^\]]*\]|[^\s'"]+)\s*""")
_STRAIGHT = str.maketrans("\u2018\u2019\u201c\u201d\xa0", "''\"\" ")  # as word processors type them
_CASES = {"mode": str.lower, "quackmode": str.lower, "correlation": str.upper}
_CORRELATIONS = ("RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")  # casacore's codes 5 to 12
_BAND_GAP = 1.25  # the ratio of frequencies that puts two windows in different bands


def parse_commands(commands: str | list[str]) -> list[dict[str, str]]:
    """The settings of each line in `flagdata`'s list syntax, as given or in the files given."""
    found = []
    for item in [commands] if isinstance(commands, str) else commands:
        if in_file := os.path.isfile(path := os.path.expanduser(item)):
            if not (item := read_text(Path(path))).strip():
                raise InputError(f"the file of commands {path} is empty; write them into it.")
        elif item.strip() and "=" not in item and not item.lstrip().startswith("#"):
            raise InputError(
                f"commands has {item!r}, which is neither a file nor a command; mend it."
            )
        for number, line in enumerate(map(str.strip, item.translate(_STRAIGHT).splitlines()), 1):
            try:
                found += [_checked(line)] if line and not line.startswith("#") else []
            except InputError as error:
                raise InputError(
                    f"in {path}, line {number}, {error}" if in_file else error
                ) from None
    return found


def _checked(line: str) -> dict[str, str]:
    """flagdata passes over what it cannot read, and a command that selects nothing flags all."""
    settings, rest = {}, line
    while found := _SETTING.match(rest):
        key, value, rest = found[1].lower(), found[2], rest[found.end() :]
        if key in settings:
            raise InputError(f"the command {line!r} has {key} twice; use one line for each.")
        if key in _CASES:
            value = _CASES[key](value)
        settings[key] = value.capitalize() if value.lower() in ("true", "false") else value
    if not settings or (rest and not rest.startswith("#")):
        raise InputError(
            f"cannot read the command {line!r} from {rest!r} on; write it as in flagdata's list "
            "mode, such as \"antenna='JB' spw='*:1649~1652MHz'\"."
        )
    known = [*inspect.signature(tasks().flagdata).parameters, "name"]
    for key in settings.keys() - known:
        raise unknown(f"key in the command {line!r}:", key, known)
    if settings.get("mode", "manual").strip("'\"") not in _MODES:
        raise InputError(
            f"the command {line!r} does not add flags, and lensflag never clears one; use a mode "
            f"of {', '.join(_MODES)}, or call flagdata yourself."
        )
    for key in settings.keys() & _SELECTING:
        settings[key] = repr(settings[key].strip("'\""))
    chosen = any(settings.get(key, "''") != "''" for key in _SELECTING)
    if "manual" in settings.get("mode", "manual") and not chosen and "autocorr" not in settings:
        raise InputError(f"the command {line!r} would flag everything; say what it should select.")
    return settings


def save_version(ms: MeasurementSet) -> str:
    """Returns the name under which `flagmanager` restores the present flags."""
    _require_casa_opens(ms)
    folder = Path(f"{ms.given}.flagversions")
    names = (f"lensflag_{n}" for n in itertools.count(1))
    name = next(name for name in names if not (folder / f"flags.{name}").exists())
    tasks().flagmanager(str(ms.given), mode="save", versionname=name, comment="before lensflag")
    log.info(
        "To undo this: flagmanager(vis=%r, mode='restore', versionname=%r)", str(ms.given), name
    )
    return name


def trial_copy(ms: MeasurementSet, scratch: Path) -> MeasurementSet:
    """A copy to try commands on: flagdata cannot say which cells it would flag."""
    size = sum(file.stat().st_size for file in ms.path.rglob("*") if file.is_file())
    require_disk(size, scratch, "trying the commands on a copy", "apply them, with flagbackup=True")
    trial = copy.copy(ms)
    trial.given = trial.path = Path(shutil.copytree(ms.path, scratch / "trial.ms"))
    for each in (trial.path, *trial.path.rglob("*")):
        each.chmod(0o700)
    require_writable(trial.path, "")
    return trial


def run_commands(ms: MeasurementSet, commands: list[dict[str, str]]) -> list[Notice]:
    """Those that select something, within the task's selection."""
    _require_casa_opens(ms)
    lines, notices = [], []
    for settings in commands:
        line = " ".join(f"{key}={value}" for key, value in settings.items())
        keys = settings.keys() & vars(Selection()).keys() - {"datacolumn"}
        try:
            chosen = Selection(**{key: settings[key].strip("'\"") for key in keys})
            chosen.resolve(ms.path, f"the antennas {', '.join(ms.antenna_names)}")
            _require_present(ms, settings)
            lines.append(line)
        except InputError as error:
            notices.append(Notice("empty_command", f"The command {line!r} flags nothing: {error}"))
    if lines:
        with _confined(ms):
            try:
                tasks().flagdata(str(ms.path), mode="list", inpfile=lines, flagbackup=False)
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"flagdata refused the commands ({error}); the CASA log names the value "
                    "to mend."
                ) from None
    return notices


def _require_present(ms: MeasurementSet, settings: dict[str, str]) -> None:
    """flagdata drops a command whose column or correlation is absent, and goes on."""
    column = settings.get("datacolumn", "").strip("'\"").upper()
    if column in ("CORRECTED", "CORRECTED_DATA", "RESIDUAL") and "CORRECTED_DATA" not in ms.columns:
        raise InputError(f"{ms.path} has no CORRECTED_DATA; use datacolumn='data'.")
    with open_table(ms.subtable("POLARIZATION")) as table:
        codes = {code for row in range(table.nrows()) for code in table.getcell("CORR_TYPE", row)}
    present = [name for code, name in enumerate(_CORRELATIONS, 5) if code in codes]
    named = set(re.findall("|".join(_CORRELATIONS), settings.get("correlation", "").upper()))
    if named - set(present):
        raise InputError(
            f"{ms.path} has only the correlations {', '.join(present) or 'of Stokes'}."
        )


def _require_casa_opens(ms: MeasurementSet) -> None:
    if missing := missing_subtables(ms.path):
        raise InputError(
            f"{ms.path} lacks the subtables {', '.join(missing)}, so flagdata and "
            "flagmanager cannot open it; use no commands and flagbackup=False, on a copy."
        )


@contextmanager
def _confined(ms: MeasurementSet) -> Iterator[None]:
    """Undo the body's flags outside the selection, and its clearing of any flag.

    In list mode flagdata ignores its own selection, and it rebuilds FLAG_ROW from FLAG.
    """
    with open_table(ms.path) as table:
        before = [np.packbits(block.table.getcol("FLAG")) for block in ms.blocks_of(table)]
        whole_rows = table.getcol("FLAG_ROW")
    selected = np.ones(ms.nrows, bool)
    selected[ms.other_rows] = False
    try:
        yield
    finally:
        with open_table(ms.path, write=True) as table:
            for block, packed in zip(ms.blocks_of(table), before, strict=True):
                now, now_rows = block.table.getcol("FLAG"), block.table.getcol("FLAG_ROW")
                inside = np.zeros(now.shape, bool)
                inside[:, ms.windows[block.description].channels] = selected[block.rows, None, None]
                flags = np.unpackbits(packed, count=now.size).reshape(now.shape).view(bool) | (
                    now & inside
                )
                rows = whole_rows[block.rows] | (now_rows & flags.all(axis=(1, 2)))
                if (flags != now).any() or (rows != now_rows).any():
                    block.table.putcol("FLAG", flags)
                    block.table.putcol("FLAG_ROW", rows)


@dataclass(frozen=True)
class FlagCounts:
    """Flagged and all selected cells: in total as [2], and by antenna as [2, antenna]."""

    total: np.ndarray
    by_antenna: np.ndarray

    @classmethod
    def of(cls, ms: MeasurementSet) -> FlagCounts:
        counts = cls(np.zeros(2), np.zeros((2, len(ms.antenna_names))))
        with open_table(ms.path) as table:
            for block in ms.blocks(table):
                window = ms.windows[block.description]
                flags = block.read("FLAG", window.shape, np.bool_).take(window.channels, axis=1)
                flags[block.table.getcol("FLAG_ROW")] = True
                first, second = (block.table.getcol(f"ANTENNA{k}") for k in (1, 2))
                counts.add(first, second, flags.sum(axis=(1, 2)), flags[0].size)
        return counts

    def add(self, first: np.ndarray, second: np.ndarray, flagged: np.ndarray, cells: int) -> None:
        """Rows, by their antennas."""
        for k, values in enumerate((flagged, np.full(len(flagged), cells))):
            self.total[k] += values.sum()
            for end, once in ((first, True), (second, first != second)):
                self.by_antenna[k] += np.bincount(end, values * once, self.by_antenna.shape[1])


def _usual_levels(survey: NoiseSurvey) -> list[np.ndarray]:
    """For each track, the median variance of each of its baselines.

    It is taken over all windows of a band, as variance times channel width.
    """
    windows = [survey.ms.windows[track.description] for track in survey.tracks]
    centres = np.array([window.frequencies.mean() for window in windows])
    ordered = np.sort(centres)
    bands = np.searchsorted(ordered[1:][ordered[1:] > _BAND_GAP * ordered[:-1]], centres, "right")
    widths = [float(np.median(window.widths)) or 1.0 for window in windows]
    keys = [
        [(band, *pair) for pair in track.antennas.tolist()]
        for band, track in zip(bands, survey.tracks, strict=True)
    ]
    seen = defaultdict(list)
    for k, width in enumerate(widths):
        levels = [noise.median_of(noise.own_variances(each), (1, 2)) for each in survey.tallies(k)]
        for key, values in zip(keys[k], np.transpose(levels), strict=True):
            seen[key].append(values * width)
    usual = {key: noise.median_of(np.concatenate(values), 0) for key, values in seen.items()}
    return [np.array([usual[key] for key in keys[k]]) / width for k, width in enumerate(widths)]


def cut_on_noise(
    survey: NoiseSurvey, maxsigma: float, outlier: float, counts: FlagCounts, *, write: bool
) -> None:
    """Flag where a bin's own sigma exceeds either limit (0 for none), and add that to `counts`."""
    ms = survey.ms
    with open_table(ms.path, write=write) as table:
        for k, (track, usual) in enumerate(zip(survey.tracks, _usual_levels(survey), strict=True)):
            window = ms.windows[track.description]
            for number, tally in enumerate(survey.tallies(k)):
                variances = noise.own_variances(tally)
                loud = variances > (outlier**2 or np.inf) * usual[:, None, None]
                if not maxsigma and not loud.any():
                    continue
                for piece in survey.pieces(table, track, number):
                    cut = np.zeros((len(piece.baselines), *window.shape), bool)
                    above = piece.sigmas(variances) > (maxsigma or np.inf)
                    cut[:, window.channels] = loud[piece.baselines] | above
                    cut &= ~ms.read_flags(piece.block)
                    first, second = track.antennas[piece.baselines].T
                    counts.add(first, second, cut.sum(axis=(1, 2)), 0)
                    if write and cut.any():
                        piece.block.table.putcol("FLAG", piece.block.table.getcol("FLAG") | cut)
