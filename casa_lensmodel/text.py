"""Text files, as editors save them."""

from __future__ import annotations

from pathlib import Path


def read_text(path: Path) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return "\n".join(raw.decode(encoding, errors="replace").splitlines())
