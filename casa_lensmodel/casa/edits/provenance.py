"""Mark a table with the task that made it, and with a digest that shows any later edit."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from casa_lensmodel.casa.ms.access import open_table

_STAMP = "LENSMODEL_STAMP"


def stamp(path: Path, task: str, digest: Callable[[Path], str]) -> None:
    """Record in the table at `path` the `task` that made it, and the `digest` of its contents."""
    content = {"task": task, "digest": digest(path)}
    with open_table(path, write=True) as table:
        table.putkeyword(_STAMP, content)


def author(path: Path, digest: Callable[[Path], str]) -> tuple[str, bool]:
    """Return the task that made a table ("" if none did), and whether it is unedited."""
    with open_table(path) as table:
        content = table.getkeyword(_STAMP) if _STAMP in table.keywordnames() else {}
    return content.get("task", ""), bool(content) and content["digest"] == digest(path)
