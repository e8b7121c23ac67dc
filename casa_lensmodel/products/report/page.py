"""The page of an inversion or a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from casa_lensmodel.models.mass.keys import RANGES, range_of, split
from casa_lensmodel.products.report.html import (
    note,
    page,
    picture,
    scaled_with_error,
    table,
    verdict,
    with_error,
)
from casa_lensmodel.products.report.run import Run
from casa_lensmodel.products.report.sections import further_sections
from casa_lensmodel.products.report.source_tables import is_mesh, source_rows

_MEANINGS = {
    "thetaE": "Einstein radius",
    "kappa0": "normalisation",
    "slope": "density slope",
    "q": "axis ratio",
    "pa": "major axis, east of north",
    "dra": "centre, east",
    "ddec": "centre, north",
    "rcore": "core radius",
    "shear": "external shear",
    "shear_pa": "its angle",
    "m1": "multipole of order 1",
    "m3": "multipole of order 3",
    "m4": "multipole of order 4",
    "mass": "mass",
    "rt": "truncation radius",
    "concentration": "concentration",
}


@dataclass(frozen=True)
class _Quantity:
    """A derived quantity, whose value in the result is multiplied by `scale` to give `unit`."""

    key: str
    label: str
    scale: float
    unit: str


_DERIVED = (
    _Quantity("magnification", "magnification", 1.0, ""),
    _Quantity("lensed_flux", "lensed flux", 1e3, "mJy"),
    _Quantity("source_flux", "source flux", 1e3, "mJy"),
    _Quantity("einstein_mass", "mass within the Einstein radius", 1e-10, "× 10¹⁰ M☉"),
)
_SUMMARY = (
    "East is left. The grey line is the mask; coloured ones are the critical curves on the sky, "
    "and the caustics behind it. The ellipse is the beam. A cross marks a point or its image, "
    "whose flux the maps of the source leave out. The source's error is that of one pixel, which "
    "can be large even in a bright source if the pixel is finer than the data resolve."
)
_OF_MESH = (
    " Residuals within the mask are usually below pure noise, as the mesh takes up some of it. If "
    "the lensed source is rippled with noise, or its peaks leave residuals, use sourcemodel='auto' "
    "or, where that means the mesh, adaptive=True."
)


def _verdict(result: Mapping[str, Any]) -> list[str]:
    """Return the paragraphs that say whether the fit converged, and give its warnings."""
    if "converged" not in result:
        text = "The lens was given, not fitted."
    elif result["converged"]:
        text = "The fit converged."
    else:
        text = "The fit did not converge, or the model is in doubt. Do not publish it as it is."
    return verdict(result, text, good=result.get("converged", True))


def lens_table(run: Run) -> str:
    """Return the section that lists the keys of the lens, with their errors."""
    errors = run.result.get("errors") or {}
    rows = []
    for key, value in run.lens.flat().items():
        meaning = _MEANINGS.get(split(key)[1], "its angle" if range_of(key).period else "")
        text = with_error(value, errors.get(key))
        if errors.get(key) == 0:
            text += " (fixed)"
        rows.append((key, meaning, text, range_of(key).unit))
    remark = f"Offsets count from {run.result['lens']['origin']}."
    if errors:
        remark += " Errors are 1σ."
    return f'<div id="lens"><h2>The lens</h2>{table(rows)}{note(remark)}</div>'


def _lens_logodds(result: Mapping[str, Any]) -> str:
    """Return the log odds for a lens, with what limits their meaning."""
    if is_mesh(result):
        return f"{result['lens_logodds']:.1f}, against a mesh with no lens"
    return f"{result['lens_logodds']:.1f}; a large value is an upper limit"


def _numbers_table(run: Run) -> str:
    """Return the section that lists the derived quantities, and the statistics of the fit."""
    result = run.result
    beam = run.beam
    errors = result.get("errors") or {}
    rows = []
    for quantity in _DERIVED:
        if quantity.key in result:
            text = scaled_with_error(result[quantity.key], errors.get(quantity.key), quantity.scale)
            rows.append((quantity.label, f"{text} {quantity.unit}"))
    if "spectralindex" in result:
        index = with_error(result["spectralindex"], result["spectralindex_error"])
        rows.append(("spectral index", f"{index}; fluxes are at {result['reffreq'] / 1e9:.5g} GHz"))
    if "primary_beam" in result:
        rows.append(("primary beam", f"{result['primary_beam']:.3f}; the fluxes are corrected"))
    logevidence = f"{result['logevidence']:.1f}"
    if is_mesh(result):
        logevidence += f" (logdet: {result['backends']['logdet']})"
    rows += [
        *source_rows(result),
        ("χ² per datum", f"{result['chi2'] / result['ndata']:.4f}, of {result['ndata']:,} data"),
        ("largest residual", f"{result['residual_peak']:.1f} σ"),
        ("log evidence", logevidence),
    ]
    if result.get("lens_logodds") is not None:
        rows.append(("log odds for a lens", _lens_logodds(result)))
    rows += [
        ("beam", f"{1e3 * beam.major:.3g} × {1e3 * beam.minor:.3g} mas at {beam.pa:.0f}°"),
        ("noise", f"{1e6 * result['drawing']['noise']:.3g} µJy/beam"),
    ]
    return f'<div id="numbers"><h2>The source and the fit</h2>{table(rows)}</div>'


def _modes_table(result: Mapping[str, Any]) -> str:
    """Return the section that lists the other peaks of the evidence that the search found."""
    keys = [key for key in RANGES if key not in ("kappa0", "rcore")]
    rows = []
    for mode in result["alternatives"]:
        difference = mode["logevidence"] - result["logevidence"]
        rows.append([f"{difference:+.1f}", *(f"{mode['lens'][key]:.4g}" for key in keys)])
    if rows:
        content = table(rows, ["log evidence, from this fit's", *keys])
    else:
        content = "<p>None was found.</p>"
    return f'<div id="modes"><h2>Other modes</h2>{content}</div>'


def _corner_section(run: Run, png: bytes) -> str:
    text = "The regions hold 68% and 95%."
    if run.samples:
        text += " Orange shows the nested samples."
    image = picture("corner", png, "The errors of each pair of keys")
    return f"<div><h2>How the errors go together</h2>{image}{note(text)}</div>"


def _history_section(run: Run, png: bytes) -> str:
    text = f"This call computed {run.result['evaluations']} evidences. "
    if is_mesh(run.result):
        text += "To measure the peak's width, most lie well below its top."
    else:
        text += "Each point is one source, fitted together with its lens."
    image = picture("history", png, "The evidence of each trial")
    return f"<div><h2>The search</h2>{image}{note(text)}</div>"


def make_page(run: Run, pictures: Mapping[str, bytes], call: str) -> str:
    """Return the page as HTML.

    `pictures` are PNG files, by the names of the figures. `call` would reproduce the run.
    """
    result = run.result
    parts = [
        *_verdict(result),
        picture("summary", pictures["summary"], "The image, the residual and the source"),
        picture("cutouts", pictures["cutouts"], "Each image") if "cutouts" in pictures else "",
        note(_SUMMARY + _OF_MESH if is_mesh(result) else _SUMMARY),
        f'<div class="row">{lens_table(run)}{_numbers_table(run)}</div>',
        *further_sections(result, pictures),
    ]
    if "alternatives" in result:
        parts.append(_modes_table(result))
    parts.append('<div class="row">')
    if "corner" in pictures:
        parts.append(_corner_section(run, pictures["corner"]))
    if "history" in pictures:
        parts.append(_history_section(run, pictures["history"]))
    parts.append("</div>")
    return page(run.name, result, parts, call)
