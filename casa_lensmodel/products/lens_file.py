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
    rest = {key: value for key, value in content.items() if key != "digest"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()[:32]


def write_lens_file(
    path: Path, task: str, result: Mapping[str, Any], inputs: Mapping[str, Any]
) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    header = {"format": LENS_FILE_FORMAT, "version": __version__, "task": task}
    content = to_builtin({**header, **result, "inputs": inputs}, finite=True)
    path.write_text(json.dumps(content | {"digest": _digest(content)}, indent=2) + "\n")


def lens_file_author(path: Path) -> tuple[str, bool]:
    """The task that wrote the file ("" if none did), and whether it is unedited."""
    content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or "digest" not in content:
        return "", False
    return str(content.get("task", "")), content["digest"] == _digest(content)


def is_finished(path: Path) -> bool:
    """Whether the file exists, and is not what an interrupted fit left."""
    try:
        return all(
            each["code"] != "interrupted" for each in json.loads(path.read_bytes())["warnings"]
        )
    except (OSError, ValueError, KeyError, TypeError):
        return path.exists()
