"""Mark a table with the task that made it, and with a digest that an edit will spoil."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from casa_lensmodel.casa.ms.access import open_table

_STAMP = "LENSMODEL_STAMP"


def stamp(path: Path, task: str, digest: Callable[[Path], str]) -> None:
    content = {"task": task, "digest": digest(path)}
    with open_table(path, write=True) as table:
        table.putkeyword(_STAMP, content)


def author(path: Path, digest: Callable[[Path], str]) -> tuple[str, bool]:
    """The task that made a table ("" if none did), and whether it is unedited."""
    with open_table(path) as table:
        content = table.getkeyword(_STAMP) if _STAMP in table.keywordnames() else {}
    return content.get("task", ""), bool(content) and content["digest"] == digest(path)
