"""An image as the source of a mock."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import ARCSEC, to_number
from casa_lensmodel.casa.images.bare_images import BareImage
from casa_lensmodel.casa.images.settings import IMAGES
from casa_lensmodel.casa.images.sky_images import SkyImage, channel_frequencies
from casa_lensmodel.casa.ms.directions import separation
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import PixelCube, Pixels


def read_source(
    image: Path | np.ndarray, cell_arcsec: float | None, origin: Direction, lens: Lens
) -> tuple[Pixels | PixelCube, list[Notice]]:
    """Return an image or a cube as a source in Jy/pixel, and any warnings about it.

    `cell_arcsec` is the size of a pixel. An image needs it if, and only if, it has no coordinates.
    """
    if isinstance(image, np.ndarray):
        return _centred_source(BareImage(image), "the source array", cell_arcsec, lens)
    bare = BareImage.read(image)
    if bare is not None:
        return _centred_source(bare, str(image), cell_arcsec, lens)
    source, notices = _placed_source(image, origin, lens)
    if cell_arcsec is not None:
        raise InputError(f"{image} has coordinates, which size its pixels; leave sourcecell empty.")
    return source, notices


def _centred_source(
    image: BareImage, name: str, cell_arcsec: float | None, lens: Lens
) -> tuple[Pixels, list[Notice]]:
    """Return an image that has no coordinates, with its central pixel behind the lens."""
    if cell_arcsec is None:
        raise InputError(
            f"{name} has no sky coordinates; give the size of its pixels, as sourcecell='10mas'."
        )
    pixels = image.plane(name)
    axes = cell_arcsec * np.array([[0.0, 1.0], [-1.0, 0.0]])  # rows go north, and columns west
    corner = np.array([lens.dra, lens.ddec]) - (np.array(pixels.shape) // 2) @ axes
    values, notices = _in_jansky_per_pixel(pixels, axes, image.unit, image.beam, name)
    return Pixels(values, axes, corner), notices


def _placed_source(
    path: Path, origin: Direction, lens: Lens
) -> tuple[Pixels | PixelCube, list[Notice]]:
    """Return an image where its coordinates put it, or behind the lens if that is far away."""
    notices = []
    frequencies, frame = channel_frequencies(path)
    is_cube = len(frequencies) > 1
    image = SkyImage.read(path, origin, cube=is_cube)
    centred = SkyImage.read(path, image.centre, cube=is_cube)  # with offsets from its own centre
    lens_centre = np.array([lens.dra, lens.ddec])
    half_diagonal = np.linalg.norm(np.array(image.pixels.shape[:2]) @ np.abs(centred.axes)) / 2
    reach = half_diagonal + IMAGES.near_einstein_radii * lens.thetaE
    corner = image.corner
    if separation(image.centre, origin.shifted(*lens_centre)) > reach:
        image = centred
        corner = centred.corner + lens_centre
        message = f"{path} lies far from the lens, so its central pixel is put behind the lens."
        notices.append(Notice("source_moved", message))
    values, unit_notices = _in_jansky_per_pixel(
        image.pixels, image.axes, image.unit, image.beam, str(path)
    )
    if is_cube:
        return PixelCube(values, image.axes, corner, frequencies, frame), notices + unit_notices
    return Pixels(values, image.axes, corner), notices + unit_notices


def _in_jansky_per_pixel(
    pixels: np.ndarray, axes: np.ndarray, unit: str, beam: Beam | None, name: str
) -> tuple[np.ndarray, list[Notice]]:
    """Return the pixels in Jy/pixel, with blanks as 0, and a warning if their unit is a guess."""
    pixel_flux = _pixel_flux(abs(np.linalg.det(axes)), unit, beam, name)
    values = np.nan_to_num(pixels, posinf=0.0, neginf=0.0) * pixel_flux
    if not values.sum() > 0:
        raise InputError(
            f"the pixels of {name} add up to {values.sum():g}; give a positive source."
        )
    if unit.strip():
        return values, []
    return values, [Notice("source_unit", f"{name} has no unit, and is taken to be in Jy/pixel.")]


def _pixel_flux(area: float, unit: str, beam: Beam | None, name: str) -> float:
    """Return the flux in Jy of a pixel of value 1, which covers `area` arcsec^2."""
    # How many of each unit of solid angle there are in a pixel.
    pixel_areas = {
        "pixel": 1.0,
        "pix": 1.0,
        "arcsec2": area,
        "arcsec^2": area,
        "sr": area * ARCSEC**2,
    }
    if beam:
        pixel_areas["beam"] = area / beam.shape.area
    flux_unit, _, area_unit = (unit.replace(" ", "") or "Jy/pixel").partition("/")
    try:
        if flux_unit.isalpha():
            return to_number(f"1{flux_unit}", "the unit", "Jy") * pixel_areas[area_unit.lower()]
    except (InputError, KeyError):
        pass
    raise InputError(
        f"{name} is in {unit!r}; give it in Jy/pixel, Jy/arcsec2, MJy/sr, or Jy/beam with a beam."
    )
