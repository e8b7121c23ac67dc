"""The parts of an HTML page, with no script and no link to anything outside it."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 90em; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 1.5em }
img { max-width: 100% } #history { width: 28em } #corner { max-height: 48em }
.row { display: flex; flex-wrap: wrap; gap: 0 4em; align-items: flex-start }
.good, .bad, .warning { padding: .4em .9em; border-left: .3em solid; margin: .5em 0 }
.good { border-color: #008837; background: #eef8f0 }
.bad { border-color: #c0182b; background: #fdeef0 }
.warning { border-color: #d98300; background: #fff7e8 }
.note { color: #555; font-size: .9em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15em 1.2em .15em 0; text-align: left; border-bottom: 1px solid #e4e4e4 }
th[data-unit]::after { content: attr(data-unit); display: block;
                       font-weight: normal; min-height: 1.5em }
.sample { display: block; overflow-x: auto; white-space: nowrap; vertical-align: top }
pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap }
</style>"""


def with_error(value: float | None, error: float | None) -> str:
    """Return "value ± error", rounded to two figures of the error, if there is one."""
    if value is None:
        return "not measured"
    if not error:
        return f"{value:.6g}"
    if error >= 1e4:
        power = math.floor(math.log10(max(abs(value), error)))
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def scaled_with_error(value: float | None, error: float | None, scale: float) -> str:
    """Return `with_error` in another unit; the value and the error are multiplied by `scale`."""
    if value is None:
        return with_error(None, None)
    return with_error(scale * value, scale * (error or 0))


def table(rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    """Return a table whose cells are escaped, under the column headings `head`."""
    heading = table_row("th", head) if head else ""
    return "\n".join(["<table>", heading, *(table_row("td", row) for row in rows), "</table>"])


def table_row(tag: str, cells: Sequence[object]) -> str:
    """Return a row of escaped cells, whose `tag` is "th" or "td"."""
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def note(text: str) -> str:
    """Return a paragraph of small print."""
    return f'<p class="note">{escape(text)}</p>'


def picture(name: str, png: bytes, description: str) -> str:
    """Return an image that holds the PNG file within itself."""
    content = base64.b64encode(png).decode()
    return f'<img id="{name}" alt="{description}" src="data:image/png;base64,{content}">'


def verdict(result: Mapping[str, Any], text: str, *, good: bool) -> list[str]:
    """Return the opening paragraphs: `text` in green or red, and then each of the warnings."""
    if not result["warnings"]:
        text += " There are no warnings."
    css_class = "good" if good else "bad"
    paragraphs = [f'<p id="verdict" class="{css_class}">{escape(text)}</p>']
    for warning in result["warnings"]:
        message = escape(warning["message"])
        code = escape(warning["code"])
        paragraphs.append(f'<p class="warning">{message} <code>{code}</code></p>')
    return paragraphs


def page(name: str, result: Mapping[str, Any], parts: Iterable[str], call: str) -> str:
    """Return a whole page: a title, the `parts`, the `call` that reproduces it, and the credit."""
    credit = (
        f"casa_lensmodel {result['version']}. The method is that of Powell et al. (2021, MNRAS)."
    )
    reproduce = f'<h2>To reproduce this</h2><pre id="call">{escape(call)}</pre>'
    return document(f"{name}: {result['task']}", [*parts, reproduce, note(credit)])


def document(title: str, parts: Iterable[str]) -> str:
    """Return a page that has a title, and then the `parts`."""
    heading = f"<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>"
    return "\n".join([_HEAD, heading, *parts, "</body></html>\n"])
