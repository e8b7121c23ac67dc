"""The numbers of a result as the columns of a table, with their units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import require_known
from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.keys import range_of
from casa_lensmodel.models.source.parametric.keys import PROFILES

BAYES_FACTOR = "log_bayes_factor"
_UNITS = {
    "lensed_flux": "Jy",
    "source_flux": "Jy",
    "einstein_mass": "solMass",
    "einstein_radius_pc": "pc",
    "source_pc_per_arcsec": "pc / arcsec",
    "source.dra": "arcsec",
    "source.ddec": "arcsec",
    "source.half_light_radius": "arcsec",
    "source.half_light_radius_pc": "pc",
    "source.resolution": "arcsec",
    "source.brightness_temperature": "K",
    "line.flux": "Jy km/s",
    "line.lensed_flux": "Jy km/s",
    "line.centre": "km/s",
    "line.fwhm": "km/s",
    "line.luminosity": "K km/s pc2",
    "continuum.lensed_flux": "Jy",
    "continuum.source_flux": "Jy",
    "frequency": "Hz",
    "reffreq": "Hz",
}
_DISC_UNITS = {"vmax_sini": "km/s", "dynamical_mass": "solMass"}
_IMAGE_UNITS = {"dra": "arcsec", "ddec": "arcsec", "flux": "Jy", "delay_days": "d"}
_NOT_MEASUREMENTS = ("format",)
# Those of these that any row has are shown unless the user names others.
_USUAL = (
    *("thetaE", "slope", "q", "pa", "shear", "shear_pa", "einstein_mass"),
    *("magnification", "source_flux", "source.half_light_radius", "source.half_light_radius_pc"),
    *("line.flux", "line.fwhm", "source.0.vmax", "source.0.dispersion", BAYES_FACTOR),
)


@dataclass(frozen=True)
class Measurement:
    """A number, with its error of one sigma if it has one."""

    value: float | None
    error: float | None = None
    unit: str = ""  # as astropy reads it


@dataclass(frozen=True)
class Row:
    """One run. Its `status` is "converged", "doubtful", "failed", or "held" for a given lens."""

    name: str
    status: str
    result: Mapping[str, Any] | None = None  # None if it failed
    message: str = ""
    numbers: dict[str, Measurement] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, result: Mapping[str, Any]) -> Row:
        """Return the row of a result of `lensinvert` or `lensfit`."""
        status = "held"
        if "converged" in result:
            status = "converged" if result["converged"] else "doubtful"
        message = " ".join(warning["message"] for warning in result["warnings"])
        return cls(name, status, result, message, _numbers(result))


def _numbers(result: Mapping[str, Any]) -> dict[str, Measurement]:
    """Return every number of a result, by the key that its error has."""
    result = to_builtin(result, finite=True)
    errors = result.get("errors") or {}
    numbers = {
        key: Measurement(value, errors.get(key), range_of(key).unit.replace("Msun", "solMass"))
        for key, value in read_lens(result)[0].flat().items()
    }

    def add(prefix: str, values: Mapping[str, Any], units: Mapping[str, str]) -> None:
        own_errors = values.get("errors") or {}
        for name, value in values.items():
            key = prefix + name
            if type(value) in (int, float) and key not in _NOT_MEASUREMENTS:
                error = errors.get(key, own_errors.get(name))
                numbers[key] = Measurement(value, error, units.get(name, _UNITS.get(key, "")))

    add("", result, {})
    for group in ("source", "line", "continuum"):
        add(f"{group}.", result.get(group, {}), {})
    for number, component in enumerate(result.get("source", {}).get("components", [])):
        keys = PROFILES[component["profile"]]
        units = {name: key.unit.replace(".", " ") for name, key in keys.items()}
        add(f"source.{number}.", component, units | _DISC_UNITS)
    for number, image in enumerate(result.get("images", [])):
        add(f"images.{number}.", image, _IMAGE_UNITS)
    for number, entry in enumerate(result.get("sets", [])):
        add(f"sets.{number}.", entry, {"dra": "arcsec", "ddec": "arcsec"})
    return numbers


def chosen_columns(rows: Sequence[Row], asked_for: Sequence[str]) -> list[str]:
    """Return the keys of a table's numbers, and refuse one that no row has."""
    known = dict.fromkeys(key for row in rows for key in row.numbers)
    if not asked_for:
        return [key for key in _USUAL if key in known]
    keys = [key for key in dict.fromkeys(asked_for) if key not in ("name", "status")]
    require_known("column:", keys, [*known, BAYES_FACTOR])
    return keys


def records(rows: Sequence[Row], keys: Sequence[str]) -> list[dict[str, Any]]:
    """Return each row as a dict, with None for what it lacks. A key that has errors gets two."""
    table: list[dict[str, Any]] = [{"name": row.name, "status": row.status} for row in rows]
    for key in keys:
        column = [row.numbers.get(key, Measurement(None)) for row in rows]
        has_errors = any(number.error is not None for number in column)
        for record, number in zip(table, column, strict=True):
            record[key] = number.value
            if has_errors:
                record[f"{key}_error"] = number.error
    return table
