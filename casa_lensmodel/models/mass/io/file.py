"""Read a lens as users give it: a dict, a task's result, a file, or another program's model."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.text import read_text, user_path
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY, parse_cosmology
from casa_lensmodel.models.mass.io.coolest import from_coolest
from casa_lensmodel.models.mass.io.lenstronomy import from_lenstronomy
from casa_lensmodel.models.mass.io.parsing import OTHER_KEYS, parse_lens, require_in_front
from casa_lensmodel.models.mass.keys import MAIN_KEYS, split
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.registry import SUBHALO_PROFILES

LENS_FILE_FORMAT = 1
LensLike = Lens | Mapping[str, Any] | str | os.PathLike[str]

# Group 1 is a string, and group 2 a comment that is never closed. Any other match is a comment.
_STRING_OR_COMMENT = re.compile(
    r'("(?:\\.|[^"\\\n])*"?)|(?:#|//)[^\n]*|/\*[\s\S]*?\*/|(/\*[\s\S]*)'
)
_OTHER_PROGRAMS = {
    "PyAutoLens": re.compile(r'"class_path"\s*:\s*"auto(?:lens|galaxy|fit)\.'),
    "glafic": re.compile(
        r"^[ \t]*(?:startup[ \t]+\d+[ \t]+\d+|lens[ \t]+[a-z]+\d?[ \t]+[-+.\d])", re.MULTILINE
    ),
}


def read_lens(lens_like: LensLike, scales: Scales | None = None) -> tuple[Lens, list[Notice]]:
    """Return the lens, and any warnings about how it was read. `scales` replace its own."""
    lens, notices = _read(lens_like)
    if lens.needs_redshifts:
        need = "the lens has subhalos, whose masses need redshifts"
        if lens.has_planes:
            need = "the lens has several planes, which need redshifts"
        require_masses(scales or lens.scales, need, ", as a parameter or as a key of the lens")
        if scales and lens.scales and scales.to_dict() != lens.scales.to_dict():
            message = (
                f"The lens's subhaloes or planes were for {lens.scales.to_dict()}, and are now "
                f"taken for {scales.to_dict()}, which changes their deflections. Leave out "
                "redshifts to keep them."
            )
            notices.append(Notice("redshifts_changed", message))
    if scales:
        lens = replace(lens, scales=scales)
    require_in_front(lens)
    return lens, notices


def read_lens_at(lens_like: LensLike, redshifts: Any, cosmology: Any) -> tuple[Lens, list[Notice]]:
    """Return the lens and its warnings, with a call's `redshifts` and `cosmology`.

    A cosmology that is given alone applies to the lens's own redshifts.
    """
    scales = Scales.parse(redshifts, cosmology)
    cosmology = parse_cosmology(cosmology)
    if scales is None and cosmology != DEFAULT_COSMOLOGY:
        lens, _ = _read(lens_like)
        if lens.scales:
            scales = Scales.parse(lens.scales.redshifts, cosmology)
    return read_lens(lens_like, scales)


def coreless_unless_given(lens_like: LensLike) -> LensLike:
    """Return the same input, with an `rcore` of 0 in each of its galaxies that names none."""
    if isinstance(lens_like, Lens):
        return lens_like
    _read(lens_like)  # so that a mistake is reported with its file and line
    content = read_content(lens_like)
    if "lensing_entities" in content or "kwargs_lens" in content:
        return lens_like
    values = {"rcore": 0.0} | content.get("lens", content)
    if "galaxies" in values:
        values["galaxies"] = [{"rcore": 0.0} | galaxy for galaxy in values["galaxies"]]
    if "lens" in content:
        return content | {"lens": values}
    return values


def _read(lens_like: LensLike) -> tuple[Lens, list[Notice]]:
    """Return the lens and its warnings. An error in a file names the file and the line."""
    if isinstance(lens_like, Lens):
        return lens_like, []
    values = read_content(lens_like)
    try:
        return _parsed(values)
    except InputError as error:
        if not isinstance(lens_like, str | os.PathLike):
            raise
        line = _line_of(error, lens_like)
        raise InputError(f"in the lens file {lens_like}{line}, {error}") from None


def _parsed(values: Any) -> tuple[Lens, list[Notice]]:
    """Return the lens and its warnings, from content in any of the formats that we read."""
    notices: list[Notice] = []
    if isinstance(values, Mapping):
        if "lensing_entities" in values:
            values, notices = from_coolest(values)
        elif "kwargs_lens" in values:
            values, notices = from_lenstronomy(values)
        elif "lens" in values:
            values = _lens_of_result(values)
    if not isinstance(values, Mapping):
        raise InputError(
            f"the lens is {values!r}; give a dict such as {{'thetaE': 1.0}}, a task's result, "
            "or the path of a .lens.json file."
        )
    lens, parsing_notices = parse_lens(values)
    return lens, notices + parsing_notices


def _lens_of_result(result: Mapping[str, Any]) -> Any:
    """Return a result's lens. One with subhaloes takes the result's redshifts, if it has none."""
    values = result["lens"]
    if isinstance(values, Mapping) and values.get("subhalos"):
        physical = {key: result[key] for key in ("redshifts", "cosmology") if key in result}
        return physical | dict(values)
    return values


def _line_of(error: InputError, path: str | os.PathLike[str]) -> str:
    """Return ", line N" for the key that a message names, or "" if its line is in doubt.

    Of several lines with that name, the first is taken to be the main galaxy's.
    """
    match = re.search(r"lens key '([^']*)'", str(error))
    if not match:
        return ""
    prefix, name = split(match[1])
    text = _text_without_comments(user_path(path))
    lines = [
        number
        for number, line in enumerate(text.splitlines(), 1)
        if re.search(rf'"\s*{re.escape(name)}\s*"\s*:', line, re.IGNORECASE)
    ]
    if len(lines) == 1 or (lines and not prefix):
        return f", line {lines[0]}"
    return ""


def _text_without_comments(path: Path) -> str:
    """Return a file's text with blanks for comments, so lines and columns keep their numbers."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(
            f"cannot read the lens file {str(path)!r} ({error.strerror}); give the path of a "
            ".lens.json file, or a dict such as {'thetaE': 1.0}."
        ) from None
    return _STRING_OR_COMMENT.sub(_blank_if_comment, text)


def _blank_if_comment(match: re.Match[str]) -> str:
    return match[1] or match[2] or re.sub(".", " ", match[0])


def _spellings() -> dict[str, str]:
    """Return the customary spelling of each key of a lens file, by its lower case."""
    keys = [*MAIN_KEYS, *OTHER_KEYS, "profile", "redshift", "lens", "format"]
    for profile in SUBHALO_PROFILES.values():
        keys.extend(profile.parameters)
    return {key.lower(): key for key in keys}


def read_content(lens_like: Any) -> Any:
    """Return what a lens file holds, as built-in values. Anything but a path is its own content."""
    if not isinstance(lens_like, str | os.PathLike):
        return to_builtin(lens_like)
    path = user_path(lens_like)
    spellings = _spellings()

    def respelt(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [spellings.get(key.strip().lower(), key) for key, _ in pairs]
        if len(set(keys)) < len(keys):
            key = Counter(keys).most_common(1)[0][0]
            raise InputError(f"it has the key {key!r} twice; remove one.")
        return {key: value for key, (_, value) in zip(keys, pairs, strict=True)}

    text = _text_without_comments(path)
    for program, mark in _OTHER_PROGRAMS.items():
        if mark.search(text):
            raise InputError(
                f"{path} is a model of {program}, which we do not read. Give its values as a dict, "
                "in the conventions of docs/lens.md, or convert it to COOLEST or lenstronomy."
            )
    try:
        content = to_builtin(json.loads(text, object_pairs_hook=respelt))
    except json.JSONDecodeError as error:
        raise InputError(
            f"the lens file {path} is not valid JSON at line {error.lineno}, column {error.colno} "
            f"({error.msg}); mend that line."
        ) from None
    except RecursionError:
        raise InputError(f"the lens file {path} is nested too deeply; check the path.") from None
    except ValueError as error:
        raise InputError(f"cannot read the lens file {path}: {error}") from None
    if isinstance(content, dict):
        version = content.pop("format", LENS_FILE_FORMAT)
        if version not in range(1, LENS_FILE_FORMAT + 1):
            raise InputError(
                f"the lens file {path} has format {version!r}, and this version reads up to "
                f"{LENS_FILE_FORMAT} (a whole number); upgrade casa_lensmodel, or mend that key."
            )
    return content
