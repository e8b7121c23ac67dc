"""Local coordinates on the space of lenses, and constrained steps in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from casa_lensmodel.inference.parameters.space import ParameterSpace


@dataclass(frozen=True)
class LocalCoordinates:
    """vector = origin + d + bend(d, d)/2, with d = axes @ y.

    At high signal-to-noise the good lenses lie along a thin, curved valley. The bend follows that
    curve, so that the evidence is close to a quadratic in y.
    """

    origin: np.ndarray
    axes: np.ndarray
    bend: np.ndarray

    def vector(self, y: np.ndarray) -> np.ndarray:
        step = self.axes @ y
        return self.origin + step + self.bend @ step @ step / 2

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        return (np.eye(len(y)) + self.bend @ (self.axes @ y)) @ self.axes


@dataclass(frozen=True)
class Quadratic:
    """A model of the cost, -2 log evidence: slope . (y - centre) + |root (y - centre)|^2."""

    centre: np.ndarray
    slope: np.ndarray
    root: np.ndarray

    def minimum(
        self, coordinates: LocalCoordinates, space: ParameterSpace, radius: float
    ) -> np.ndarray:
        """The best y that the priors allow, within `radius` sigma of the centre."""
        to_y = np.linalg.inv(self.root)
        slope = self.slope @ to_y
        # Work in units of the unconstrained step, so that the tolerances mean the same every time.
        unit = max(min(float(np.linalg.norm(slope)) / 2, radius), 1.0)

        def vector(z: np.ndarray) -> np.ndarray:
            return coordinates.vector(self.centre + to_y @ z * unit)

        def cost(z: np.ndarray) -> float:
            residuals = space.residuals(vector(z))
            return float(slope @ z / unit + z @ z + residuals @ residuals / unit**2)

        def slack(z: np.ndarray) -> np.ndarray:
            return np.append(100 * space.slack(vector(z)), 1 - z @ z * (unit / radius) ** 2)

        found = optimize.minimize(
            cost, np.zeros(len(slope)), method="SLSQP", constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-9, "eps": 1e-6},
        ).x  # fmt: skip
        for _ in range(30):
            if slack(found).min() > -1e-5:
                return self.centre + to_y @ found * unit
            found /= 1.5
        return self.centre
