"""The files that come with the package."""

from __future__ import annotations

from pathlib import Path


def bundled(folder: str, name: str) -> Path:
    """Return the path of a file in the folder "xml" or "data"."""
    package = Path(__file__).resolve().parents[1]
    if (package / folder).is_dir():  # as when installed
        return package / folder / name
    return package.parent / folder / name  # as in a checkout
