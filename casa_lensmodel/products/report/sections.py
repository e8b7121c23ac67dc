"""The sections of the page that only some runs have."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casa_lensmodel.products.report.html import note, picture, scaled_with_error, table, with_error
from casa_lensmodel.products.report.source_tables import components_table, images_table

Result = Mapping[str, Any]

# The key in the result, the key within that, a label, and the factor that gives its unit.
_LINE_ROWS = (
    ("line", "flux", "unlensed flux (Jy km/s)", 1.0),
    ("line", "lensed_flux", "lensed flux (Jy km/s)", 1.0),
    ("line", "magnification", "magnification", 1.0),
    ("line", "centre", "centre (km/s)", 1.0),
    ("line", "fwhm", "FWHM (km/s)", 1.0),
    ("line", "luminosity", "line luminosity (10⁹ K km/s pc²)", 1e-9),
    ("continuum", "source_flux", "unlensed continuum (mJy)", 1e3),
    ("continuum", "magnification", "its magnification", 1.0),
)


def _unlensed(result: Result) -> str:
    """Return the table of the components that are not lensed."""
    rows = []
    for component in result["unlensed"]:
        errors = component["errors"]
        flux = with_error(1e3 * component["flux"], 1e3 * errors["flux"])
        east = with_error(component["dra"], errors["dra"])
        north = with_error(component["ddec"], errors["ddec"])
        shape = ["a point", "", ""]
        if component["fwhm"]:
            shape = [with_error(component[key], errors[key]) for key in ("fwhm", "q", "pa")]
        rows.append([flux, east, north, *shape])
    return table(rows, ["mJy", "east (arcsec)", "north (arcsec)", "fwhm (arcsec)", "q", "pa (°)"])


def _all_sets(result: Result) -> list[Result]:
    """Return the entries of the sets of every band."""
    return [entry for band in result.get("bands", [result]) for entry in band.get("sets", [])]


def _sets(result: Result) -> str:
    """Return the table of the flux scale and the offset of each set."""
    rows = []
    for entry in _all_sets(result):
        values = [with_error(entry[key], error) for key, error in entry["errors"].items()]
        rows.append([Path(entry["vis"]).name, *values])
    return table(rows, ["", "flux scale", "offset east (arcsec)", "offset north (arcsec)"])


def _bands(result: Result) -> str:
    """Return the table of the bands, each of which has its own source."""
    rows = [
        [
            number,
            f"{band['frequency'] / 1e9:.5g}",
            f"{1e3 * band['lensed_flux']:.4g}",
            with_error(band["magnification"], band.get("errors", {}).get("magnification")),
            _size_mas(band),
            f"{band['chi2'] / band['ndata']:.4f}",
        ]
        for number, band in enumerate(result["bands"], 1)
    ]
    text = "The pictures here are of band 1. The page of band 2 ends in .band2.html, and so on."
    headings = ["", "GHz", "lensed mJy", "magnification", "half-light radius (mas)", "χ² per datum"]
    return table(rows, headings) + note(text)


def _size_mas(band: Result) -> str:
    radius = band.get("source", {}).get("half_light_radius")
    if radius is None:
        return ""
    return scaled_with_error(radius, band.get("errors", {}).get("source.half_light_radius"), 1e3)


def _selfcal(result: Result) -> str:
    """Return the table of each set's gains, and a note on what they did for the fit."""
    rows = []
    for entry in result["sets"]:
        gains = entry["gains"]
        if gains:
            name = Path(entry["vis"]).name
            phase = f"{gains['phase_rms']:.1f}°"
            amplitude = f"{gains['amplitude_rms']:.1%}"
            rows.append([name, gains["solutions"], gains["weak"], phase, amplitude])
    band = result["bands"][0] if "bands" in result else result
    selfcal = result["selfcal"]
    before = selfcal["chi2_before"] / band["ndata"]
    after = band["chi2"] / band["ndata"]
    text = (
        f"The gains take χ² per datum from {before:.4f} to {after:.4f}, and add "
        f"{selfcal['delta_logevidence']:.0f} to the log evidence. Weak solutions, below 3σ, are "
        "held near 1."
    )
    return table(rows, ["", "solutions", "weak", "rms phase", "rms amplitude"]) + note(text)


def _polarisation(result: Result) -> str:
    """Return the table of the degrees and the angles of polarisation."""
    rows = [
        [
            name,
            scaled_with_error(values["fraction"], values["fraction_error"], 100),
            with_error(values["angle"], values["angle_error"]),
            scaled_with_error(values["circular"], values["circular_error"], 100),
        ]
        for name, values in result["polarisation"].items()
    ]
    return table(rows, ["", "linear (%)", "angle (°)", "circular (%)"])


def _cube(result: Result) -> str:
    return note("The summary above is of all the channels together.")


def _line(result: Result) -> str:
    """Return the table of the line's numbers, and those of any continuum."""
    rows = []
    for name, key, label, scale in _LINE_ROWS:
        if key in result.get(name, {}):
            error = result[name]["errors"][key]
            rows.append([label, scaled_with_error(result[name][key], error, scale)])
    if "disc_logodds" in result:
        rows.append(["log odds for a disc, against a free cube", f"{result['disc_logodds']:.1f}"])
    return table(rows)


def _moments(result: Result) -> str:
    return note(
        "These are the dirty images of the line alone. Velocities and dispersions count the pixels "
        "where the model is above 3σ, and their residuals are the data's less the model's."
    )


def _channels(result: Result) -> str:
    return note("The images are the data. The contours are the model, at 3σ, 6σ, 12σ and so on.")


@dataclass(frozen=True)
class _Section:
    """A section that is shown if the result, or its `source`, has something under `key`."""

    key: str
    heading: str
    body: Callable[[Result], str]
    figure: str | None = None  # the name of a figure that goes above the body


_SECTIONS = (
    _Section("components", "The source's components", components_table),
    _Section("images", "The point images", images_table),
    _Section("spectrum", "The cube", _cube, figure="cube"),
    _Section("line", "The line", _line, figure="kinematics"),
    _Section("line", "Its moments", _moments, figure="moments"),
    _Section("line", "Its channels", _channels, figure="channels"),
    _Section("polarisation", "Polarisation", _polarisation, figure="polarisation"),
    _Section("unlensed", "Light that is not lensed", _unlensed),
    _Section("bands", "The bands", _bands),
    _Section("sets", "The sets", _sets),
    _Section("selfcal", "Self-calibration", _selfcal, figure="gains"),
)


def _has_scales_or_offsets(result: Result) -> bool:
    """Say whether the run has several sets, or a lone one with an offset from the lens."""
    first, *others = _all_sets(result)
    return bool(others or first["dra"] or first["ddec"])


def further_sections(result: Result, pictures: Mapping[str, bytes]) -> list[str]:
    """Return the sections that this result has. `pictures` are PNG files, by their names."""
    parts = []
    for section in _SECTIONS:
        if not (result.get(section.key) or result["source"].get(section.key)):
            continue
        if section.key == "sets" and not _has_scales_or_offsets(result):
            continue
        content = section.body(result)
        if section.figure:
            content = picture(section.figure, pictures[section.figure], section.heading) + content
        name = section.figure if section.key == "line" else section.key
        parts.append(f'<div id="{name}-section"><h2>{section.heading}</h2>{content}</div>')
    return parts
