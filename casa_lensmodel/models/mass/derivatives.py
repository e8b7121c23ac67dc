"""Derivatives in the keys of a lens, by central differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.images import sky_centres
from casa_lensmodel.models.mass.keys import range_of, require_key, split
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.profiles.powerlaw import einstein_radius

RAY_STEP = 1e-6  # in large changes of a key; small, as rays are smooth and exact to 1e-12
_CENTRE = 1e-3  # Einstein radii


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
        if key.endswith("redshift") and not lens.get(key):
            raise InputError(f"the lens has no {key!r}; give that member a redshift.")
    return list(keys)


def derivatives(
    function: Callable[[Lens], float], lens: Lens, keys: Sequence[str], step: float
) -> dict[str, float]:
    """Return the derivatives of a function of the lens, for each documented unit of those keys.

    The `step` counts in large changes of a key. A galaxy's thetaE is held while its slope or q
    changes, unless its kappa0 is among the `keys`. Then that is held.
    """

    def changed(key: str, value: float) -> Lens:
        prefix, name = split(key)
        kappa0 = value if name == "kappa0" else None
        moved = lens if name == "kappa0" else lens.changed({key: value})
        if name in ("slope", "q") and f"{prefix}kappa0" in keys:
            kappa0 = lens.get(f"{prefix}kappa0")
        if kappa0 is None:
            return moved
        radius = einstein_radius(kappa0, moved.get(f"{prefix}slope"), moved.get(f"{prefix}q"))
        return moved.changed({f"{prefix}thetaE": radius})

    result = {}
    for key in keys:
        high = lens.get(key) + step * _large_change(lens, key)
        low = lens.get(key) - step * _large_change(lens, key)
        if split(key)[1] == "rcore":  # The only key whose formula does not go on past its limit.
            low = max(low, 0.0)
        result[key] = (function(changed(key, high)) - function(changed(key, low))) / (high - low)
    return result


def is_on_a_galaxy(lens: Lens, points: np.ndarray, radius: float = 0.0) -> np.ndarray:
    """Return which `points` [n, 2] lie on a galaxy's centre, or within `radius` arcsec of it.

    The ray of such a point swings right round as the centre passes it, so its derivatives would
    outweigh those of the arcs.
    """
    centres = np.array([place for member, place in sky_centres(lens) if isinstance(member, Lens)])
    distances = np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1)
    return distances < max(radius, _CENTRE * lens.thetaE)


def _large_change(lens: Lens, key: str) -> float:
    parameter = range_of(key)
    if parameter.logarithmic or split(key)[1] == "kappa0":
        return abs(lens.get(key))
    if parameter.unit == "arcsec":
        return lens.thetaE
    return parameter.period or parameter.large_change
