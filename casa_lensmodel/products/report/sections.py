"""The sections of the page that only some runs have."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casa_lensmodel.products.report.html import note, picture, table, with_error

Result = Mapping[str, Any]


def _unlensed(result: Result) -> str:
    rows = [
        [
            with_error(1e3 * each["flux"], 1e3 * each["errors"]["flux"]),
            *(with_error(each[key], each["errors"][key]) for key in ("dra", "ddec")),
            f"{each['fwhm']:.3g}″ × {each['fwhm'] * each['q']:.3g}″ at {each['pa']:.0f}°"
            if each["fwhm"] else "a point",
        ]
        for each in result["unlensed"]
    ]  # fmt: skip
    return table(rows, ["mJy", "east (arcsec)", "north (arcsec)", "shape"])


def _sets(result: Result) -> str:
    rows = [
        [
            Path(each["vis"]).name,
            *(with_error(each[key], error) for key, error in each["errors"].items()),
        ]
        for each in result["sets"]
    ]
    return table(rows, ["", "flux scale", "offset east (arcsec)", "offset north (arcsec)"])


def _bands(result: Result) -> str:
    rows = [
        [number, f"{each['frequency'] / 1e9:.5g}", f"{1e3 * each['lensed_flux']:.4g}",
         with_error(each["magnification"], each.get("errors", {}).get("magnification")),
         f"{each['chi2'] / each['ndata']:.4f}"]
        for number, each in enumerate(result["bands"], 1)
    ]  # fmt: skip
    text = "The pictures here are of band 1; each other band has a page of its own."
    return table(rows, ["", "GHz", "lensed mJy", "magnification", "χ² per datum"]) + note(text)


def _selfcal(result: Result) -> str:
    rows = [
        [Path(each["vis"]).name, gains["solutions"], gains["weak"], f"{gains['phase_rms']:.1f}°",
         f"{gains['amplitude_rms']:.1%}"]
        for each in result["sets"] if (gains := each["gains"])
    ]  # fmt: skip
    own, bought = result.get("bands", [result])[0], result["selfcal"]
    text = (
        f"The gains take χ² per datum from {bought['chi2_before'] / own['ndata']:.4f} to "
        f"{own['chi2'] / own['ndata']:.4f}, and add {bought['delta_logevidence']:.0f} to the log "
        "evidence. Weak solutions, below 3σ, are held near 1."
    )
    return table(rows, ["", "solutions", "weak", "rms phase", "rms amplitude"]) + note(text)


def _polarisation(result: Result) -> str:
    def cell(own: Result, key: str, scale: float) -> str:
        return with_error(own[key] and scale * own[key], scale * (own[f"{key}_error"] or 0))

    rows = [
        [name, cell(own, "fraction", 100), cell(own, "angle", 1), cell(own, "circular", 100)]
        for name, own in result["polarisation"].items()
    ]
    return table(rows, ["", "linear (%)", "angle (°)", "circular (%)"])


def _cube(result: Result) -> str:
    return note("The summary above is of all the channels together.")


# By the result's key: the heading, the figure and the rest.
_SECTIONS = {
    "spectrum": ("The cube", "cube", _cube),
    "polarisation": ("Polarisation", "polarisation", _polarisation),
    "unlensed": ("Light that is not lensed", "", _unlensed),
    "bands": ("The bands", "", _bands),
    "sets": ("The sets", "", _sets),
    "selfcal": ("Self-calibration", "gains", _selfcal),
}


def further_sections(result: Result, pictures: Mapping[str, bytes]) -> list[str]:
    return [
        f'<div id="{key}-section"><h2>{title}</h2>'
        f"{picture(figure, pictures[figure], title) if figure else ''}{rest(result)}</div>"
        for key, (title, figure, rest) in _SECTIONS.items()
        if result.get(key) and (key != "sets" or len(result["sets"]) > 1)
    ]
