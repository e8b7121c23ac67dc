"""The page of a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from casa_lensmodel.products.report.html import note, page, picture, table, verdict, with_error
from casa_lensmodel.products.report.page import lens_table
from casa_lensmodel.products.report.run import Run

_NOTES = {
    "subhalo": (
        "The model and the residual include the significant subhaloes. The gain is mapped without "
        "them, so a subhalo also lights up the other images of what lies behind it. The least "
        "detectable mass is the one that would reach the threshold on average."
    ),
    "potential": (
        "The model and the residual include the correction. A mass with an error is that of a "
        "subhalo fitted at the peak, within its best aperture. Any other is a lower limit."
    ),
}


def make_scan_page(run: Run, png: bytes, call: str) -> str:
    """Return the page as HTML. `png` is the figure of the maps, and `call` would repeat the run."""
    result = run.result
    significant = [candidate for candidate in result["candidates"] if candidate["significant"]]
    text = (
        f"Significant candidates: {len(significant) or 'none'}. "
        f"The threshold is a gain of {result['threshold']:.1f} in log evidence."
    )
    parts = [
        *verdict(result, text, good=True),
        picture("summary", png, "The maps of the scan"),
        note(_NOTES[result["mode"]]),
        _candidates_table(result["candidates"]),
        lens_table(run),
    ]
    return page(run.name, result, parts, call)


def _candidates_table(candidates: Sequence[Mapping[str, Any]]) -> str:
    """Return the section that lists the candidates, numbered as in the figure."""
    rows = []
    for number, candidate in enumerate(candidates, 1):
        errors = candidate["errors"]
        values = [with_error(candidate[key], errors.get(key)) for key in ("dra", "ddec", "mass")]
        status = "significant" if candidate["significant"] else "not significant"
        if candidate.get("refined") is False:  # a peak of the convergence has no such key
            status += "; not refined"
        aperture = ""
        if "aperture_mass" in candidate:
            mass = with_error(candidate["aperture_mass"], errors["aperture_mass"])
            aperture = f"{mass} within {candidate['aperture_pc']:.3g} pc"
        chance = f"{candidate['false_alarm']:.1g}" if "false_alarm" in candidate else ""
        gain = f"{candidate['delta_logevidence']:.1f}"
        rows.append([number, *values, aperture, gain, chance, status])
    head = ["", "east (arcsec)", "north (arcsec)", "mass (M☉)", "aperture mass (M☉)"]
    head += ["Δ log evidence", "false alarm", ""]
    return f'<div id="candidates"><h2>Candidates</h2>{table(rows, head)}</div>'
