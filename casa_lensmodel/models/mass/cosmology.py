"""A cosmology as users give it: the name of one of astropy's, or a dict of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from casa_lensmodel.base.astropy_objects import COSMOLOGY_CLASSES
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, choose, unknown
from casa_lensmodel.base.units import to_number

DEFAULT_COSMOLOGY = "Planck18"
Cosmology = str | dict[str, Any]

_UNITS = {
    "H0": "km / (Mpc s)",
    "Om0": "",
    "Ode0": "",
    "Ob0": "",
    "w0": "",
    "wa": "",
    "Tcmb0": "K",
    "Neff": "",
    "m_nu": "eV",
}
# Wide enough for any universe in use, but not for h in place of H0, or a percentage as Om0.
_RANGES = {"H0": (10.0, 500.0), "Om0": (0.0, 3.0), "Ode0": (-3.0, 3.0)}


def parse_cosmology(cosmology: Any) -> Cosmology:
    """Return the checked name or parameters, in the form that results and files record."""
    cosmology = to_builtin(cosmology)
    if cosmology == DEFAULT_COSMOLOGY:
        return cosmology
    if isinstance(cosmology, str):
        from astropy.cosmology import realizations

        return choose("cosmology", cosmology, realizations.available)
    if not isinstance(cosmology, Mapping):
        raise InputError(
            f"cosmology is {cosmology!r}; give a name such as 'Planck18', a dict such as "
            "{'H0': 70, 'Om0': 0.3}, or one of astropy's cosmologies."
        )
    parameters = _checked_parameters(cosmology)
    try:
        to_astropy(parameters)
    except (ValueError, TypeError) as error:
        raise InputError(f"cosmology is {cosmology!r}, which astropy refuses: {error}") from None
    return parameters


def _checked_parameters(cosmology: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters in astropy's spelling and in the `_UNITS`, or refuse them."""
    spellings = {key.lower(): key for key in _UNITS}
    parameters: dict[str, Any] = {}
    for spelling, value in cosmology.items():
        key = spellings.get(str(spelling).strip().lower())
        if key is None:
            raise unknown("key of cosmology:", spelling, _UNITS)
        if key in parameters:
            raise InputError(f"cosmology has {key} twice; remove one.")
        name = f"the cosmology's {key}"
        if key == "m_nu" and isinstance(value, list):
            parameters[key] = [to_number(mass, name, _UNITS[key]) for mass in value]
        else:
            parameters[key] = to_number(value, name, _UNITS[key])
    if not {"H0", "Om0"} <= parameters.keys():
        raise InputError(f"cosmology is {cosmology!r}; give at least H0 (km/s/Mpc) and Om0.")
    for key, (low, high) in _RANGES.items():
        if key in parameters and not low <= parameters[key] <= high:
            raise InputError(
                f"the cosmology's {key} is {parameters[key]:g}; give one from {low:g} to {high:g}."
            )
    if {"Neff", "m_nu"} & parameters.keys() and not parameters.get("Tcmb0"):
        raise InputError("the cosmology's neutrinos have no effect without Tcmb0; give that too.")
    if "wa" in parameters:
        parameters.setdefault("w0", -1.0)
    return {key: parameters[key] for key in _UNITS if key in parameters}


def to_astropy(cosmology: Cosmology) -> Any:
    """Return the cosmology as astropy's object. Without Ode0 the universe is flat."""
    import astropy.cosmology

    if isinstance(cosmology, str):
        return getattr(astropy.cosmology.realizations, cosmology)
    dark_energy = tuple(key for key in ("w0", "wa") if key in cosmology)
    may_be_curved = "Ode0" in cosmology
    class_name = COSMOLOGY_CLASSES[may_be_curved, dark_energy]
    return getattr(astropy.cosmology, class_name)(**cosmology)
