"""Local coordinates on the space of lenses, and steps in them that obey the priors.

A lens has three forms in a search: the `Lens` itself, its `vector` in a `ParameterSpace`, and its
local coordinates `y`. Those are scaled so that Gauss-Newton predicts a standard deviation of 1
along each. Powell et al. (2021) have no counterpart of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.settings import CONSTRAINED_STEP


@dataclass(frozen=True)
class LocalCoordinates:
    """Coordinates y in which vector = origin + step + bend(step, step) / 2, for step = axes @ y.

    At high signal-to-noise the good lenses lie along a thin, curved valley. The bend follows that
    curve, so that the log evidence is close to a quadratic in y.
    """

    origin: np.ndarray  # [component]
    axes: np.ndarray  # [component, coordinate]
    bend: np.ndarray  # [component, component, component]

    def vector(self, y: np.ndarray) -> np.ndarray:
        """Return the vector of the lens at `y`."""
        step = self.axes @ y
        return self.origin + step + self.bend @ step @ step / 2

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """Return the derivative [component, coordinate] of the vector at `y`."""
        return (np.eye(len(y)) + self.bend @ (self.axes @ y)) @ self.axes


@dataclass(frozen=True)
class Quadratic:
    """A model of -2 log evidence: gradient . (y - centre) + |root @ (y - centre)|^2."""

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray  # a square root of the inverse covariance of y

    def minimum(
        self, coordinates: LocalCoordinates, space: ParameterSpace, radius: float
    ) -> np.ndarray:
        """Return the y that minimises the model plus the penalty of the Gaussian priors.

        It lies within the flat priors, and within `radius` sigma of the centre. If no such y is
        found, the centre is returned.
        """
        sigmas_to_y = np.linalg.inv(self.root)
        gradient = self.gradient @ sigmas_to_y
        # The unknown z counts in units of the unconstrained step, so that the tolerances mean the
        # same every time.
        unconstrained_sigmas = float(np.linalg.norm(gradient)) / 2
        unit = max(min(unconstrained_sigmas, radius), 1.0)

        def y_at(z: np.ndarray) -> np.ndarray:
            return self.centre + sigmas_to_y @ z * unit

        def scaled_cost(z: np.ndarray) -> float:
            residuals = space.residuals(coordinates.vector(y_at(z)))
            return float(gradient @ z / unit + z @ z + residuals @ residuals / unit**2)

        def constraints(z: np.ndarray) -> np.ndarray:
            """Return values that are all positive where z is allowed."""
            inside_priors = space.slack(coordinates.vector(y_at(z)))
            inside_radius = 1 - z @ z * (unit / radius) ** 2
            return np.append(CONSTRAINED_STEP.prior_constraint_scale * inside_priors, inside_radius)

        z = optimize.minimize(
            scaled_cost,
            np.zeros(len(gradient)),
            method="SLSQP",
            constraints={"type": "ineq", "fun": constraints},
            options={"ftol": CONSTRAINED_STEP.tolerance, "eps": CONSTRAINED_STEP.difference_step},
        ).x
        # SLSQP may end outside its constraints.
        for _ in range(CONSTRAINED_STEP.max_shortenings):
            if constraints(z).min() > -CONSTRAINED_STEP.max_violation:
                return y_at(z)
            z /= CONSTRAINED_STEP.shortening
        return self.centre
