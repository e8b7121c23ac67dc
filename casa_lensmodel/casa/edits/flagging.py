"""Flag by commands and by measured noise. No flag is ever cleared."""

from __future__ import annotations

import inspect
import logging
import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice, unknown
from casa_lensmodel.base.text import read_text
from casa_lensmodel.casa.edits.flag_trials import confine
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.ms.skeleton import missing_subtables
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.casa.startup import tasks
from casa_lensmodel.imaging.noise import differences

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
# A selection that is blank, or only wildcards, or flagdata's name for all correlations.
_ANYTHING = re.compile(r"""[\s,;:*\[\]'"]*|([A-Z]+_)?ALL""")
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
        settings[key] = repr(settings[key].strip("'\"").strip())
    if _flags_everything(settings):
        raise InputError(f"the command {line!r} would flag everything; say what it should select.")
    return settings


def _flags_everything(settings: dict[str, str]) -> bool:
    """Whether a command has neither a test of the data nor anything that narrows its selection."""
    values = {key: value.strip("'\"").strip() for key, value in settings.items()}
    if values.get("mode", "manual") != "manual" or values.get("autocorr", "").lower() == "true":
        return False
    narrowing = set(_SELECTING) - {"feed"}  # flagdata accepts that one, and ignores it
    return all(_ANYTHING.fullmatch(values.get(key, "")) for key in narrowing)


def run_commands(
    ms: MeasurementSet, trial: MeasurementSet, commands: list[dict[str, str]]
) -> list[Notice]:
    """Run those that select something on the trial copy of a set, within the task's selection."""
    lines, notices = [], []
    for settings in commands:
        line = " ".join(f"{key}={value}" for key, value in settings.items())
        keys = settings.keys() & vars(Selection()).keys() - {"datacolumn"}
        try:
            chosen = Selection(**{key: settings[key].strip("'\"") for key in keys})
            chosen.resolve(ms.path, f"the antennas {', '.join(ms.antenna_names)}")
            _require_present(ms, settings)
            if chosen.spw:
                notices += chosen.notices(ms.path)
                settings = settings | {"spw": repr(chosen.spw_for_casa(ms.path))}
            lines.append(" ".join(f"{key}={value}" for key, value in settings.items()))
        except InputError as error:
            notices.append(Notice("empty_command", f"The command {line!r} flags nothing: {error}"))
    if lines:
        require_room(0, trial.path, "flagging a trial copy")
        try:
            tasks().flagdata(str(trial.path), mode="list", inpfile=lines, flagbackup=False)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"flagdata refused the commands ({error}); the CASA log names the value to mend."
            ) from None
        confine(trial, ms)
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


def require_casa_opens(ms: MeasurementSet) -> None:
    if missing := missing_subtables(ms.path):
        raise InputError(
            f"{ms.path} lacks the subtables {', '.join(missing)}, so flagdata and "
            "flagmanager cannot open it; use no commands and flagbackup=False, on a copy."
        )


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
        levels = [
            differences.median_of(differences.unpooled_variances(each), (1, 2))
            for each in survey.tallies(k)
        ]
        for key, values in zip(keys[k], np.transpose(levels), strict=True):
            seen[key].append(values * width)
    usual = {key: differences.median_of(np.concatenate(values), 0) for key, values in seen.items()}
    return [np.array([usual[key] for key in keys[k]]) / width for k, width in enumerate(widths)]


def cut_on_noise(
    survey: NoiseSurvey,
    maxsigma: float,
    outlier: float,
    counts: FlagCounts,
    trial: MeasurementSet | None,
) -> None:
    """Find where a bin's own sigma exceeds either limit (0 for none), and add that to `counts`.
    If the surveyed set has a `trial` copy, flag it there.
    """
    ms, write = trial or survey.ms, trial is not None
    with open_table(ms.path, write=write) as table:
        for k, (track, usual) in enumerate(zip(survey.tracks, _usual_levels(survey), strict=True)):
            window = ms.windows[track.description]
            for number, tally in enumerate(survey.tallies(k)):
                variances = differences.unpooled_variances(tally)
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
