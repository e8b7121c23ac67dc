"""The hidden file in which a batch notes what came of a row, beside that row's products."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

RECORD_FORMAT = 1


@dataclass(frozen=True)
class BatchRecord:
    """The last try of one row."""

    name: str  # as the table gave it
    asked: str  # a digest of its parameters; "" if the try failed, or has not ended
    lens_file: str  # a digest of the lens file as the try left it; "" if there was none

    @classmethod
    def of(cls, lens_path: Path, name: str, asked: str) -> BatchRecord:
        """Return the record of a row whose lens file is as it now is."""
        return cls(name, asked, _digest(lens_path))

    @classmethod
    def read(cls, lens_path: Path) -> BatchRecord | None:
        """Return the record of a lens file, or None if there is none or the file has changed."""
        try:
            content = json.loads(_path(lens_path).read_bytes())
            record = cls(content["name"], content["asked"], content["lens_file"])
            is_current = content["format"] == RECORD_FORMAT and record.lens_file == _digest(
                lens_path
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return record if is_current else None

    def write(self, lens_path: Path) -> None:
        _path(lens_path).write_text(json.dumps({"format": RECORD_FORMAT, **asdict(self)}))


def _path(lens_path: Path) -> Path:
    return lens_path.with_name(f".{lens_path.name}.batch")


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
