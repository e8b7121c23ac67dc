"""Derivatives in the keys of a lens, by central differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.keys import range_of, require_key, split
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.profiles.powerlaw import einstein_radius

RAY_STEP = 1e-6  # in large changes of a key; small, as rays are smooth and exact to 1e-12


def checked_keys(keys: str | Sequence[str] | None, lens: Lens) -> list[str]:
    """Return a user's list of keys. With none, they are all that the lens uses but its cores."""
    if keys is None:
        return [key for key in lens.keys_in_use if split(key)[1] not in ("kappa0", "rcore")]
    if isinstance(keys, str):
        keys = [keys]
    if not isinstance(keys, list | tuple):
        raise InputError(f"keys is {keys!r}; give a list of lens keys, such as ['thetaE', 'q'].")
    for key in keys:
        require_key(key, lens.keys, "gradient")
    return list(keys)


def derivative(function: Callable[[Lens], float], lens: Lens, key: str, step: float) -> float:
    """Return the derivative of a function of the lens, for each documented unit of one key.

    The `step` counts in large changes of that key. All other keys are held, except that thetaE and
    kappa0 follow each other, and kappa0 follows the slope and q.
    """
    parameter = range_of(key)
    value = lens.get(key)
    large_change = parameter.period or parameter.large_change
    if parameter.logarithmic or split(key)[1] == "kappa0":
        large_change = abs(value)
    elif parameter.unit == "arcsec":
        large_change = lens.thetaE
    high = value + step * large_change
    low = value - step * large_change
    if split(key)[1] == "rcore":  # The only key whose formula does not go on past its limit.
        low = max(low, 0.0)
    return (function(_with(lens, key, high)) - function(_with(lens, key, low))) / (high - low)


def _with(lens: Lens, key: str, value: float) -> Lens:
    prefix, name = split(key)
    if name == "kappa0":
        radius = einstein_radius(value, lens.get(f"{prefix}slope"), lens.get(f"{prefix}q"))
        return lens.changed({f"{prefix}thetaE": radius})
    return lens.changed({key: value})
