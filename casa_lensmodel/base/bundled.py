"""The files that come with the package."""

from __future__ import annotations

from pathlib import Path


def bundled(folder: str, name: str) -> Path:
    """A file of xml/ or data/, which are inside an installed package and beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    return (package if (package / folder).is_dir() else package.parent) / folder / name
