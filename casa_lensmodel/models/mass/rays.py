"""Cast rays through a lens: for the source models, for a scan, and for users."""

from __future__ import annotations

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
from casa_lensmodel.models.mass.registry import SUBHALO_PROFILES
from casa_lensmodel.models.mass.settings import RAYS
from casa_lensmodel.models.mass.tracer import Tracer


def halo_deflection(halo: Subhalo, scales: Scales | None, points: np.ndarray) -> np.ndarray:
    """Return one subhalo's deflection at `points`; both are [n, (east, north)] in arcsec."""
    east = points[:, 0] - halo.dra
    north = points[:, 1] - halo.ddec
    return np.column_stack(SUBHALO_PROFILES[halo.profile].deflection(halo, east, north, scales))


def cast(lens: Lens, points: np.ndarray, cell_arcsec: float = 0.0) -> np.ndarray:
    """Return where the rays through `points` land; both are [n, (dra, ddec)] in arcsec.

    This is `Tracer.trace`, with a limit. The deflection diverges at the centre of a point mass, or
    of a power law that is steeper than isothermal. A ray that passes so near one lands far beyond
    any source, and would stretch a mesh past what its numbers can resolve, so it is stopped
    `RAYS.max_deflection` Einstein radii out. `cell_arcsec` is for rays that each stand for a cell.
    """
    tracer = Tracer(lens, cell_arcsec=cell_arcsec)
    deflections = tracer.deflection(points)
    reach = RAYS.max_deflection * sum(map(tracer.einstein_radius, lens.members))
    if np.abs(deflections).max(initial=0.0) > reach / 2:
        # Far from a shallow lens, or with shear, a large deflection is no divergence.
        limits = reach + 2 * np.hypot(*(points - (lens.dra, lens.ddec)).T)
        deflections *= (limits / np.maximum(np.hypot(*deflections.T), limits))[:, None]
    return np.subtract(points, deflections, out=deflections)


def raytrace(
    lens: LensLike,
    dra: ArrayLike,
    ddec: ArrayLike,
    redshifts: Sequence[float | None] = (),
    cosmology: Any = DEFAULT_COSMOLOGY,
) -> tuple[np.ndarray, np.ndarray]:
    """Return where in the source plane the rays through the sky positions (dra, ddec) come from.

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
    source = Tracer(model).trace(np.asarray(points))
    # Indexing by () turns an array with no axes into a scalar.
    return source[:, 0].reshape(east.shape)[()], source[:, 1].reshape(east.shape)[()]
