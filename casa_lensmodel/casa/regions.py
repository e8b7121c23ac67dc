"""Regions in CRTF or DS9 syntax, as pixels."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..sky import Direction
from .directions import SkyGrid
from .images import Picture, open_image
from .observation import Observation
from .startup import tools


def region_text(region: str) -> str:
    """The text of a region that is given as a file or as text."""
    if os.path.isfile(path := os.path.expanduser(region)):
        raw = Path(path).read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        region = raw.decode(encoding, errors="replace")
    elif region and not any(bracket in region for bracket in "[("):
        raise InputError(f"the region file {region!r} does not exist; check the path.")
    return "\n".join(line.strip() for line in region.splitlines() if line.strip())


def region_mask(text: str, sky: SkyGrid, observation: Observation, scratch: Path) -> np.ndarray:
    """The pixels of `sky` inside a region. Pixel coordinates are those of that grid's image."""
    shapes = [line for line in text.splitlines() if not line.startswith("#")]
    if any("[" in line and "(" not in line.split("[")[0] for line in shapes):
        mask = _crtf_mask(text, sky, observation, scratch)
    else:
        mask = _ds9_mask(text, sky)
    if not mask.any():
        raise InputError("the region covers no pixel of the grid; check its coordinates.")
    return mask


def _crtf_mask(text: str, sky: SkyGrid, observation: Observation, scratch: Path) -> np.ndarray:
    template, file = scratch / "region.image", scratch / "region.crtf"
    Picture(sky, np.zeros(sky.grid.shape), "").write(template, observation)
    lines = [line for line in text.splitlines() if not line.startswith("#")]
    file.write_text("\n".join(["#CRTFv0", *lines, ""]))
    with open_image(template) as image:
        system, manager = image.coordsys(), tools().regionmanager()
        try:
            region = manager.fromtextfile(str(file), image.shape(), system.torecord())
            image.set(1.0, region=region)
        except RuntimeError as error:
            raise InputError(
                f"cannot use the CRTF region ({' '.join(str(error).split())}); check its syntax, "
                "and that it lies on the grid."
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
    for shape in shapes:
        keep, shape.meta["include"] = shape.meta.get("include", True), True
        if isinstance(shape, regions.SkyRegion):
            shape = shape.to_pixel(_wcs(sky))
        (included if keep else excluded)[shape.contains(points)] = True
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
