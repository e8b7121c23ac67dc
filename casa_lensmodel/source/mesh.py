"""The Delaunay mesh of the source plane, and its finite-element geometry.

The mesh is closed by a ring of ghost vertices of zero brightness. Every real vertex is then
interior, so that its edge weights are positive and its Voronoi cell is finite, and both stay
continuous as the lens changes and edges flip.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..compiling import compiled, inlined
from ..errors import EvaluationError
from .delaunay import LATTICE_RADIUS, locate, triangulate

_NRING = 16
_RING_MARGIN = 1.5
# Folded images put vertices almost on top of each other. These two limits keep the prior's matrix
# well enough conditioned for a Cholesky factor; such vertices are still tied tightly together.
_LARGEST_WEIGHT = 1e3
_AREA_FLOOR = 1e-4  # of size^2 over the number of vertices


def centre_and_size(points: np.ndarray, emphasis: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of `points` and their mean distance from it, with weights that add up to 1."""
    centre = emphasis @ points
    offsets = points - centre
    return centre, float(emphasis @ np.sqrt(np.einsum("ij,ij->i", offsets, offsets)))


@dataclass(frozen=True)
class Mesh:
    """Vertices from `nvertices` on are ghosts. Areas are in units of size^2."""

    nvertices: int
    centre: np.ndarray
    size: float  # the unit of length of the priors, in arcsec
    step: float  # of the lattice, in arcsec
    lattice: np.ndarray
    triangles: np.ndarray
    neighbours: np.ndarray
    edges: np.ndarray  # [m, 2]; the first end is the lower number, and never a ghost
    weights: np.ndarray  # of each edge: the length of its Voronoi face over its own length
    areas: np.ndarray  # of each vertex's Voronoi cell

    @classmethod
    def build(cls, vertices: np.ndarray, enclosing: np.ndarray, size: float) -> Mesh:
        """The mesh on `vertices`, with its ring outside them and the points `enclosing`."""
        n, centre = len(vertices), vertices.mean(axis=0)
        offsets = vertices - centre
        outer = enclosing - centre
        radius = _RING_MARGIN * float(np.sqrt(np.einsum("ij,ij->i", outer, outer).max()))
        if not 0 < radius < 1e5 * size:
            raise EvaluationError("the rays do not span the source plane")
        step = radius / LATTICE_RADIUS
        turn = 2 * np.pi * np.arange(_NRING) / _NRING
        ring = LATTICE_RADIUS * np.column_stack([np.cos(turn), np.sin(turn)])
        lattice = np.rint(np.concatenate([offsets / step, ring])).astype(np.int64)
        try:
            triangles, neighbours = triangulate(lattice, _NRING)
        except ArithmeticError as error:
            raise EvaluationError(f"the rays cannot be triangulated: {error}") from None
        edges, weights, areas = _voronoi_geometry(lattice, triangles, neighbours, n)
        areas = areas * (step / size) ** 2 + _AREA_FLOOR / n
        weights = np.clip(weights, 0.0, _LARGEST_WEIGHT)
        return cls(n, centre, size, step, lattice, triangles, neighbours, edges, weights, areas)

    @property
    def points(self) -> np.ndarray:
        """Positions of the vertices and the ghosts, in arcsec."""
        return self.centre + self.lattice * self.step

    @property
    def sites(self) -> np.ndarray:
        """Positions of the vertices on the lattice."""
        return self.lattice[: self.nvertices]

    @property
    def is_real(self) -> np.ndarray:
        """For each triangle, whether it touches no ghost."""
        return self.triangles.max(axis=1) < self.nvertices

    def interpolation(
        self, points: np.ndarray, only: np.ndarray | None = None
    ) -> sparse.csr_matrix:
        """The matrix that interpolates vertex values linearly to `points`.

        Beyond the real triangles values fall off towards the ghosts. They are 0 in any triangle
        for which `only` is false.
        """
        scaled = np.clip((points - self.centre) / self.step, -LATTICE_RADIUS, LATTICE_RADIUS)
        targets = np.ascontiguousarray(np.rint(scaled), np.int64)
        found, weights = locate(self.lattice, self.triangles, self.neighbours, targets)
        corners = self.triangles[found]
        keep = (weights != 0) & (corners < self.nvertices)
        if only is not None:
            keep &= only[found, None]
        starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        shape = (len(points), self.nvertices)
        return sparse.csr_matrix((weights[keep], corners[keep], starts), shape=shape)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """The mean gradient over each Voronoi cell, per arcsec: [nvertices, 2]."""
        first, second = self.edges.T
        padded = np.concatenate([values, np.zeros(_NRING)])
        flux = self.weights * (padded[second] - padded[first]) / 2
        spans = (self.lattice[second] - self.lattice[first]) * self.step
        sums = [
            sum(np.bincount(end, flux * span, len(padded)) for end in (first, second))
            for span in spans.T
        ]
        return np.column_stack(sums)[: self.nvertices] / (self.areas[:, None] * self.size**2)


@inlined
def _cotangent(lattice: np.ndarray, apex: int, a: int, b: int) -> float:
    ax, ay = lattice[a, 0] - lattice[apex, 0], lattice[a, 1] - lattice[apex, 1]
    bx, by = lattice[b, 0] - lattice[apex, 0], lattice[b, 1] - lattice[apex, 1]
    return (ax * bx + ay * by) / abs(ax * by - ay * bx)


@compiled
def _voronoi_geometry(
    lattice: np.ndarray, triangles: np.ndarray, neighbours: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, their cotangent weights, and the Voronoi areas in lattice steps squared."""
    edges = np.empty((3 * len(lattice), 2), np.int32)
    weights, areas = np.empty(len(edges)), np.zeros(len(lattice))
    count = 0
    for t in range(len(triangles)):
        for k in range(3):
            a, b, other = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3], neighbours[t, k]
            if a > b or a >= n:
                continue
            far = triangles[other, 0] + triangles[other, 1] + triangles[other, 2] - a - b
            weight = (
                _cotangent(lattice, triangles[t, k], a, b) + _cotangent(lattice, far, a, b)
            ) / 2
            length2 = (lattice[a, 0] - lattice[b, 0]) ** 2 + (lattice[a, 1] - lattice[b, 1]) ** 2
            areas[a] += weight * length2 / 4
            areas[b] += weight * length2 / 4
            edges[count, 0], edges[count, 1], weights[count] = a, b, weight
            count += 1
    return edges[:count], weights[:count], areas[:n]
