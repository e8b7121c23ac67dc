"""Regions in CRTF or DS9 syntax, as pixels."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import read_text
from casa_lensmodel.casa.images.settings import IMAGES
from casa_lensmodel.casa.images.sky_images import Picture, SkyImage, open_image
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools

# This matches a region in pixel coordinates, in CRTF or in DS9 syntax.
_IN_PIXELS = re.compile(r"\d\s*pix\b|(^|;)\s*(image|physical)\b", re.MULTILINE)


def region_text(region: str) -> str:
    """Return the text of a region that is given as a file or as text, without blank lines."""
    path = os.path.expanduser(region)
    if os.path.isfile(path):
        region = read_text(Path(path))
        if not region.strip():
            raise InputError(f"the region file {path} is empty; save the region again.")
    elif region and not any(bracket in region for bracket in "[("):
        raise InputError(
            f"the region file {region!r} does not exist; check the path, or if that is a "
            "region's text, put its numbers in brackets."
        )
    return "\n".join(line.strip() for line in region.splitlines() if line.strip())


def region_image(
    text: str, sky: SkyGrid, image: SkyImage | None, observation: Observation, scratch: Path
) -> SkyImage:
    """Return a region as a mask, drawn on a far wider grid than `sky`.

    If it has pixel coordinates it is drawn on the pixels that they count: those of `image`, or
    without one those of `sky`.
    """
    origin = observation.origin
    shapes = [line for line in text.splitlines() if not line.startswith("#")]
    if not _IN_PIXELS.search("\n".join(shapes)):
        nx, ny = (n + 2 * IMAGES.region_margin_pixels for n in sky.grid.shape)
        sky = SkyGrid.at(sky.centre, (nx, ny), sky.grid.cell_arcsec, origin)
    elif image:
        if not np.allclose(image.axes / image.cell_arcsec, [[-1, 0], [0, 1]], atol=1e-3):
            raise InputError("the image is turned or flipped; give the region in sky coordinates.")
        nx, ny = image.pixels.shape
        sky = SkyGrid.at(image.centre, (nx, ny), image.cell_arcsec, origin)
    if any(_is_crtf(line) for line in shapes):
        mask = _crtf_mask(shapes, sky, observation, scratch)
    else:
        mask = _ds9_mask(text, sky)
    if not mask.any():
        raise _covers_no_pixel("the region", sky)
    corner, *neighbours = sky.grid.positions(np.array([[0, 0], [1, 0], [0, 1]]))
    axes = np.array(neighbours) - corner
    return SkyImage(mask, axes, corner, sky.centre, None, "")


def _is_crtf(line: str) -> bool:
    """Return whether a line's first bracket is square, as in CRTF; those of DS9 are round."""
    return "[" in line and "(" not in line.split("[")[0]


def _covers_no_pixel(what: str, sky: SkyGrid) -> InputError:
    """Return the error for a region, or a shape of one, that covers no pixel of `sky`."""
    reach = min(sky.grid.shape) * sky.grid.cell_arcsec / 2
    return InputError(
        f"{what} covers no pixel within {reach:.3g} arcsec of {sky.centre}; check its size and its "
        "coordinates, or give phasecenter and imsize."
    )


def _crtf_mask(
    lines: list[str], sky: SkyGrid, observation: Observation, scratch: Path
) -> np.ndarray:
    """Return which pixels [nx, ny] of `sky` lie in a CRTF region, as CASA draws it."""
    template = scratch / "region.image"
    file = scratch / "region.crtf"
    Picture(sky, np.zeros(sky.grid.shape), "").write(template, observation)
    settings = [line for line in lines if line.startswith("global")]
    added = [line for line in lines if not line.startswith(("global", "-", "ann"))]
    # Each shape is tried alone first: among others, CASA passes over one that is off the image.
    # The last trial is the whole region.
    trials = [[*settings, line] for line in added]
    trials.append(lines)
    with open_image(template) as image:
        system = image.coordsys()
        manager = tools().regionmanager()
        try:
            for trial in trials:
                file.write_text("\n".join(["#CRTFv0", *trial, ""]))
                region = manager.fromtextfile(str(file), image.shape(), system.torecord())
            image.set(1.0, region=region)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise InputError(
                f"cannot use the CRTF region {trial[-1]!r} ({reason}); check "
                "that it lies near the lens, and its syntax. A declination has dots, not colons."
            ) from None
        finally:
            system.done()
            manager.done()
        return image.getchunk()[::-1, :, 0, 0] > 0.5


def _ds9_mask(text: str, sky: SkyGrid) -> np.ndarray:
    """Return which pixels [nx, ny] of `sky` lie in a DS9 region, as `regions` draws it."""
    import regions

    try:
        with warnings.catch_warnings():
            # The parser only warns of a line that it skips.
            warnings.filterwarnings("error", message=".*(skipping|not a valid|[Uu]nable).*")
            shapes = regions.Regions.parse(text, format="ds9")
    except Exception as error:
        raise InputError(f"cannot read the region as CRTF or DS9 ({error}); mend it.") from None
    x, y = np.indices(sky.grid.shape)
    points = regions.PixCoord(x[::-1], y)
    included = np.zeros(sky.grid.shape, bool)
    excluded = np.zeros(sky.grid.shape, bool)
    for number, shape in enumerate(shapes, 1):
        is_included = shape.meta.get("include", True)
        shape.meta["include"] = True  # or else `contains` would give the outside of the shape
        if isinstance(shape, regions.SkyRegion):
            shape = shape.to_pixel(_wcs(sky))
        inside = shape.contains(points)
        if is_included and not inside.any() and getattr(shape, "area", 0):
            raise _covers_no_pixel(f"shape {number} of the region", sky)
        if is_included:
            included[inside] = True
        else:
            excluded[inside] = True
    return included & ~excluded


def _wcs(sky: SkyGrid) -> Any:
    """Return the coordinates of the grid, as astropy would read them from `exportfits`."""
    from astropy.wcs import WCS

    centre = sky.centre
    wcs = WCS(naxis=2)
    cell_degrees = sky.grid.cell_arcsec / 3600
    galactic = centre.frame == "GALACTIC"
    wcs.wcs.ctype = ["GLON-SIN", "GLAT-SIN"] if galactic else ["RA---SIN", "DEC--SIN"]
    wcs.wcs.crpix = [n // 2 + 1 for n in sky.grid.shape]
    wcs.wcs.crval = np.degrees([centre.longitude % (2 * np.pi), centre.latitude])
    wcs.wcs.cdelt = [-cell_degrees, cell_degrees]
    if not galactic:
        wcs.wcs.radesys = {"J2000": "FK5", "ICRS": "ICRS"}.get(centre.frame, "FK4")
    return wcs
