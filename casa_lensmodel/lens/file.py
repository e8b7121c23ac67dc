"""Read a lens as users give it: a dict, a task's result, or a `.lens.json` file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, Notice
from .model import Lens, parse_lens

LENS_FILE_FORMAT = 1
LensLike = Lens | Mapping[str, Any] | str | os.PathLike[str]


def read_lens(given: LensLike) -> tuple[Lens, list[Notice]]:
    """The lens, and any warnings about how it was read."""
    if isinstance(given, Lens):
        return given, []
    values = _load(Path(given).expanduser()) if isinstance(given, str | os.PathLike) else given
    if isinstance(values, Mapping) and "lens" in values:
        values = values["lens"]
    if not isinstance(values, Mapping):
        raise InputError(
            f"the lens is {values!r}; give a dict such as {{'thetaE': 1.0}}, a task's result, "
            "or the path of a .lens.json file."
        )
    return parse_lens(values)


def _load(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [key for key, _ in pairs]
        for key in keys:
            if keys.count(key) > 1:
                raise InputError(f"the lens file {path} has the key {key!r} twice; remove one.")
        return dict(pairs)

    try:
        # Given bytes, json recognises UTF-8 and UTF-16, with or without a byte-order mark.
        content = json.loads(path.read_bytes(), object_pairs_hook=without_repeats)
    except OSError as error:
        raise InputError(
            f"cannot read the lens file {str(path)!r} ({error.strerror}); give the path of a "
            ".lens.json file, or a dict such as {'thetaE': 1.0}."
        ) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"the lens file {path} is not valid JSON at line {error.lineno}, column {error.colno} "
            f"({error.msg}); mend that line."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"the lens file {path} is not UTF-8 text; save it as UTF-8.") from None
    if isinstance(content, dict):
        version = content.pop("format", LENS_FILE_FORMAT)
        if version not in range(1, LENS_FILE_FORMAT + 1):
            raise InputError(
                f"the lens file {path} has format {version!r}, and this version reads up to "
                f"{LENS_FILE_FORMAT} (a whole number); upgrade casa_lensmodel, or mend that key."
            )
    return content
