"""An image as the source of a mock."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..errors import InputError, Notice
from ..lens.model import Lens
from ..sky import Direction
from ..source.components import Pixels
from .directions import separation
from .images import SkyImage

_NEAR = 3.0  # Einstein radii beyond the image's edge


def read_source(path: Path, origin: Direction, lens: Lens) -> tuple[Pixels, list[Notice]]:
    """Where its coordinates put it, if that is near the lens; otherwise centred behind the lens."""
    image, notices = SkyImage.read(path, origin), []
    shape, behind = np.array(image.pixels.shape), np.array([lens.dra, lens.ddec])
    own = SkyImage.read(path, image.centre)
    reach = np.linalg.norm(shape @ np.abs(own.axes)) / 2 + _NEAR * lens.thetaE
    corner = image.corner
    if separation(image.centre, origin.shifted(*behind)) > reach:
        image, corner = own, own.corner + behind
        message = f"{path} lies far from the lens, so its central pixel is put behind the lens."
        notices.append(Notice("source_moved", message))
    area, unit = abs(np.linalg.det(image.axes)), image.unit.lower().replace(" ", "")
    factors = {"jy/pixel": 1.0, "jy/pix": 1.0, "": 1.0, "jy/arcsec2": area, "jy/arcsec^2": area}
    if image.beam:
        factors["jy/beam"] = area * 4 * math.log(2) / (math.pi * image.beam.width**2)
    for prefix, scale in (("m", 1e-3), ("u", 1e-6)):
        if image.unit.startswith(prefix) and unit[1:] in factors:
            factors[unit] = scale * factors[unit[1:]]
    values = np.nan_to_num(image.pixels, posinf=0.0, neginf=0.0)
    if unit not in factors:
        raise InputError(
            f"{path} is in {image.unit!r}; give it in Jy/pixel, Jy/arcsec2, or Jy/beam with a beam."
        )
    if not values.sum() > 0:
        raise InputError(
            f"the pixels of {path} add up to {values.sum():g}; give a positive source."
        )
    if not unit:
        notices.append(
            Notice("source_unit", f"{path} has no unit, and is taken to be in Jy/pixel.")
        )
    return Pixels(values * factors[unit], image.axes, corner), notices
