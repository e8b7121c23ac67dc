"""An image as the source of a mock."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import ARCSEC, to_number
from casa_lensmodel.casa.images.settings import IMAGES
from casa_lensmodel.casa.images.sky_images import SkyImage
from casa_lensmodel.casa.ms.directions import separation
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import Pixels


def read_source(path: Path, origin: Direction, lens: Lens) -> tuple[Pixels, list[Notice]]:
    """Return an image as a source in Jy/pixel, and any warnings about it.

    The source lies where its coordinates put it, if that is near the lens. Otherwise it is centred
    behind the lens.
    """
    notices = []
    image = SkyImage.read(path, origin)
    centred = SkyImage.read(path, image.centre)  # with offsets that count from its own centre
    lens_centre = np.array([lens.dra, lens.ddec])
    half_diagonal = np.linalg.norm(np.array(image.pixels.shape) @ np.abs(centred.axes)) / 2
    reach = half_diagonal + IMAGES.near_einstein_radii * lens.thetaE
    corner = image.corner
    if separation(image.centre, origin.shifted(*lens_centre)) > reach:
        image = centred
        corner = centred.corner + lens_centre
        message = f"{path} lies far from the lens, so its central pixel is put behind the lens."
        notices.append(Notice("source_moved", message))
    values = np.nan_to_num(image.pixels, posinf=0.0, neginf=0.0) * _jansky_per_pixel(image, path)
    if not values.sum() > 0:
        raise InputError(
            f"the pixels of {path} add up to {values.sum():g}; give a positive source."
        )
    if not image.unit.strip():
        notices.append(
            Notice("source_unit", f"{path} has no unit, and is taken to be in Jy/pixel.")
        )
    return Pixels(values, image.axes, corner), notices


def _jansky_per_pixel(image: SkyImage, path: Path) -> float:
    """Return the flux of a pixel of value 1, in Jy."""
    area = abs(np.linalg.det(image.axes))
    # How many of each unit of solid angle there are in a pixel.
    pixel_areas = {
        "pixel": 1.0,
        "pix": 1.0,
        "arcsec2": area,
        "arcsec^2": area,
        "sr": area * ARCSEC**2,
    }
    if image.beam:
        pixel_areas["beam"] = area * 4 * math.log(2) / (math.pi * image.beam.width**2)
    flux_unit, _, area_unit = (image.unit.replace(" ", "") or "Jy/pixel").partition("/")
    try:
        if flux_unit.isalpha():
            return to_number(f"1{flux_unit}", "the unit", "Jy") * pixel_areas[area_unit.lower()]
    except (InputError, KeyError):
        pass
    raise InputError(
        f"{path} is in {image.unit!r}; give it in Jy/pixel, Jy/arcsec2, MJy/sr, or Jy/beam with a "
        "beam."
    )
