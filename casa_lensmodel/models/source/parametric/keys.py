"""The keys of the components of a source: their units, ranges and defaults, for each profile."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import positive, to_number


@dataclass(frozen=True)
class Key:
    """The unit of one number of a component, its default and the values that it may take."""

    unit: str = ""
    default: float | None = None  # None if a complete component must give it
    low: float = -math.inf
    high: float = math.inf
    is_positive: bool = False


DEFAULT_FLUXSCATTER = 0.2
_COMMON = {
    "dra": Key("arcsec", 0.0),  # in the source plane, from the lens's origin
    "ddec": Key("arcsec", 0.0),
    "flux": Key("Jy", is_positive=True),  # unlensed, and in total
}
_ELLIPSE = {
    "q": Key("", 1.0, 0.0, 1.0, is_positive=True),  # minor over major axis
    "pa": Key("deg", 0.0),  # of the major axis, east of north
}
PROFILES: dict[str, dict[str, Key]] = {
    "gaussian": {**_COMMON, "fwhm": Key("arcsec", is_positive=True), **_ELLIPSE},
    "sersic": {
        **_COMMON,
        "radius": Key("arcsec", is_positive=True),  # the half-light semi-major axis
        "n": Key("", 1.0, 0.2, 8.0),
        **_ELLIPSE,
    },
    "disc": {
        **_COMMON,
        "flux": Key("Jy.km/s", is_positive=True),
        "radius": Key("arcsec", is_positive=True),
        "n": Key("", 1.0, 0.2, 8.0),
        "pa": Key("deg", 0.0),  # of the receding side
        "inclination": Key("deg", None, 1.0, 89.0),
        "vmax": Key("km/s", is_positive=True),
        "turnover": Key("arcsec", is_positive=True),
        "dispersion": Key("km/s", is_positive=True),
        "systemic": Key("km/s", 0.0),
    },
    # `fluxscatter` is the rms of the log of an image's flux over that which the lens predicts.
    "point": {**_COMMON, "fluxscatter": Key("", DEFAULT_FLUXSCATTER, 0.0)},
}
DEFAULT_PROFILE = "gaussian"
# A fit reports these with a component, which may be given back as it is.
_IGNORED = ("errors", "vmax_sini", "v_over_sigma", "dynamical_mass")


def parse_component(item: object, name: str, *, complete: bool) -> dict[str, Any]:
    """Return a component's `profile` and its checked numbers, in arcsec, degrees and Jy.

    `item` is a user's dict, or the name of a profile, and `name` is what messages call it. If it
    must be `complete`, a missing key takes its default or is refused. If not, it is left out.
    """
    if isinstance(item, str):
        item = {"profile": item}
    if not isinstance(item, Mapping):
        raise InputError(f"{name} is {item!r}; give a dict with a 'profile' and its values.")
    profile = item.get("profile", DEFAULT_PROFILE)
    if not isinstance(profile, str) or profile not in PROFILES:
        raise unknown(f"profile of {name}:", profile, PROFILES)
    for key in item:
        if key != "profile" and key not in _IGNORED:
            _require_key(profile, key)
    component: dict[str, Any] = {"profile": profile}
    for key, description in PROFILES[profile].items():
        if key in item:
            component[key] = checked_value(profile, key, item[key], name)
        elif complete and description.default is not None:
            component[key] = description.default
        elif complete:
            raise InputError(f"{key!r} of {name} is missing; give it in {description.unit}.")
    return component


def checked_value(profile: str, key: str, value: object, where: str) -> float:
    """Return the value of a profile's key in its unit, and refuse one that is out of range.

    `where` names what holds the key, such as "source component 0".
    """
    _require_key(profile, key)
    description = PROFILES[profile][key]
    name = f"{key!r} of {where}"
    convert = positive if description.is_positive else to_number
    number = convert(value, name, description.unit)
    if key == "q" and number > 1:
        raise InputError(f"{name} is above 1; use 1/q, and turn pa by 90.")
    if description.low <= number <= description.high:
        return number
    if math.isinf(description.high):
        span = f"at least {description.low:g}"
    else:
        span = f"from {description.low:g} to {description.high:g}"
    raise InputError(f"{name} is {number:g}, out of range; it must be {span}.")


def _require_key(profile: str, key: object) -> None:
    """Refuse a key that the profile lacks, and name a profile that has it."""
    if key in PROFILES[profile]:
        return
    error = unknown("key of a source component:", key, PROFILES[profile])
    owners = [other for other, keys in PROFILES.items() if key in keys]
    if owners:
        raise InputError(f"{error} Its profile is {profile!r}; {key!r} belongs to {owners[0]!r}.")
    raise error
