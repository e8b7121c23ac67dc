"""One HTML page, with no script and no link to anything outside it."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from ..lens.model import RANGES
from .run import Run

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
pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap }
</style>"""
_MEANINGS = {
    "thetaE": "Einstein radius", "kappa0": "normalisation", "slope": "density slope",
    "q": "axis ratio", "pa": "major axis, east of north", "dra": "centre, east",
    "ddec": "centre, north", "rcore": "core radius", "shear": "external shear",
    "shear_pa": "its angle",
}  # fmt: skip
_DERIVED = (
    ("magnification", "magnification", 1.0, ""),
    ("lensed_flux", "lensed flux", 1e3, "mJy"),
    ("source_flux", "source flux", 1e3, "mJy"),
    ("einstein_mass", "mass within the Einstein radius", 1e-10, "× 10¹⁰ M☉"),
)
_SUMMARY = (
    "East is left. Thin grey lines are the mask; coloured ones are the critical curves on the sky, "
    "and the caustics behind it. The ellipse is the beam. Residuals within the mask are usually "
    "below pure noise, as the source takes up some of it. "
    "If the lensed source is rippled with noise, or its peaks leave residuals, use adaptive=True."
)


def with_error(value: float | None, error: float | None) -> str:
    """Rounded to two figures of the error."""
    if value is None or not error:
        return "not measured" if value is None else f"{value:.6g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _table(rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(
        ["<table>", line("th", head) * bool(head), *(line("td", row) for row in rows), "</table>"]
    )


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _picture(name: str, png: bytes, description: str) -> str:
    content = base64.b64encode(png).decode()
    return f'<img id="{name}" alt="{description}" src="data:image/png;base64,{content}">'


def _verdict(result: Mapping[str, Any]) -> list[str]:
    if "converged" not in result:
        text = "The lens was given, not fitted."
    elif result["converged"]:
        text = "The fit converged."
    else:
        text = "The fit did not converge, or the model is in doubt. Do not publish it as it is."
    text += "" if result["warnings"] else " There are no warnings."
    return [
        f'<p id="verdict" class="{"good" if result.get("converged", True) else "bad"}">{text}</p>',
        *(
            f'<p class="warning">{escape(each["message"])} <code>{escape(each["code"])}</code></p>'
            for each in result["warnings"]
        ),
    ]


def _lens(result: Mapping[str, Any]) -> str:
    errors = result.get("errors") or {}
    rows = [
        (key, _MEANINGS[key], with_error(result["lens"][key], errors.get(key))
         + " (fixed)" * (errors.get(key) == 0), allowed.unit)
        for key, allowed in RANGES.items()
    ]  # fmt: skip
    where = _note(
        f"Offsets count from {result['lens']['origin']}." + " Errors are 1σ." * bool(errors)
    )
    return f'<div id="lens"><h2>The lens</h2>{_table(rows)}{where}</div>'


def _numbers(run: Run) -> str:
    result, beam, errors = run.result, run.beam, run.result.get("errors") or {}
    rows = []
    for key, label, scale, unit in _DERIVED:
        if key in result:
            value, error = result[key] and scale * result[key], scale * (errors.get(key) or 0)
            rows.append((label, f"{with_error(value, error)} {unit}"))
    rows += [
        ("χ² per datum", f"{result['chi2'] / result['ndata']:.4f}, of {result['ndata']:,} data"),
        ("largest residual", f"{result['residual_peak']:.1f} σ"),
        ("log evidence", f"{result['logevidence']:.1f} (logdet: {result['backends']['logdet']})"),
        ("source", f"{result['nsource']:,} vertices, at a strength of {result['strength']:.3g}"),
        ("beam", f"{1e3 * beam.major:.3g} × {1e3 * beam.minor:.3g} mas at {beam.pa:.0f}°"),
        ("noise", f"{1e6 * result['drawing']['noise']:.3g} µJy/beam"),
    ]
    return f'<div id="numbers"><h2>The source and the fit</h2>{_table(rows)}</div>'


def _modes(result: Mapping[str, Any]) -> str:
    keys = [key for key in RANGES if key not in ("kappa0", "rcore")]
    rows = [
        [
            f"{each['logevidence'] - result['logevidence']:+.1f}",
            *(f"{each['lens'][key]:.4g}" for key in keys),
        ]
        for each in result["alternatives"]
    ]
    table = (
        _table(rows, ["log evidence, from this fit's", *keys]) if rows else "<p>None was found.</p>"
    )
    return f'<div id="modes"><h2>Other modes</h2>{table}</div>'


def make_page(run: Run, pictures: Mapping[str, bytes], call: str) -> str:
    """`pictures` are PNG files, by the names of the figures."""
    result, title = run.result, escape(f"{run.name}: {run.result['task']}")
    parts = [_HEAD, f"<title>{title}</title></head><body><h1>{title}</h1>", *_verdict(result)]
    parts += [_picture("summary", pictures["summary"], "Data, model, residual and source")]
    parts += [_note(_SUMMARY), f'<div class="row">{_lens(result)}{_numbers(run)}</div>']
    if "alternatives" in result:
        parts.append(_modes(result))
    parts.append('<div class="row">')
    if "corner" in pictures:
        text = "The regions hold 68% and 95%." + " Orange shows the nested samples." * bool(
            run.samples
        )
        picture = _picture("corner", pictures["corner"], "The errors of each pair of keys")
        parts.append(f"<div><h2>How the errors go together</h2>{picture}{_note(text)}</div>")
    if "history" in pictures:
        picture = _picture("history", pictures["history"], "The evidence of each trial")
        text = f"This call computed {result['evaluations']} evidences. "
        text += "To measure the peak's width, most lie well below its top."
        parts.append(f"<div><h2>The search</h2>{picture}{_note(text)}</div>")
    parts.append(f'</div><h2>To reproduce this</h2><pre id="call">{escape(call)}</pre>')
    credit = (
        f"casa_lensmodel {result['version']}. The method is that of Powell et al. (2021, MNRAS)."
    )
    return "\n".join([*parts, _note(credit), "</body></html>\n"])
