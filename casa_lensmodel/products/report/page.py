"""The page of an inversion or a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from casa_lensmodel.models.mass.keys import RANGES, range_of, split
from casa_lensmodel.products.report.html import note, page, picture, table, verdict, with_error
from casa_lensmodel.products.report.run import Run
from casa_lensmodel.products.report.sections import further_sections

_MEANINGS = {
    "thetaE": "Einstein radius", "kappa0": "normalisation", "slope": "density slope",
    "q": "axis ratio", "pa": "major axis, east of north", "dra": "centre, east",
    "ddec": "centre, north", "rcore": "core radius", "shear": "external shear",
    "shear_pa": "its angle", "m1": "multipole of order 1", "m3": "multipole of order 3",
    "m4": "multipole of order 4", "mass": "mass", "rt": "truncation radius",
    "concentration": "concentration",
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


def _verdict(result: Mapping[str, Any]) -> list[str]:
    if "converged" not in result:
        text = "The lens was given, not fitted."
    elif result["converged"]:
        text = "The fit converged."
    else:
        text = "The fit did not converge, or the model is in doubt. Do not publish it as it is."
    return verdict(result, text, good=result.get("converged", True))


def lens_table(run: Run) -> str:
    result, errors = run.result, run.result.get("errors") or {}
    rows = [
        (key, _MEANINGS.get(split(key)[1], "its angle"), with_error(value, errors.get(key))
         + " (fixed)" * (errors.get(key) == 0), range_of(key).unit)
        for key, value in run.lens.flat().items()
    ]  # fmt: skip
    where = note(
        f"Offsets count from {result['lens']['origin']}." + " Errors are 1σ." * bool(errors)
    )
    return f'<div id="lens"><h2>The lens</h2>{table(rows)}{where}</div>'


def _numbers(run: Run) -> str:
    result, beam, errors = run.result, run.beam, run.result.get("errors") or {}
    rows = []
    for key, label, scale, unit in _DERIVED:
        if key in result:
            value, error = result[key] and scale * result[key], scale * (errors.get(key) or 0)
            rows.append((label, f"{with_error(value, error)} {unit}"))
    if "spectralindex" in result:
        index = with_error(result["spectralindex"], result["spectralindex_error"])
        rows.append(("spectral index", f"{index}; fluxes are at {result['reffreq'] / 1e9:.5g} GHz"))
    if "primary_beam" in result:
        rows.append(("primary beam", f"{result['primary_beam']:.3f}; the fluxes are corrected"))
    rows += [
        ("χ² per datum", f"{result['chi2'] / result['ndata']:.4f}, of {result['ndata']:,} data"),
        ("largest residual", f"{result['residual_peak']:.1f} σ"),
        ("log evidence", f"{result['logevidence']:.1f} (logdet: {result['backends']['logdet']})"),
        ("source", f"{result['nsource']:,} vertices, at a strength of {result['strength']:.3g}"),
        ("beam", f"{1e3 * beam.major:.3g} × {1e3 * beam.minor:.3g} mas at {beam.pa:.0f}°"),
        ("noise", f"{1e6 * result['drawing']['noise']:.3g} µJy/beam"),
    ]
    return f'<div id="numbers"><h2>The source and the fit</h2>{table(rows)}</div>'


def _modes(result: Mapping[str, Any]) -> str:
    keys = [key for key in RANGES if key not in ("kappa0", "rcore")]
    rows = [
        [
            f"{each['logevidence'] - result['logevidence']:+.1f}",
            *(f"{each['lens'][key]:.4g}" for key in keys),
        ]
        for each in result["alternatives"]
    ]
    listed = (
        table(rows, ["log evidence, from this fit's", *keys]) if rows else "<p>None was found.</p>"
    )
    return f'<div id="modes"><h2>Other modes</h2>{listed}</div>'


def make_page(run: Run, pictures: Mapping[str, bytes], call: str) -> str:
    """`pictures` are PNG files, by the names of the figures."""
    result = run.result
    parts = _verdict(result)
    parts += [picture("summary", pictures["summary"], "Data, model, residual and source")]
    parts += [note(_SUMMARY), f'<div class="row">{lens_table(run)}{_numbers(run)}</div>']
    parts += further_sections(result, pictures)
    if "alternatives" in result:
        parts.append(_modes(result))
    parts.append('<div class="row">')
    if "corner" in pictures:
        text = "The regions hold 68% and 95%." + " Orange shows the nested samples." * bool(
            run.samples
        )
        shown = picture("corner", pictures["corner"], "The errors of each pair of keys")
        parts.append(f"<div><h2>How the errors go together</h2>{shown}{note(text)}</div>")
    if "history" in pictures:
        shown = picture("history", pictures["history"], "The evidence of each trial")
        text = f"This call computed {result['evaluations']} evidences. "
        text += "To measure the peak's width, most lie well below its top."
        parts.append(f"<div><h2>The search</h2>{shown}{note(text)}</div>")
    return page(run.name, result, [*parts, "</div>"], call)
