"""The lens equation, beta = theta - alpha(theta), and its Jacobian."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.settings import RAYS


class Tracer:
    """Traces rays from the sky to the source plane, through all the mass components of a lens.

    Positions and deflections are [n, (east, north)], in arcsec. All the mass lies in one plane,
    so the deflections add.
    """

    def __init__(self, lens: Lens) -> None:
        self.lens = lens

    def deflection(self, xy: np.ndarray) -> np.ndarray:
        """Return the whole lens's deflection of the rays through `xy`."""
        total = np.zeros((len(xy), 2))
        for member in self.lens.members:
            east = xy[:, 0] - member.dra
            north = xy[:, 1] - member.ddec
            for component in member.components:
                to_east, to_north = component.deflection(member, east, north, self.lens.scales)
                total[:, 0] += to_east
                total[:, 1] += to_north
        return total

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

        A subhalo counts as a point mass. One whose profile has no mass takes the main galaxy's.
        """
        if isinstance(member, Lens):
            return member.thetaE
        if not member.has_mass:
            return self.lens.thetaE
        assert self.lens.scales is not None
        return math.sqrt(abs(member.mass) / (math.pi * self.lens.scales.critical_density))
