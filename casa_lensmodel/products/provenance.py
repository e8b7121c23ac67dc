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
    """Return the figure as a PNG file that names the task, and holds a digest of its pixels."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    info = PngImagePlugin.PngInfo()
    info.add_text("lenstask", task)
    info.add_text("lenshash", _digest(picture.tobytes()))
    file = io.BytesIO()
    picture.save(file, format="png", pnginfo=info, dpi=(figure.dpi, figure.dpi), compress_level=4)
    return file.getvalue()


def plot_author(path: Path) -> tuple[str, bool]:
    """Return the task that drew a figure ("" if none did), and whether it is unedited."""
    with Image.open(path) as picture:
        unedited = picture.info.get("lenshash") == _digest(picture.tobytes())
        return picture.info.get("lenstask", ""), unedited


def signed_page(text: str, task: str) -> bytes:
    """Return the page with a closing comment that names the task, and holds its digest."""
    content = text.encode(errors="replace")
    return content + f"<!-- {task} {_digest(content)} -->\n".encode()


def page_author(path: Path) -> tuple[str, bool]:
    """Return the task that wrote a page ("" if none did), and whether it is unedited."""
    content = path.read_bytes()
    signature = re.search(rb"<!-- (lens\w+) ([0-9a-f]{32}) -->\n", content)
    if signature is None:
        return "", False
    task = signature[1].decode()
    digest = signature[2].decode()
    rest = content[: signature.start()] + content[signature.end() :]
    return task, digest == _digest(rest)
