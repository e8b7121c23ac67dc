"""The lens equation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..units import to_array
from . import multipole, nfw, pjaffe, point, powerlaw, shear
from .file import LensLike, read_lens
from .model import Lens, Subhalo
from .physical import Scales

_ENCLOSED = {"pjaffe": pjaffe.enclosed, "nfw": nfw.enclosed, "point": point.enclosed}
_NEAREST = 1e-9  # arcsec; a ray through a subhalo's very centre is not deflected


def halo_deflection(halo: Subhalo, scales: Scales, points: np.ndarray) -> np.ndarray:
    """[n, (east, north)] at `points`, in arcsec."""
    offsets = points - (halo.dra, halo.ddec)
    radii = np.maximum(np.hypot(*offsets.T), _NEAREST)
    masses = halo.mass * _ENCLOSED[halo.profile](halo, radii, scales) * (radii > _NEAREST)
    return offsets * (masses / (math.pi * scales.critical_density * radii**2))[:, None]


def cast(lens: Lens, points: np.ndarray) -> np.ndarray:
    """Source-plane positions of image-plane `points`; both are [n, (dra, ddec)] in arcsec."""
    source = np.array(points, dtype=float, order="C")
    for galaxy in (lens, *lens.galaxies):
        east, north = points[:, 0] - galaxy.dra, points[:, 1] - galaxy.ddec
        for profile in (powerlaw, shear, multipole)[: 2 + any((galaxy.m1, galaxy.m3, galaxy.m4))]:
            to_east, to_north = profile.deflection(galaxy, east, north)
            source[:, 0] -= to_east
            source[:, 1] -= to_north
    for halo in lens.subhalos:
        assert lens.scales is not None
        source -= halo_deflection(halo, lens.scales, points)
    return source


def raytrace(
    lens: LensLike, dra: ArrayLike, ddec: ArrayLike, redshifts: Sequence[float] = (),
    cosmology: str = "Planck18",
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Where in the source plane the rays through the sky positions (dra, ddec) come from.

    Offsets are in arcsec, east and north of the lens's origin, and broadcast against each other.
    `lens` is a dict, a task's result, or the path of a `.lens.json` file. Its subhaloes need
    `redshifts`, unless it has its own.
    """
    model, notices = read_lens(lens, Scales.parse(redshifts, cosmology))
    for notice in notices:
        warnings.warn(notice.message, stacklevel=2)
    east, north = np.broadcast_arrays(
        to_array(dra, "dra", "arcsec"), to_array(ddec, "ddec", "arcsec")
    )
    source = cast(model, np.column_stack([east.ravel(), north.ravel()]))
    return source[:, 0].reshape(east.shape)[()], source[:, 1].reshape(east.shape)[()]
