"""Write the `.lens.json` file."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.models.mass.io.file import LENS_FILE_FORMAT
from casa_lensmodel.version import __version__


def _digest(content: Mapping[str, Any]) -> str:
    """Return a hash of all the content but the digest itself."""
    rest = {key: value for key, value in content.items() if key != "digest"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()[:32]


def write_lens_file(
    path: Path, task: str, result: Mapping[str, Any], inputs: Mapping[str, Any]
) -> None:
    """Write a task's result and its inputs, signed with a digest.

    The file is strict JSON, so a number that is not finite becomes null.
    """
    header = {"format": LENS_FILE_FORMAT, "version": __version__, "task": task}
    content = to_builtin({**header, **result, "inputs": inputs}, finite=True)
    path.write_text(json.dumps(content | {"digest": _digest(content)}, indent=2) + "\n")


def lens_file_author(path: Path) -> tuple[str, bool]:
    """Return the task that wrote the file ("" if none did), and whether it is unedited."""
    content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or "digest" not in content:
        return "", False
    return str(content.get("task", "")), content["digest"] == _digest(content)


def is_edited(content: Mapping[str, Any]) -> bool:
    """Return whether the content of a lens file, with or without its `format`, fails its digest."""
    signed = {"format": LENS_FILE_FORMAT, **content}
    return "digest" in content and content["digest"] != _digest(signed)


def is_finished(path: Path) -> bool:
    """Return whether the file exists, and is not what an interrupted fit left."""
    try:
        warnings = json.loads(path.read_bytes())["warnings"]
        return all(warning["code"] != "interrupted" for warning in warnings)
    except (OSError, ValueError, KeyError, TypeError):
        return path.exists()
