"""lenstronomy's `lens_model_list` and `kwargs_lens`. Its y axis is north; `x_axis` names its x."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from typing import Any

from ...errors import InputError, Notice
from ...units import to_number
from ..model import Lens

_POWER_LAWS = ("EPL", "EPL_NUMBA", "PEMD", "SIE", "SIS")
_SHEARS = ("SHEAR", "SHEAR_GAMMA_PSI")
_EASTWARD = {"east": 1.0, "west": -1.0}


def to_lenstronomy(lens: Lens) -> dict[str, Any]:
    # A position angle runs from north to east, and lenstronomy's from x to y.
    shape, shear = -lens.ellipticity.conjugate(), -lens.complex_shear.conjugate()
    mass = {"theta_E": lens.thetaE, "gamma": lens.slope, "e1": shape.real, "e2": shape.imag}
    keywords = [
        mass | {"center_x": lens.dra, "center_y": lens.ddec},
        {"gamma1": shear.real, "gamma2": shear.imag, "ra_0": lens.dra, "dec_0": lens.ddec},
    ]
    model = {"lens_model_list": ["EPL", "SHEAR"], "kwargs_lens": keywords, "x_axis": "east"}
    return model | ({"origin": lens.origin} if lens.origin else {})


def from_lenstronomy(model: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Our lens keys."""
    names, keywords = model.get("lens_model_list", ()), model["kwargs_lens"]
    listed = isinstance(names, list | tuple) and isinstance(keywords, list | tuple)
    if not (
        listed and len(names) == len(keywords) and all(isinstance(k, Mapping) for k in keywords)
    ):
        raise InputError("give lens_model_list beside kwargs_lens, with one dict for each name.")
    masses, shears = (
        [k for k, name in enumerate(names) if name in group] for group in (_POWER_LAWS, _SHEARS)
    )
    if len(masses) != 1 or len(shears) > 1 or len(names) > 1 + len(shears):
        raise InputError(
            f"lens_model_list is {list(names)}; give one of {', '.join(_POWER_LAWS)}, and at most "
            f"one of {', '.join(_SHEARS)}."
        )
    if model.get("x_axis", "east") not in list(_EASTWARD):
        raise InputError(f"x_axis is {model['x_axis']!r}; give 'east' or 'west'.")
    eastward = _EASTWARD[model.get("x_axis", "east")]

    def number(k: int, key: str, default: float | None = None) -> float:
        return to_number(keywords[k].get(key, default), f"{key} of {names[k]}")

    def angle(twice: complex) -> float:
        return eastward * (90 - math.degrees(cmath.phase(twice)) / 2) % 180 if twice else 0.0

    k = masses[0]
    shape = 0j if names[k] == "SIS" else complex(number(k, "e1"), number(k, "e2"))
    x, y = number(k, "center_x", 0.0), number(k, "center_y", 0.0)
    values: dict[str, Any] = {
        "thetaE": number(k, "theta_E"), "q": (1 - abs(shape)) / (1 + abs(shape)),
        "slope": 2.0 if names[k] in ("SIE", "SIS") else number(k, "gamma"), "dra": eastward * x,
        "ddec": y, "pa": angle(shape), "rcore": 0.0, "origin": model.get("origin", ""),
    }  # fmt: skip
    notices = []
    for k in shears:
        if names[k] == "SHEAR":
            shear = complex(number(k, "gamma1"), number(k, "gamma2"))
        else:
            shear = cmath.rect(number(k, "gamma_ext"), 2 * number(k, "psi_ext"))
        values |= {"shear": abs(shear), "shear_pa": angle(shear)}
        if shift := abs(shear) * math.hypot(
            number(k, "ra_0", 0.0) - x, number(k, "dec_0", 0.0) - y
        ):
            notices.append(shear_centre(shift))
    if "x_axis" not in model:
        message = (
            "lenstronomy's x axis is taken to point east. If it points west the lens is mirrored; "
            "say which with 'x_axis': 'east' or 'west' beside kwargs_lens."
        )
        notices.append(Notice("axis_assumed", message))
    return values, notices


def shear_centre(shift: float) -> Notice:
    message = (
        "The other program centres the shear elsewhere than on the lens. The images are the same, "
        f"but its source plane is shifted from ours by {shift:.2g} arcsec."
    )
    return Notice("shear_centre", message)
