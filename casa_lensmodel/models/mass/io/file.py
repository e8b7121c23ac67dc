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
from casa_lensmodel.models.mass.io.parsing import OTHER_KEYS, parse_lens
from casa_lensmodel.models.mass.keys import MAIN_KEYS, split
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales, require_masses

LENS_FILE_FORMAT = 1
LensLike = Lens | Mapping[str, Any] | str | os.PathLike[str]

_HALO_KEYS = ("profile", "mass", "rt", "concentration")
_SPELLINGS = {key.lower(): key for key in (*MAIN_KEYS, *OTHER_KEYS, *_HALO_KEYS, "lens", "format")}
_STRING_OR_COMMENT = re.compile(
    r'("(?:\\.|[^"\\\n])*"?)|(?:#|//)[^\n]*|/\*[\s\S]*?\*/|(/\*[\s\S]*)'
)


def read_lens(given: LensLike, scales: Scales | None = None) -> tuple[Lens, list[Notice]]:
    """The lens, and any warnings about how it was read. `scales` take the place of its own."""
    lens, notices = _read(given)
    if lens.subhalos:
        need = "the lens has subhalos, whose masses need redshifts"
        require_masses(scales or lens.scales, need, ", as a parameter or as a key of the lens")
    if lens.subhalos and scales and lens.scales and scales.to_dict() != lens.scales.to_dict():
        message = (
            f"The subhaloes' masses were for {lens.scales.to_dict()}, and are now taken for "
            f"{scales.to_dict()}, which changes their deflections. Leave out redshifts to "
            "keep them."
        )
        notices.append(Notice("redshifts_changed", message))
    return replace(lens, scales=scales) if scales else lens, notices


def read_lens_at(given: LensLike, redshifts: Any, cosmology: Any) -> tuple[Lens, list[Notice]]:
    """Return the lens and its warnings, with a call's `redshifts` and `cosmology`.

    A cosmology that is given alone applies to the lens's own redshifts.
    """
    scales, cosmology = Scales.parse(redshifts, cosmology), parse_cosmology(cosmology)
    if scales is None and cosmology != DEFAULT_COSMOLOGY and (own := _read(given)[0].scales):
        scales = Scales.parse(own.redshifts, cosmology)
    return read_lens(given, scales)


def coreless_unless_given(given: LensLike) -> LensLike:
    """Return the same input, with an `rcore` of 0 in each of its galaxies that names none."""
    if isinstance(given, Lens):
        return given
    _read(given)  # so that a mistake is reported with its file and line
    content = read_content(given)
    if "lensing_entities" in content or "kwargs_lens" in content:
        return given
    values = {"rcore": 0.0} | content.get("lens", content)
    if "galaxies" in values:
        values["galaxies"] = [{"rcore": 0.0} | galaxy for galaxy in values["galaxies"]]
    return content | {"lens": values} if "lens" in content else values


def _read(given: LensLike) -> tuple[Lens, list[Notice]]:
    if isinstance(given, Lens):
        return given, []
    values = read_content(given)
    try:
        return _parsed(values)
    except InputError as error:
        if not isinstance(given, str | os.PathLike):
            raise
        raise InputError(f"in the lens file {given}{_line_of(error, given)}, {error}") from None


def _parsed(values: Any) -> tuple[Lens, list[Notice]]:
    notices: list[Notice] = []
    if isinstance(values, Mapping):
        if "lensing_entities" in values:
            values, notices = from_coolest(values)
        elif "kwargs_lens" in values:
            values, notices = from_lenstronomy(values)
        elif "lens" in values:
            outer, values = values, values["lens"]
            if isinstance(values, Mapping) and values.get("subhalos"):
                values = {k: outer[k] for k in ("redshifts", "cosmology") if k in outer} | {
                    **values
                }
    if not isinstance(values, Mapping):
        raise InputError(
            f"the lens is {values!r}; give a dict such as {{'thetaE': 1.0}}, a task's result, "
            "or the path of a .lens.json file."
        )
    lens, more = parse_lens(values)
    return lens, notices + more


def _line_of(error: InputError, path: str | os.PathLike[str]) -> str:
    """Where the key that a message names appears, if that is one place or the main lens's."""
    if named := re.search(r"lens key '([^']*)'", str(error)):
        prefix, name = split(named[1])
        lines = [
            number
            for number, line in enumerate(_text(user_path(path)).splitlines(), 1)
            if re.search(rf'"\s*{re.escape(name)}\s*"\s*:', line, re.IGNORECASE)
        ]
        if len(lines) == 1 or (lines and not prefix):
            return f", line {lines[0]}"
    return ""


def _text(path: Path) -> str:
    """With blanks in place of comments, so that lines and columns keep their numbers."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(
            f"cannot read the lens file {str(path)!r} ({error.strerror}); give the path of a "
            ".lens.json file, or a dict such as {'thetaE': 1.0}."
        ) from None
    return _STRING_OR_COMMENT.sub(
        lambda found: found[1] or found[2] or re.sub(".", " ", found[0]), text
    )


def read_content(given: Any) -> Any:
    """What a file holds; anything but a path is its own content."""
    if not isinstance(given, str | os.PathLike):
        return to_builtin(given)
    path = user_path(given)

    def tidied(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [_SPELLINGS.get(key.strip().lower(), key) for key, _ in pairs]
        if len(set(keys)) < len(keys):
            key = Counter(keys).most_common(1)[0][0]
            raise InputError(f"it has the key {key!r} twice; remove one.")
        return {key: value for key, (_, value) in zip(keys, pairs, strict=True)}

    text = _text(path)
    try:
        content = to_builtin(json.loads(text, object_pairs_hook=tidied))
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
