"""How chi2 responds to a small change of the rays, when the source is free to readjust.

The Gauss-Newton steps of the lens, and the linear scans for substructure, are built on this.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.settings import SOLVER
from casa_lensmodel.likelihood.solvers import StoppingRule
from casa_lensmodel.numerics.parallel.threads import in_threads


def whitener(curvature: np.ndarray, floor: float) -> np.ndarray:
    """Return columns along which the matrix `curvature`, with `floor` added, is the identity."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors / np.sqrt(np.maximum(values, 0.0) + floor)


def sky_gradient(system: NormalEquations, source: np.ndarray) -> np.ndarray:
    """Return the change in a pixel's brightness for each arcsec that its ray moves: [pixel, 2]."""
    return system.plane.lensing @ system.plane.mesh.gradient(source)


def dirty_residual(system: NormalEquations, source: np.ndarray) -> np.ndarray:
    """Return the dirty residual: the gradient of -chi2 / 2 in the pixels' surface brightness."""
    return system.term.rhs - system.term.apply(system.plane.to_pixels(source))


@dataclass(frozen=True)
class MarginalisedChanges:
    """What is left of some changes of the lensed sky, once the source has absorbed what it can."""

    remainder: np.ndarray  # [change, pixel]
    seen: np.ndarray  # C times the remainder, which is its dirty image
    roughness: np.ndarray  # sqrt(strength) R times what the source absorbed: [change, row of R]

    @classmethod
    def of(
        cls, inverter: Inverter, system: NormalEquations, changes: np.ndarray, floor: float
    ) -> MarginalisedChanges:
        """Fit the source to each row of `changes` ([change, pixel]), and return what is left.

        A curvature below `floor` is not worth resolving.
        """
        term = system.term
        plane = system.plane
        dirty_changes = np.array(list(in_threads(term.apply, changes, inverter.nthreads)))
        # Making them orthogonal first keeps the loose solves from swamping the weak directions.
        basis = whitener(changes @ dirty_changes.T, floor)

        def absorb(dirty_change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the source that best fits one change, and the dirty image of that source."""
            rhs = plane.to_vertices(dirty_change)
            residual = SOLVER.loose_tolerance * float(np.linalg.norm(rhs))
            goal = StoppingRule(SOLVER.response_maxiter, residual, single=True)
            source = inverter.solver.solve(system, rhs, goal).values
            return source, term.apply(plane.to_pixels(source))

        fits = in_threads(absorb, basis.T @ dirty_changes, inverter.nthreads)
        sources, dirty_models = zip(*fits, strict=True)
        # These two go back from the orthogonal combinations to the changes themselves.
        absorbed = np.linalg.solve(basis.T, np.array(sources))
        explained = np.linalg.solve(basis.T, np.array(dirty_models))
        roughness = np.sqrt(system.strength) * (plane.prior.root @ absorbed.T).T
        return cls(changes - plane.to_pixels(absorbed.T).T, dirty_changes - explained, roughness)

    @property
    def curvature(self) -> np.ndarray:
        """Half the Hessian of chi2 plus the prior's penalty, in the amounts of the changes."""
        return self.remainder @ self.seen.T + self.roughness @ self.roughness.T
