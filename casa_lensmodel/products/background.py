"""Read a FITS image, such as HST's, or a CASA image, onto the offsets of a run."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy import units, wcs
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import ndimage

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.images.sky_images import open_image
from casa_lensmodel.products.report.run import Map, Run

_FRAMES = {
    "J2000": "fk5",
    "ICRS": "icrs",
    "B1950": "fk4",
    "B1950_VLA": "fk4",
    "GALACTIC": "galactic",
}
_SIDE = 450  # pixels


def read_background(path: Path, run: Run) -> Map:
    """Return the first image of a file that has sky coordinates, over the run's field."""
    if path.is_dir():
        with TemporaryDirectory() as folder, open_image(path) as image:
            as_fits = Path(folder) / f"{path.name}.fits"
            image.tofits(str(as_fits))
            return read_background(as_fits, run)
    origin = Direction.parse(run.lens.origin, "origin")
    centre = SkyCoord(origin.longitude, origin.latitude, unit="rad", frame=_FRAMES[origin.frame])
    grid = run.maps["dirty"]
    cells = np.full(2, max(grid.cells * grid.pixels.shape) / _SIDE)
    blank = Map(np.zeros((_SIDE, _SIDE)), grid.middle, cells)
    east, north = np.meshgrid(*blank.axes, indexing="ij") * units.arcsec
    places = centre.spherical_offsets_by(east, north)
    try:
        with fits.open(path) as hdus, warnings.catch_warnings():
            warnings.simplefilter("ignore", wcs.FITSFixedWarning)
            for hdu in hdus:
                if not (hdu.is_image and len(hdu.shape) >= 2):
                    continue
                system = wcs.WCS(hdu.header, hdus, naxis=2)
                if system.has_celestial:
                    return Map(_sampled(hdu.data, system, places, path), blank.middle, cells)
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"background {path} cannot be read as FITS ({error}); check it.") from None
    raise InputError(f"background {path} has no image with sky coordinates; give one that has.")


def _sampled(data: np.ndarray, system: wcs.WCS, places: SkyCoord, path: Path) -> np.ndarray:
    """Return the nearest pixel of the first plane to each place, or NaN beyond its edge."""
    plane = data[(0,) * (data.ndim - 2)]
    columns, rows = system.world_to_pixel(places)
    indices = np.nan_to_num([rows, columns], nan=-1.0)
    box = [
        slice(max(math.floor(axis.min()), 0), max(math.ceil(axis.max()) + 1, 0)) for axis in indices
    ]
    part = np.asarray(plane[tuple(box)], float)  # A whole mosaic could be too large to convert.
    values = np.full(rows.shape, np.nan)
    if part.size:
        within = [axis - edge.start for axis, edge in zip(indices, box, strict=True)]
        values = ndimage.map_coordinates(part, within, order=0, mode="grid-constant", cval=np.nan)
    if np.isnan(values).all():
        raise InputError(f"background {path} does not cover the lens; check its coordinates.")
    return values
