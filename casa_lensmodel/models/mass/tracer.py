"""The lens equation, beta = theta - alpha(theta), and its Jacobian."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.planes import LensPlane, planes_of, scales_of
from casa_lensmodel.models.mass.settings import RAYS


def plane_deflection(plane: LensPlane, xy: np.ndarray, cell_arcsec: float = 0.0) -> np.ndarray:
    """Return the deflection by the members of one plane, of the rays that cross it at `xy`.

    If each ray stands for a whole cell, the cusps of subhaloes are rounded off within a cell.
    """
    total = np.zeros((len(xy), 2))
    for member in plane.members:
        east = xy[:, 0] - member.dra
        north = xy[:, 1] - member.ddec
        shares: np.ndarray | float = 1.0
        if cell_arcsec and isinstance(member, Subhalo):
            east, north, shares = _round_cusp(east, north, cell_arcsec)
        for component in member.components:
            to_east, to_north = component.deflection(member, east, north, plane.scales)
            total[:, 0] += shares * to_east
            total[:, 1] += shares * to_north
    return total


def _round_cusp(
    east: np.ndarray, north: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the offsets at which to take a subhalo's deflection, and the share of it to keep.

    The deflection reverses across a cusp, so the evidence would jump whenever a fit moved the
    subhalo over a ray. At a radius r below `reach`, the potential is therefore taken from the
    radius (reach^2 + r^2) / (2 reach). Its gradient then falls smoothly to zero at the centre.
    """
    radii = np.maximum(np.hypot(east, north), RAYS.subhalo_centre)
    shares = np.minimum(radii / reach, 1.0)
    stretch = (shares + 1 / shares) / 2
    return stretch * east, stretch * north, shares


class Tracer:
    """Traces rays from the sky to the source plane, through all the planes of a lens.

    Positions and deflections are [n, (east, north)], in arcsec. With `nplanes`, the rays pass only
    so many of the nearest planes, and the next takes the place of the source plane. With
    `cell_arcsec`, each ray stands for a cell of that size; see `plane_deflection`.
    """

    def __init__(self, lens: Lens, nplanes: int | None = None, cell_arcsec: float = 0.0) -> None:
        self.lens = lens
        self._cell_arcsec = cell_arcsec
        planes = planes_of(lens)
        self.planes = planes[:nplanes]
        self._last_shares = None if nplanes is None else planes[nplanes].shares

    def crossings(
        self, xy: np.ndarray, nudge: np.ndarray | None = None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return where the rays through `xy` cross each plane, and its deflection of them.

        A `nudge` is added to the deflection of the main galaxy's plane.
        """
        crossings: list[tuple[np.ndarray, np.ndarray]] = []
        for plane in self.planes:
            positions = xy
            for share, (_, deflection) in zip(plane.shares, crossings, strict=True):
                positions = positions - share * deflection
            deflection = plane_deflection(plane, positions, self._cell_arcsec)
            if nudge is not None and plane.members[0] is self.lens:
                deflection += nudge
            crossings.append((positions, deflection))
        return crossings

    def in_main_plane(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the rays cross the main galaxy's plane, and what a deflection there does.

        The second is d beta_i / d alpha_j, as [n, i, j]. With no plane behind the main galaxy, it
        is minus the identity.
        """
        main = next(k for k, plane in enumerate(self.planes) if plane.members[0] is self.lens)
        crossings = self.crossings(xy)
        responses = np.empty((len(xy), 2, 2))
        for j, axis in enumerate(np.eye(2)):
            nudged = self.crossings(xy, RAYS.jacobian_step * axis)
            changes = [
                before[1] - after[1] for before, after in zip(crossings, nudged, strict=True)
            ]
            responses[:, :, j] = np.sum(changes, axis=0) / RAYS.jacobian_step
        return crossings[main][0], responses

    def deflection(self, xy: np.ndarray) -> np.ndarray:
        """Return the whole lens's deflection of the rays through `xy`."""
        deflections = [deflection for _, deflection in self.crossings(xy)]
        if self._last_shares is not None:
            return np.tensordot(self._last_shares, deflections, 1)
        return sum(deflections[1:], deflections[0])

    def trace(self, xy: np.ndarray) -> np.ndarray:
        """Return where the rays through `xy` meet the source plane."""
        return xy - self.deflection(xy)

    def jacobian(self, xy: np.ndarray, step: float | np.ndarray = RAYS.jacobian_step) -> np.ndarray:
        """Return A[n, i, j] = d beta_i / d theta_j at `xy`. It is not assumed to be symmetric.

        It comes from central differences over `step` arcsec to each side, which is one number or
        one for each ray.
        """
        steps = np.reshape(step, (-1, 1))
        jacobian = np.empty((len(xy), 2, 2))
        for j, axis in enumerate(np.eye(2)):
            change = self.deflection(xy + steps * axis) - self.deflection(xy - steps * axis)
            jacobian[:, :, j] = axis - change / (2 * steps)
        return jacobian

    def einstein_radius(self, member: Lens | Subhalo) -> float:
        """Return a rough Einstein radius of one member, in arcsec, as a scale of its deflections.

        A subhalo counts as a point mass. One whose profile has no size takes the main galaxy's.
        """
        if isinstance(member, Lens):
            return member.thetaE
        if "thetaE" in member.keys:
            return member.get("thetaE")
        if not member.has_mass:
            return self.lens.thetaE
        scales = scales_of(self.lens, member)
        assert scales is not None
        return math.sqrt(abs(member.mass) / (math.pi * scales.critical_density))
