"""Text files, as editors save them."""

from __future__ import annotations

import json
from pathlib import Path


def read_text(path: Path) -> str:
    """UTF-8, 16 or 32, with or without a byte-order mark, and with any line ends."""
    raw = path.read_bytes()
    return "\n".join(raw.decode(json.detect_encoding(raw), errors="replace").splitlines())
