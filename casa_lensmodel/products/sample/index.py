"""The page of a batch: each lens's picture, verdict and main numbers, the doubtful ones first."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

from PIL import Image

from casa_lensmodel.products.report import html
from casa_lensmodel.products.sample.columns import Row, chosen_columns
from casa_lensmodel.products.sample.files import html_table

_ORDER = ("doubtful", "failed", "converged")
_THUMBNAIL_PIXELS = 900
_THUMBNAIL_COLOURS = 64


def index_page(rows: Sequence[Row], stems: Sequence[Path]) -> str:
    """Return the page. `stems` are the starts of the names of each row's products, beside it."""
    counts = Counter(row.status for row in rows)
    summary = ", ".join(f"{counts[status]} {status}" for status in _ORDER if counts[status])
    ranked = sorted(zip(rows, stems, strict=True), key=lambda pair: _ORDER.index(pair[0].status))
    parts = [f'<p id="summary">{summary}.</p>']
    parts += [_section(number, row, stem) for number, (row, stem) in enumerate(ranked)]
    return html.document("A batch of lenses", parts)


def _section(number: int, row: Row, stem: Path) -> str:
    title = escape(row.name)
    png, page = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "html"))
    if row.result and page.exists():
        title = f'<a href="./{quote(page.name)}">{title}</a>'
    css_class = "good" if row.status == "converged" else "bad"
    verdict = escape(f"{row.status.capitalize()}. {row.message}".strip())
    parts = [f"<h2>{title}</h2>", f'<p class="{css_class}">{verdict}</p>']
    if row.result:
        if png.exists():
            parts.append(html.picture(f"lens{number}", _thumbnail(png), "The image and the source"))
        parts.append(html_table([row], chosen_columns([row], [])))
    return f'<section class="{row.status}">{"".join(parts)}</section>'


def _thumbnail(summary: Path) -> bytes:
    """Return the upper row of a summary figure, as a small PNG file."""
    with Image.open(summary) as whole:
        picture = whole.convert("RGB").crop((0, 0, whole.width, whole.height // 2))
    picture.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    file = io.BytesIO()
    picture.quantize(_THUMBNAIL_COLOURS).save(file, format="png")
    return file.getvalue()
