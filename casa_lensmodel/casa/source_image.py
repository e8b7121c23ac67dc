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
    values = np.nan_to_num(image.pixels, posinf=0.0, neginf=0.0)
    if unit not in factors or not values.sum() > 0:
        raise InputError(
            f"{path} has a total of {values.sum():g} in the unit {image.unit!r}; give a positive "
            "image in Jy/pixel, in Jy/arcsec2, or in Jy/beam with a beam."
        )
    if not unit:
        notices.append(
            Notice("source_unit", f"{path} has no unit, and is taken to be in Jy/pixel.")
        )
    return Pixels(values * factors[unit], image.axes, corner), notices
