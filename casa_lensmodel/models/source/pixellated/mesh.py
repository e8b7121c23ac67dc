"""The Delaunay mesh of the source plane, and its finite-element geometry.

The mesh is closed by a ring of ghost vertices of zero brightness. Every real vertex is then
interior, so that its edge weights are positive and its Voronoi cell is finite, and both stay
continuous as the lens changes and edges flip.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.delaunay import LATTICE_RADIUS, locate, triangulate


@dataclass(frozen=True)
class MeshSettings:
    """The tuned constants of the mesh. All were chosen by trial or by judgement."""

    nghosts: int = 16
    # The ring of ghosts lies this many times as far from the centre as the farthest ray.
    ring_margin: float = 1.5
    # Rays are refused if the ring is this many times as large as the source.
    max_ring_radius: float = 1e5
    # Folded images put vertices almost on top of each other. These two limits keep the prior's
    # matrix well enough conditioned for a Cholesky factor; such vertices are still tied tightly
    # together. The floor is added to each area, in units of size^2 over the number of vertices.
    max_edge_weight: float = 1e3
    area_floor: float = 1e-4


SETTINGS = MeshSettings()


def centre_and_size(points: np.ndarray, brightness_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of `points` ([n, 2]), and their mean distance from it.

    Both means take the weights in the second argument, which add up to 1.
    """
    centre = brightness_weights @ points
    offsets = points - centre
    return centre, float(brightness_weights @ np.sqrt(np.einsum("ij,ij->i", offsets, offsets)))


@dataclass(frozen=True)
class Mesh:
    """A Delaunay mesh on the source plane.

    The vertices from number `nvertices` on are the ghosts. `delaunay` explains the lattice, the
    triangles and their neighbours.
    """

    nvertices: int
    centre: np.ndarray  # the (dra, ddec) of the lattice's origin, in arcsec
    size: float  # the source's size in arcsec, which is the unit of length of the priors
    step: float  # the spacing of the lattice, in arcsec
    lattice: np.ndarray  # the integer position of each vertex and ghost, [n, 2]
    triangles: np.ndarray  # [triangle, 3]
    neighbours: np.ndarray  # [triangle, 3]
    edges: np.ndarray  # [edge, 2]; the first end is the lower number, and never a ghost
    weights: np.ndarray  # for each edge, the length of its Voronoi face over that of the edge
    areas: np.ndarray  # the area of each vertex's Voronoi cell, in units of size^2

    @classmethod
    def build(cls, vertices: np.ndarray, enclosing: np.ndarray, size: float) -> Mesh:
        """Return the mesh on `vertices`, with its ring outside the points `enclosing`.

        Both are [n, 2] in arcsec, and `enclosing` reaches at least as far as the vertices.
        """
        n = len(vertices)
        centre = vertices.mean(axis=0)
        offsets = vertices - centre
        outer = enclosing - centre
        radius = SETTINGS.ring_margin * float(np.sqrt(np.einsum("ij,ij->i", outer, outer).max()))
        if not 0 < radius < SETTINGS.max_ring_radius * size:
            raise EvaluationError("the rays do not span the source plane")
        step = radius / LATTICE_RADIUS
        angles = 2 * np.pi * np.arange(SETTINGS.nghosts) / SETTINGS.nghosts
        ring = LATTICE_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
        lattice = np.rint(np.concatenate([offsets / step, ring])).astype(np.int64)
        try:
            triangles, neighbours = triangulate(lattice, SETTINGS.nghosts)
        except ArithmeticError as error:
            raise EvaluationError(f"the rays cannot be triangulated: {error}") from None
        edges, weights, areas = _voronoi_geometry(lattice, triangles, neighbours, n)
        areas = areas * (step / size) ** 2 + SETTINGS.area_floor / n
        weights = np.clip(weights, 0.0, SETTINGS.max_edge_weight)
        return cls(n, centre, size, step, lattice, triangles, neighbours, edges, weights, areas)

    @property
    def points(self) -> np.ndarray:
        """The positions of the vertices and the ghosts, in arcsec: [n, 2]."""
        return self.centre + self.lattice * self.step

    @property
    def sites(self) -> np.ndarray:
        """The positions of the vertices on the lattice, without the ghosts: [nvertices, 2]."""
        return self.lattice[: self.nvertices]

    @property
    def is_real(self) -> np.ndarray:
        """For each triangle, whether it touches no ghost."""
        return self.triangles.max(axis=1) < self.nvertices

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the triangle of each of `points` ([n, 2], arcsec), and its corners' shares."""
        scaled = np.clip((points - self.centre) / self.step, -LATTICE_RADIUS, LATTICE_RADIUS)
        targets = np.ascontiguousarray(np.rint(scaled), np.int64)
        containing, shares = locate(self.lattice, self.triangles, self.neighbours, targets)
        return containing, shares

    def interpolation(
        self, points: np.ndarray, only: np.ndarray | None = None
    ) -> sparse.csr_matrix:
        """Return the matrix that interpolates vertex values linearly to `points` ([n, 2], arcsec).

        Beyond the real triangles values fall off towards the ghosts. They are 0 in any triangle
        for which `only` is false.
        """
        containing, weights = self.locate(points)
        corners = self.triangles[containing]
        keep = (weights != 0) & (corners < self.nvertices)
        if only is not None:
            keep &= only[containing, None]
        starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        shape = (len(points), self.nvertices)
        return sparse.csr_matrix((weights[keep], corners[keep], starts), shape=shape)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return the mean gradient of `values` in each Voronoi cell, per arcsec: [vertex, 2]."""
        first, second = self.edges.T
        padded = np.concatenate([values, np.zeros(SETTINGS.nghosts)])
        # By Gauss's theorem, the mean gradient is a sum over the faces of the cell.
        flux = self.weights * (padded[second] - padded[first]) / 2
        spans = (self.lattice[second] - self.lattice[first]) * self.step
        sums = [
            sum(np.bincount(end, flux * span, len(padded)) for end in (first, second))
            for span in spans.T
        ]
        return np.column_stack(sums)[: self.nvertices] / (self.areas[:, None] * self.size**2)


@inlined
def _cotangent(lattice: np.ndarray, apex: int, a: int, b: int) -> float:
    """Return the cotangent of the angle at `apex`, in its triangle with a and b."""
    ax, ay = lattice[a, 0] - lattice[apex, 0], lattice[a, 1] - lattice[apex, 1]
    bx, by = lattice[b, 0] - lattice[apex, 0], lattice[b, 1] - lattice[apex, 1]
    return (ax * bx + ay * by) / abs(ax * by - ay * bx)


@compiled
def _voronoi_geometry(
    lattice: np.ndarray, triangles: np.ndarray, neighbours: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges, their cotangent weights, and the n Voronoi areas in lattice steps^2."""
    edges = np.empty((3 * len(lattice), 2), np.int32)
    weights = np.empty(len(edges))
    areas = np.zeros(len(lattice))
    count = 0
    for t in range(len(triangles)):
        for k in range(3):
            a, b = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3]
            other = neighbours[t, k]
            # Take each edge once, and none that joins two ghosts.
            if a > b or a >= n:
                continue
            far = triangles[other, 0] + triangles[other, 1] + triangles[other, 2] - a - b
            weight = (
                _cotangent(lattice, triangles[t, k], a, b) + _cotangent(lattice, far, a, b)
            ) / 2
            length_squared = (lattice[a, 0] - lattice[b, 0]) ** 2 + (
                lattice[a, 1] - lattice[b, 1]
            ) ** 2
            areas[a] += weight * length_squared / 4
            areas[b] += weight * length_squared / 4
            edges[count, 0] = a
            edges[count, 1] = b
            weights[count] = weight
            count += 1
    return edges[:count], weights[:count], areas[:n]
