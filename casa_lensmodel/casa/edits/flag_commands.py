"""Read and check commands in `flagdata`'s list syntax, and run them. None may clear a flag."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path

from casa_lensmodel.base.errors import InputError, Notice, unknown
from casa_lensmodel.base.text import read_text
from casa_lensmodel.casa.edits.flag_trials import confine
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.ms.skeleton import missing_subtables
from casa_lensmodel.casa.startup import tasks

_MODES = ("manual", "clip", "quack", "shadow", "elevation", "tfcrop", "rflag", "extend", "antint")
# The keys with which a command selects data.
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
# This straightens the quotes and spaces that word processors type.
_STRAIGHTEN = str.maketrans("\u2018\u2019\u201c\u201d\xa0", "''\"\" ")
# The values of these keys are put in the case that flagdata expects.
_CASES = {"mode": str.lower, "quackmode": str.lower, "correlation": str.upper}
_CORRELATIONS = ("RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")  # casacore's codes 5 to 12


def parse_commands(commands: str | list[str]) -> list[dict[str, str]]:
    """Return the checked settings of each command.

    Each item of `commands` is lines in `flagdata`'s list syntax, or the name of a file of them.
    """
    items = [commands] if isinstance(commands, str) else commands
    parsed = []
    for item in items:
        path = os.path.expanduser(item)
        if os.path.isfile(path):
            parsed += _parse_file(path)
            continue
        if item.strip() and "=" not in item and not item.lstrip().startswith("#"):
            raise InputError(
                f"commands has {item!r}, which is neither a file nor a command; mend it."
            )
        parsed += [_parse_line(line) for _, line in _command_lines(item)]
    return parsed


def _command_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is neither blank nor a comment."""
    for number, line in enumerate(text.translate(_STRAIGHTEN).splitlines(), 1):
        line = line.strip()
        if line and not line.startswith("#"):
            yield number, line


def _parse_file(path: str) -> list[dict[str, str]]:
    """Return the settings of each command in a file. An error names its line."""
    text = read_text(Path(path))
    if not text.strip():
        raise InputError(f"the file of commands {path} is empty; write them into it.")
    parsed = []
    for number, line in _command_lines(text):
        try:
            parsed.append(_parse_line(line))
        except InputError as error:
            raise InputError(f"in {path}, line {number}, {error}") from None
    return parsed


def _split_settings(line: str) -> dict[str, str]:
    """Return the values of a command by their keys, with any quotes that they have."""
    settings = {}
    rest = line
    while match := _SETTING.match(rest):
        key = match[1].lower()
        value = match[2]
        rest = rest[match.end() :]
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
    return settings


def _parse_line(line: str) -> dict[str, str]:
    """Return the settings of one command, or refuse it.

    The checks are strict because flagdata passes over what it cannot read, and a command with no
    selection flags everything.
    """
    settings = _split_settings(line)
    known = [*inspect.signature(tasks().flagdata).parameters, "name"]
    for key in settings:
        if key not in known:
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
    """Return whether a command neither tests the data nor narrows its selection."""
    values = {key: value.strip("'\"").strip() for key, value in settings.items()}
    if values.get("mode", "manual") != "manual" or values.get("autocorr", "").lower() == "true":
        return False
    narrowing = set(_SELECTING) - {"feed"}  # flagdata accepts that one, and ignores it
    return all(_ANYTHING.fullmatch(values.get(key, "")) for key in narrowing)


def _as_line(settings: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())


def run_commands(
    ms: MeasurementSet, trial: MeasurementSet, commands: list[dict[str, str]]
) -> list[Notice]:
    """Run the commands on the `trial` copy of a set, within the set's selection.

    A command that selects nothing is left out, with a warning.
    """
    selection_keys = vars(Selection()).keys() - {"datacolumn"}
    lines = []
    notices = []
    for settings in commands:
        line = _as_line(settings)
        keys = settings.keys() & selection_keys
        try:
            selection = Selection(**{key: settings[key].strip("'\"") for key in keys})
            selection.resolve(ms.path, f"the antennas {', '.join(ms.antenna_names)}")
            _require_present(ms, settings)
            if selection.spw:
                notices += selection.notices(ms.path)
                settings = settings | {"spw": repr(selection.spw_for_casa(ms.path))}
            lines.append(_as_line(settings))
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
    """Refuse a command whose column or correlation is absent; flagdata would just drop it."""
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
    """Refuse a set that lacks a subtable which CASA's flagging tasks need."""
    missing = missing_subtables(ms.path)
    if missing:
        raise InputError(
            f"{ms.path} lacks the subtables {', '.join(missing)}, so flagdata and "
            "flagmanager cannot open it; use no commands and flagbackup=False, on a copy."
        )
