"""The lens equation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel.base.units import to_array
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.file import LensLike, read_lens_at
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles import multipole, nfw, pjaffe, point, powerlaw, shear

_ENCLOSED = {"pjaffe": pjaffe.enclosed, "nfw": nfw.enclosed, "point": point.enclosed}
_NEAREST = 1e-9  # arcsec; a ray through a subhalo's very centre is not deflected
_FARTHEST = 100.0


def halo_deflection(halo: Subhalo, scales: Scales, points: np.ndarray) -> np.ndarray:
    """[n, (east, north)] at `points`, in arcsec."""
    offsets = points - (halo.dra, halo.ddec)
    radii = np.maximum(np.hypot(*offsets.T), _NEAREST)
    masses = halo.mass * _ENCLOSED[halo.profile](halo, radii, scales) * (radii > _NEAREST)
    return offsets * (masses / (math.pi * scales.critical_density * radii**2))[:, None]


def deflection(lens: Lens, points: np.ndarray) -> np.ndarray:
    """Return the whole lens's deflection at `points`; both are [n, (east, north)] in arcsec."""
    total = np.zeros((len(points), 2))
    for galaxy in (lens, *lens.galaxies):
        east, north = points[:, 0] - galaxy.dra, points[:, 1] - galaxy.ddec
        profiles = [powerlaw, shear]
        if galaxy.m1 or galaxy.m3 or galaxy.m4:
            profiles.append(multipole)
        for profile in profiles:
            to_east, to_north = profile.deflection(galaxy, east, north)
            total[:, 0] += to_east
            total[:, 1] += to_north
    for halo in lens.subhalos:
        assert lens.scales is not None
        total += halo_deflection(halo, lens.scales, points)
    return total


def cast(lens: Lens, points: np.ndarray) -> np.ndarray:
    """Return where the rays through `points` land; both are [n, (dra, ddec)] in arcsec.

    The deflection diverges at the centre of a point mass, or of a power law that is steeper than
    isothermal. A ray that passes so near one lands far beyond any source, and would stretch a mesh
    past what its numbers can resolve, so it is stopped `_FARTHEST` Einstein radii out.
    """
    bends, reach = deflection(lens, points), _FARTHEST * _einstein_radii(lens)
    if np.abs(bends).max(initial=0.0) > reach / 2:
        # Far from a shallow lens, or with shear, a large deflection is no divergence.
        limits = reach + 2 * np.hypot(*(points - (lens.dra, lens.ddec)).T)
        bends *= (limits / np.maximum(np.hypot(*bends.T), limits))[:, None]
    return np.subtract(points, bends, out=bends)


def _einstein_radii(lens: Lens) -> float:
    """Return the sum of the members' Einstein radii, with each subhalo as a point mass."""
    total = sum(galaxy.thetaE for galaxy in (lens, *lens.galaxies))
    for halo in lens.subhalos:
        assert lens.scales is not None
        total += math.sqrt(abs(halo.mass) / (math.pi * lens.scales.critical_density))
    return total


def raytrace(
    lens: LensLike,
    dra: ArrayLike,
    ddec: ArrayLike,
    redshifts: Sequence[float | None] = (),
    cosmology: Any = DEFAULT_COSMOLOGY,
) -> tuple[np.ndarray, np.ndarray]:
    """Where in the source plane the rays through the sky positions (dra, ddec) come from.

    Offsets are in arcsec, east and north of the lens's origin, and broadcast against each other.
    `lens` is a dict, a task's result, or the path of a `.lens.json` file. Its subhaloes need
    `redshifts`, unless it has its own.
    """
    model, notices = read_lens_at(lens, redshifts, cosmology)
    for notice in notices:
        warnings.warn(notice.message, stacklevel=2)
    east, north = np.broadcast_arrays(
        to_array(dra, "dra", "arcsec"), to_array(ddec, "ddec", "arcsec")
    )
    points = np.column_stack([east.ravel(), north.ravel()]).astype(float)
    source = np.asarray(points) - deflection(model, points)
    return source[:, 0].reshape(east.shape)[()], source[:, 1].reshape(east.shape)[()]
