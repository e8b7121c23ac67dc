"""Images that have no sky coordinates: arrays, `.npy` files and some FITS files."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import Beam

_LONGITUDE = re.compile(r"RA(-|$)|.LON")  # the start of a CTYPE


@dataclass(frozen=True)
class BareImage:
    """Pixels [..., row, column], with whatever their file says of their unit."""

    pixels: np.ndarray
    unit: str = ""
    beam: Beam | None = None

    @classmethod
    def read(cls, path: Path) -> BareImage | None:
        """Return the image in a `.npy` file, or in a FITS file with no coordinates; else None."""
        if not path.is_file():
            return None
        if path.suffix.lower() == ".npy":
            return cls(_read_npy(path))
        return _read_fits(path)

    def plane(self, name: str) -> np.ndarray:
        """Return the pixels as floats [row, column], or refuse them. Messages use `name`."""
        shape = self.pixels.shape
        is_one_plane = len(shape) >= 2 and all(length == 1 for length in shape[:-2])
        if not is_one_plane or self.pixels.dtype.kind not in "biuf":
            raise InputError(
                f"{name} holds {self.pixels.dtype} in the shape {shape}; give a 2-D image of real "
                "numbers."
            )
        return self.pixels.reshape(shape[-2:]).astype(float)


def _read_npy(path: Path) -> np.ndarray:
    """Return the array in a `.npy` file. One that needs pickle, which can run code, is refused."""
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"cannot read {path} ({error}); give an array of numbers, saved by numpy.save."
        ) from None


def _read_fits(path: Path) -> BareImage | None:
    """Return the first image of a FITS file, or None if it has coordinates or there is none."""
    from astropy.io import fits

    try:
        with fits.open(path, memmap=False) as hdus:
            hdu = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
            if hdu is None:
                return None
            header = hdu.header
            if any(_LONGITUDE.match(str(axis)) for axis in header["CTYPE*"].values()):
                return None
            beam = None
            if "BMAJ" in header and "BMIN" in header:
                beam = Beam(3600 * header["BMAJ"], 3600 * header["BMIN"], header.get("BPA", 0.0))
            return BareImage(hdu.data, str(header.get("BUNIT", "")), beam)
    except (OSError, ValueError, TypeError):
        return None  # CASA may still read it, and says why if it cannot
