"""Regions in CRTF or DS9 syntax, as pixels."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import read_text
from casa_lensmodel.casa.images.sky_images import Picture, SkyImage, open_image
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools

_IN_PIXELS = re.compile(r"\d\s*pix\b|(^|;)\s*(image|physical)\b", re.MULTILINE)
_MARGIN_PIXELS = 600


def region_text(region: str) -> str:
    """The text of a region that is given as a file or as text."""
    if os.path.isfile(path := os.path.expanduser(region)):
        if not (region := read_text(Path(path))).strip():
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
    """A region, drawn on a far wider grid than `sky`.

    If it has pixel coordinates it is drawn on the pixels that they count: those of `image`, or
    without one those of `sky`.
    """
    origin, cell = observation.origin, sky.grid.cell_arcsec
    shapes = [line for line in text.splitlines() if not line.startswith("#")]
    if not _IN_PIXELS.search("\n".join(shapes)):
        nx, ny = (n + 2 * _MARGIN_PIXELS for n in sky.grid.shape)
        sky = SkyGrid.at(sky.centre, (nx, ny), cell, origin)
    elif image:
        if not np.allclose(image.axes / image.cell_arcsec, [[-1, 0], [0, 1]], atol=1e-3):
            raise InputError("the image is turned or flipped; give the region in sky coordinates.")
        nx, ny = image.pixels.shape
        sky = SkyGrid.at(image.centre, (nx, ny), image.cell_arcsec, origin)
    if any("[" in line and "(" not in line.split("[")[0] for line in shapes):
        mask = _crtf_mask(shapes, sky, observation, scratch)
    else:
        mask = _ds9_mask(text, sky)
    if not mask.any():
        raise _nowhere("the region", sky)
    corner, *ends = sky.grid.positions(np.array([[0, 0], [1, 0], [0, 1]]))
    return SkyImage(mask, np.array(ends) - corner, corner, sky.centre, None, "")


def _nowhere(what: str, sky: SkyGrid) -> InputError:
    reach = min(sky.grid.shape) * sky.grid.cell_arcsec / 2
    return InputError(
        f"{what} covers no pixel within {reach:.3g} arcsec of {sky.centre}; check its size and its "
        "coordinates, or give phasecenter and imsize."
    )


def _crtf_mask(
    lines: list[str], sky: SkyGrid, observation: Observation, scratch: Path
) -> np.ndarray:
    template, file = scratch / "region.image", scratch / "region.crtf"
    Picture(sky, np.zeros(sky.grid.shape), "").write(template, observation)
    settings = [line for line in lines if line.startswith("global")]
    added = [line for line in lines if not line.startswith(("global", "-", "ann"))]
    with open_image(template) as image:
        system, manager = image.coordsys(), tools().regionmanager()
        try:
            # Each shape alone first: among others, CASA passes over one that is off the image.
            for some in [*([*settings, line] for line in added), lines]:
                file.write_text("\n".join(["#CRTFv0", *some, ""]))
                region = manager.fromtextfile(str(file), image.shape(), system.torecord())
            image.set(1.0, region=region)
        except RuntimeError as error:
            raise InputError(
                f"cannot use the CRTF region {some[-1]!r} ({' '.join(str(error).split())}); check "
                "that it lies near the lens, and its syntax. A declination has dots, not colons."
            ) from None
        finally:
            system.done()
            manager.done()
        return image.getchunk()[::-1, :, 0, 0] > 0.5


def _ds9_mask(text: str, sky: SkyGrid) -> np.ndarray:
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
    included, excluded = np.zeros((2, *sky.grid.shape), bool)
    for number, shape in enumerate(shapes, 1):
        keep, shape.meta["include"] = shape.meta.get("include", True), True
        if isinstance(shape, regions.SkyRegion):
            shape = shape.to_pixel(_wcs(sky))
        inside = shape.contains(points)
        if keep and not inside.any() and getattr(shape, "area", 0):
            raise _nowhere(f"shape {number} of the region", sky)
        (included if keep else excluded)[inside] = True
    return included & ~excluded


def _wcs(sky: SkyGrid) -> Any:
    """The grid as astropy reads it from `exportfits`."""
    from astropy.wcs import WCS

    centre: Direction = sky.centre
    wcs, cell = WCS(naxis=2), sky.grid.cell_arcsec / 3600
    galactic = centre.frame == "GALACTIC"
    wcs.wcs.ctype = ["GLON-SIN", "GLAT-SIN"] if galactic else ["RA---SIN", "DEC--SIN"]
    wcs.wcs.crpix = [n // 2 + 1 for n in sky.grid.shape]
    wcs.wcs.crval = np.degrees([centre.longitude % (2 * np.pi), centre.latitude])
    wcs.wcs.cdelt = [-cell, cell]
    if not galactic:
        wcs.wcs.radesys = {"J2000": "FK5", "ICRS": "ICRS"}.get(centre.frame, "FK4")
    return wcs
