"""The page of a scan."""

from __future__ import annotations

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
        "The model and the residual include the correction. Its prior smooths it, and the smooth "
        "lens has taken up a part, so a mass here is only a guide: measure it with mode='subhalo'."
    ),
}


def make_scan_page(run: Run, png: bytes, call: str) -> str:
    result, rows = run.result, []
    for number, each in enumerate(result["candidates"], 1):
        values = [with_error(each[key], each["errors"].get(key)) for key in ("dra", "ddec", "mass")]
        how = "significant" if each["significant"] else "not significant"
        how += "; not refined" * (each.get("refined") is False)
        rows.append([number, *values, f"{each['delta_logevidence']:.1f}", how])
    count = sum(each["significant"] for each in result["candidates"])
    text = f"Significant candidates: {count or 'none'}. "
    text += f"The threshold is a gain of {result['threshold']:.1f} in log evidence."
    head = ["", "east (arcsec)", "north (arcsec)", "mass (M☉)", "Δ log evidence", ""]
    parts = [
        *verdict(result, text, good=True), picture("summary", png, "The maps of the scan"),
        note(_NOTES[result["mode"]]),
        f'<div id="candidates"><h2>Candidates</h2>{table(rows, head)}</div>', lens_table(run),
    ]  # fmt: skip
    return page(run.name, result, parts, call)
