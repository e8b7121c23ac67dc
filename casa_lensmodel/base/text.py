"""Text files and their paths, as users save and type them."""

from __future__ import annotations

import json
import os
from pathlib import Path

from casa_lensmodel.base.errors import InputError

_MOST_BYTES = 128 * 2**20


def read_text(path: Path) -> str:
    """Read UTF-8, 16 or 32, with or without a byte-order mark, and with any line ends."""
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise InputError(
            f"{path} is over {_MOST_BYTES // 2**20} MB, too large for a text that we read; check "
            "the path."
        )
    return "\n".join(raw.decode(json.detect_encoding(raw), errors="replace").splitlines())


def printable(name: str) -> str:
    """Return a name with a question mark for each byte that was not UTF-8, or is not visible."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def user_path(name: str | os.PathLike[str]) -> Path:
    """Return the absolute path. A leading `~` is a home folder only if there is such a one."""
    return Path(os.path.expanduser(name)).absolute()
