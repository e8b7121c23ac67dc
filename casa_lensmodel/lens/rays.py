"""The lens equation."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..units import to_array
from . import powerlaw, shear
from .file import LensLike, read_lens
from .model import Lens

_PROFILES = (powerlaw.deflection, shear.deflection)


def cast(lens: Lens, points: np.ndarray) -> np.ndarray:
    """Source-plane positions of image-plane `points`; both are [n, (dra, ddec)] in arcsec."""
    east, north = points[:, 0] - lens.dra, points[:, 1] - lens.ddec
    source = np.array(points, dtype=float, order="C")
    for deflection in _PROFILES:
        to_east, to_north = deflection(lens, east, north)
        source[:, 0] -= to_east
        source[:, 1] -= to_north
    return source


def raytrace(lens: LensLike, dra: ArrayLike, ddec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Where in the source plane the rays through the sky positions (dra, ddec) come from.

    Offsets are in arcsec, east and north of the lens's origin, and broadcast against each other.
    `lens` is a dict, a task's result, or the path of a `.lens.json` file.
    """
    model, notices = read_lens(lens)
    for notice in notices:
        warnings.warn(notice.message, stacklevel=2)
    east, north = np.broadcast_arrays(
        to_array(dra, "dra", "arcsec"), to_array(ddec, "ddec", "arcsec")
    )
    source = cast(model, np.column_stack([east.ravel(), north.ravel()]))
    return source[:, 0].reshape(east.shape)[()], source[:, 1].reshape(east.shape)[()]
