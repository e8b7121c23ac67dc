"""What the page says of the source: its place and size, its components, and a point's images."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from casa_lensmodel.models.source.parametric.keys import PROFILES
from casa_lensmodel.products.report.html import note, scaled_with_error, table

Result = Mapping[str, Any]

# What a disc adds to its keys, with the factor that gives its unit.
_DERIVED = (
    ("vmax_sini", 1.0, "km/s"),
    ("v_over_sigma", 1.0, ""),
    ("dynamical_mass", 1e-10, "× 10¹⁰ M☉"),
)


def is_mesh(result: Result) -> bool:
    """Say whether the source is the mesh, which `strength` and `logdet` describe."""
    # A run of release 0.1.0 has no `source`, and is always of the mesh.
    return bool(result.get("source", {}).get("model", "mesh") == "mesh")


def source_rows(result: Result) -> list[tuple[str, str]]:
    """Return the label and the text of each number that describes the source as a whole."""
    source = result["source"]
    errors = result.get("errors") or {}

    def text(key: str, scale: float = 1.0) -> str:
        return scaled_with_error(source[key], errors.get(f"source.{key}"), scale)

    rows = [
        ("source model", _model(result)),
        ("centroid, east", f"{text('dra')} arcsec"),
        ("centroid, north", f"{text('ddec')} arcsec"),
    ]
    if source["half_light_radius"] == 0:
        rows.append(("half-light radius", "none, as the source is a point"))
    else:
        radius = f"{text('half_light_radius', 1e3)} mas"
        if "half_light_radius_pc" in source:
            radius += f", or {text('half_light_radius_pc')} pc"
        rows.append(("half-light radius", radius))
    if "brightness_temperature" in source:
        frame = "in the rest frame" if "half_light_radius_pc" in source else "as observed"
        rows.append(("brightness temperature", f"{text('brightness_temperature')} K, {frame}"))
    if source["resolution"]:
        rows.append(("resolution at the centroid", f"{1e3 * source['resolution']:.3g} mas"))
    return rows


def _model(result: Result) -> str:
    if is_mesh(result):
        return (
            f"mesh, with {result['nsource']:,} vertices at a strength of {result['strength']:.3g}"
        )
    return f"{result['source']['model']}, with {result['nsource']:,} parameters"


def _cell(row: Result, key: str, scale: float = 1.0) -> str:
    """Return a key of a component or of an image, with its error."""
    return scaled_with_error(row[key], row["errors"].get(key), scale)


def components_table(result: Result) -> str:
    """Return the table of the source's components, numbered as in `fixed` and `priors`."""
    rows = []
    for number, component in enumerate(result["source"]["components"]):
        further = [
            f"{key} {_cell(component, key)} {description.unit}".rstrip()
            for key, description in PROFILES[component["profile"]].items()
            if key not in ("flux", "dra", "ddec")
        ]
        further += [
            f"{key} {_cell(component, key, scale)} {unit}".rstrip()
            for key, scale, unit in _DERIVED
            if key in component
        ]
        place = [_cell(component, "dra"), _cell(component, "ddec")]
        flux = _cell(component, "flux", 1e3)
        if component["profile"] == "disc":
            flux += " × km/s"
        rows.append([number, component["profile"], flux, *place, "; ".join(further)])
    head = ["", "profile", "mJy", "east (arcsec)", "north (arcsec)", "further keys"]
    text = (
        "Fluxes are unlensed, and positions are in the source plane. A value with no error was "
        "held. Pixellated light is not listed."
    )
    return table(rows, head) + note(text)


def images_table(result: Result) -> str:
    """Return the table of the images of the source's points."""
    images = result["images"]
    head = ["component", "east (arcsec)", "north (arcsec)", "mJy", "magnification", "anomaly"]
    has_delays = "delay_days" in images[0]
    if has_delays:
        head.append("delay (days)")
    rows = []
    for image in images:
        row = [
            image["component"],
            _cell(image, "dra"),
            _cell(image, "ddec"),
            _cell(image, "flux", 1e3),
            _cell(image, "magnification"),
            _cell(image, "anomaly"),
        ]
        if has_delays:
            row.append(_cell(image, "delay_days"))
        rows.append(row)
    text = (
        "The images are in order of arrival. A negative magnification means a mirrored image. The "
        "anomaly is an image's flux over that which the lens predicts."
    )
    return table(rows, head) + note(text)
