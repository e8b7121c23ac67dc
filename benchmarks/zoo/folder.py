"""Where the benchmark keeps its data, products and records."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .cases import Case


def read_json(path: Path) -> dict[str, Any]:
    """Return the file's content, or an empty dict if there is no such file."""
    return json.loads(path.read_text()) if path.exists() else {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write the file whole or not at all, so that an interrupted run leaves no broken record."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".part")
    partial.write_text(json.dumps(content))
    partial.replace(path)


@dataclass(frozen=True)
class Folder:
    root: Path

    def data(self, case: Case, suffix: str) -> Path:
        """Return the path of the case's `.ms`, `.truth.json`, `.source.npz` or `.bounds.json`."""
        return self.root / "data" / f"{case.data.name}{suffix}"

    def products(self, case: Case) -> Path:
        """Return the folder in which the case runs."""
        return self.root / "products" / case.name

    def record(self, case: Case) -> Path:
        return self.root / "records" / f"{case.name}.json"
