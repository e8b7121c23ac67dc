"""How the data answer a small change of the rays, when the source is free to readjust."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.likelihood.solvers import Goal
from casa_lensmodel.numerics.parallel.threads import in_threads


def whitener(curvature: np.ndarray, floor: float) -> np.ndarray:
    """Columns along which the curvature, with `floor` added, is 1."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors / np.sqrt(np.maximum(values, 0.0) + floor)


def sky_gradient(system: System, source: np.ndarray) -> np.ndarray:
    """[pixel, 2]: the change of its brightness, for each arcsec that its ray moves."""
    return system.plane.lensing @ system.plane.mesh.gradient(source)


def pull(system: System, source: np.ndarray) -> np.ndarray:
    """The gradient of -chi2 / 2 in the brightness of the pixels: the dirty residual."""
    return system.term.rhs - system.term.apply(system.plane.to_pixels(source))


@dataclass(frozen=True)
class Unabsorbed:
    """What is left of some changes of the sky, once the source has absorbed what it can."""

    remainder: np.ndarray  # [change, pixel]
    seen: np.ndarray  # the same through the beam
    roughness: np.ndarray  # sqrt(strength) R times what the source absorbed

    @classmethod
    def of(
        cls, inverter: Inverter, system: System, changes: np.ndarray, floor: float
    ) -> Unabsorbed:
        """A curvature below `floor` is not worth resolving."""
        term, plane = system.term, system.plane
        seen = np.array(list(in_threads(term.apply, changes, inverter.nthreads)))
        # Making them orthogonal first keeps the loose solves from swamping the weak directions.
        basis = whitener(changes @ seen.T, floor)

        def absorb(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rhs = plane.to_vertices(row)
            goal = Goal(300, 1e-3 * float(np.linalg.norm(rhs)), single=True)
            values = inverter.solver.solve(system, rhs, goal).values
            return values, term.apply(plane.to_pixels(values))

        found = zip(*in_threads(absorb, basis.T @ seen, inverter.nthreads), strict=True)
        absorbed, explained = (np.linalg.solve(basis.T, np.array(each)) for each in found)
        roughness = np.sqrt(system.strength) * (plane.prior.root @ absorbed.T).T
        return cls(changes - plane.to_pixels(absorbed.T).T, seen - explained, roughness)

    @property
    def curvature(self) -> np.ndarray:
        return self.remainder @ self.seen.T + self.roughness @ self.roughness.T
