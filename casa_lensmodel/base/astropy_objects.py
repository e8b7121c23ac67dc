"""astropy's quantities, directions and cosmologies, as text and numbers that a file can hold."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError

# The classes that a dict of parameters can name, by whether it has Ode0, and by its keys for w.
COSMOLOGY_CLASSES = {
    (False, ()): "FlatLambdaCDM",
    (True, ()): "LambdaCDM",
    (False, ("w0",)): "FlatwCDM",
    (True, ("w0",)): "wCDM",
    (False, ("w0", "wa")): "Flatw0waCDM",
    (True, ("w0", "wa")): "w0waCDM",
}


def from_astropy(value: Any) -> Any:
    """Return an object of astropy's as our parameters spell it, and anything else unchanged."""
    if isinstance(value, np.ndarray) and getattr(value, "unit", None) is not None:
        return _quantity(value)
    if _is_instance(value, "coordinates", "SkyCoord"):
        return _direction(value)
    if _is_instance(value, "cosmology", "Cosmology"):
        return _cosmology(value)
    return value


def _is_instance(value: Any, package: str, name: str) -> bool:
    """Test without importing the package, which is slow: its objects exist only once it is."""
    module = sys.modules.get(f"astropy.{package}")
    return module is not None and isinstance(value, getattr(module, name, ()))


def _quantity(value: Any) -> Any:
    """Return text such as "1.5mas", or a number if there is no unit; for an array, lists."""
    from astropy import units

    if np.any(getattr(value, "mask", False)):
        raise InputError(f"the quantity {value} has masked values; give a number for each.")
    quantity = units.Quantity(value, subok=True)
    quantity = getattr(quantity, "physical", quantity)  # of a logarithm, such as 9 dex(Msun)
    if quantity.unit.is_equivalent(units.one):
        return np.asarray(quantity.to_value(units.one)).tolist()
    if quantity.ndim:
        return [_quantity(item) for item in quantity]
    unscaled = units.CompositeUnit(1, quantity.unit.bases, quantity.unit.powers)
    return f"{quantity.to_value(unscaled).item()!r}{unscaled.to_string().replace(' / ', '/')}"


def _direction(position: Any) -> str:
    """Return CASA's syntax. Frames but J2000 become ICRS, as CASA defines them differently."""
    if not position.isscalar:
        raise InputError(f"the SkyCoord holds {position.size} directions; give one.")
    if position.frame.name == "fk5" and position.equinox.jyear == 2000:
        frame = "J2000"
    else:
        frame, position = "ICRS", position.icrs
    angles = position.spherical
    return f"{frame} {float(angles.lon.deg)!r}deg {float(angles.lat.deg)!r}deg"


def _cosmology(universe: Any) -> str | dict[str, Any]:
    """Return the name of one of astropy's own cosmologies, or the parameters of any other."""
    from astropy.cosmology import realizations

    name = universe.name
    if name in realizations.available and universe.is_equivalent(getattr(realizations, name)):
        return name
    keys_of = {class_name: keys for keys, class_name in COSMOLOGY_CLASSES.items()}
    if type(universe).__name__ not in keys_of:
        raise InputError(
            f"the cosmology is a {type(universe).__name__}, which a lens file cannot record; give "
            f"one of {', '.join(keys_of)}."
        )
    is_curved, dark_energy = keys_of[type(universe).__name__]
    parameters = {"H0": universe.H0.to_value("km / (Mpc s)"), "Om0": universe.Om0}
    if is_curved:
        parameters["Ode0"] = universe.Ode0
    parameters |= {key: getattr(universe, key) for key in dark_energy}
    if universe.Tcmb0.value:
        parameters |= {"Tcmb0": universe.Tcmb0.to_value("K"), "Neff": universe.Neff}
        if universe.has_massive_nu:
            parameters["m_nu"] = universe.m_nu.to_value("eV")
    return {key: np.asarray(number, float).tolist() for key, number in parameters.items()}
