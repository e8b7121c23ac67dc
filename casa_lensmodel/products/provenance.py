"""Pictures and pages that say which task made them, and show whether they were edited."""

from __future__ import annotations

import hashlib
import io
import re
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def signed_png(figure: Figure, task: str) -> bytes:
    canvas, info, file = FigureCanvasAgg(figure), PngImagePlugin.PngInfo(), io.BytesIO()
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    info.add_text("lenstask", task)
    info.add_text("lenshash", _digest(picture.tobytes()))
    picture.save(file, format="png", pnginfo=info, dpi=(figure.dpi,) * 2, compress_level=4)
    return file.getvalue()


def plot_author(path: Path) -> tuple[str, bool]:
    """The task that drew a figure ("" if none did), and whether it is unedited."""
    with Image.open(path) as picture:
        unedited = picture.info.get("lenshash") == _digest(picture.tobytes())
        return picture.info.get("lenstask", ""), unedited


def signed_page(text: str, task: str) -> bytes:
    content = text.encode(errors="replace")
    return content + f"<!-- {task} {_digest(content)} -->\n".encode()


def page_author(path: Path) -> tuple[str, bool]:
    content = path.read_bytes()
    if not (found := re.search(rb"<!-- (lens\w+) ([0-9a-f]{32}) -->\n", content)):
        return "", False
    rest = content[: found.start()] + content[found.end() :]
    return found[1].decode(), found[2].decode() == _digest(rest)
