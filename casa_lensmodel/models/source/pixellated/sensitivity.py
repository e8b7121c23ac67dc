"""Derivatives with respect to the rays, of anything that depends on them through the mesh.

The rays set the vertices, the ghosts and the source's size. Those set the weights of the edges and
the areas of the cells, and so the prior; with the rays they also set the lensing operator L. Each
function here takes one step of that chain backwards, with the triangles held. The weights and the
areas are continuous where an edge flips, so the derivatives hold on both sides of a flip.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casa_lensmodel.models.source.pixellated.mesh import SETTINGS, centre_and_size
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.compiling import compiled, inlined

# Takes the vertices about each ray and L's entries for them, both [pixel, corner] and both 0 for a
# ghost. It returns the derivatives in those entries.
PerLensing = Callable[[np.ndarray, np.ndarray], np.ndarray]


def per_ray(
    plane: SourcePlane, per_weight: np.ndarray, per_area: np.ndarray, per_lensing: PerLensing
) -> np.ndarray:
    """Return the derivative in each ray, per arcsec: [pixel, (dra, ddec)].

    `per_weight` and `per_area` are the derivatives in `mesh.weights` and `mesh.areas`.
    """
    mesh = plane.mesh
    recipe = plane.recipe
    nvertices = mesh.nvertices
    per_lattice_area = np.pad(per_area, (0, SETTINGS.nghosts)) * (mesh.step / mesh.size) ** 2
    is_clipped = (mesh.weights == 0) | (mesh.weights == SETTINGS.max_edge_weight)
    per_point = _per_lattice_point(
        mesh.lattice,
        mesh.triangles,
        mesh.neighbours,
        nvertices,
        np.where(is_clipped, 0.0, per_weight),
        per_lattice_area,
    )
    per_point /= mesh.step
    result = np.zeros_like(plane.rays)
    if nvertices < len(plane.rays):
        result, of_lensing = _through_lensing(plane, per_lensing)
        per_point += of_lensing
    result[recipe.casting] += per_point[:nvertices]
    result += _through_ghosts(plane, per_point[nvertices:])
    per_size = -2 * per_area @ (mesh.areas - SETTINGS.area_floor / nvertices) / mesh.size
    return result + per_size * _size_per_ray(plane.rays, recipe.brightness_weights)


def _through_lensing(plane: SourcePlane, per_lensing: PerLensing) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives by way of L: in the rays, and in the vertices and the ghosts."""
    mesh = plane.mesh
    containing, shares = mesh.locate(plane.rays)
    corners = mesh.triangles[containing]
    is_real = corners < mesh.nvertices
    values = is_real * per_lensing(is_real * corners, is_real * shares)
    # This is the gradient, within each triangle, of the plane through those values at its corners.
    points = mesh.lattice[corners] * mesh.step
    (ax, ay), (bx, by) = (points[:, 1:] - points[:, :1]).transpose(1, 2, 0)
    along_a, along_b = (values[:, 1:] - values[:, :1]).T
    gradient = np.column_stack([along_a * by - along_b * ay, along_b * ax - along_a * bx])
    gradient /= (ax * by - ay * bx)[:, None]
    # A ray that casts a vertex moves with it.
    gradient[plane.recipe.casting] = 0.0
    per_point = np.zeros((len(mesh.lattice), 2))
    np.subtract.at(per_point, corners, shares[:, :, None] * gradient[:, None])
    return gradient, per_point


def _through_ghosts(plane: SourcePlane, per_ghost: np.ndarray) -> np.ndarray:
    """Return the derivatives in the rays by way of the ring of ghosts.

    Its centre is the mean of the vertices, and its radius follows the farthest ray.
    """
    mesh = plane.mesh
    offsets = plane.rays - mesh.centre
    farthest = np.einsum("ij,ij->i", offsets, offsets).argmax()
    per_log_radius = np.vdot(per_ghost, mesh.lattice[mesh.nvertices :] * mesh.step)
    result = np.zeros_like(offsets)
    result[farthest] = per_log_radius * offsets[farthest] / np.sum(offsets[farthest] ** 2)
    per_centre = per_ghost.sum(axis=0) - result[farthest]
    result[plane.recipe.casting] += per_centre / mesh.nvertices
    return result


def _size_per_ray(rays: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the derivative of the size of `centre_and_size` in each ray: [pixel, 2]."""
    offsets = rays - centre_and_size(rays, weights)[0]
    directions = offsets / np.maximum(np.hypot(*offsets.T), np.finfo(float).tiny)[:, None]
    return weights[:, None] * (directions - weights @ directions)


@inlined
def _add_cotangent(
    lattice: np.ndarray, apex: int, a: int, b: int, factor: float, per_point: np.ndarray
) -> float:
    """Return the cotangent at `apex`, and add `factor` times its derivatives to `per_point`."""
    ax, ay = lattice[a, 0] - lattice[apex, 0], lattice[a, 1] - lattice[apex, 1]
    bx, by = lattice[b, 0] - lattice[apex, 0], lattice[b, 1] - lattice[apex, 1]
    cross = ax * by - ay * bx
    ratio = (ax * bx + ay * by) / cross
    scale = factor / abs(cross)
    for corner, x, y in (
        (a, bx - ratio * by, by + ratio * bx),
        (b, ax + ratio * ay, ay - ratio * ax),
    ):
        per_point[corner, 0] += scale * x
        per_point[corner, 1] += scale * y
        per_point[apex, 0] -= scale * x
        per_point[apex, 1] -= scale * y
    return ratio if cross > 0 else -ratio


@compiled
def _per_lattice_point(
    lattice: np.ndarray,
    triangles: np.ndarray,
    neighbours: np.ndarray,
    nvertices: int,
    per_weight: np.ndarray,
    per_area: np.ndarray,
) -> np.ndarray:
    """Return the derivatives in the vertices and the ghosts, for each step of the lattice.

    This meets the edges in the order of `mesh._voronoi_geometry`, whose arithmetic it reverses.
    """
    per_point = np.zeros((len(lattice), 2))
    edge = 0
    for t in range(len(triangles)):
        for k in range(3):
            a, b = np.int64(triangles[t, (k + 1) % 3]), np.int64(triangles[t, (k + 2) % 3])
            if a > b or a >= nvertices:
                continue
            other = neighbours[t, k]
            far = triangles[other, 0] + triangles[other, 1] + triangles[other, 2] - a - b
            x, y = lattice[a, 0] - lattice[b, 0], lattice[a, 1] - lattice[b, 1]
            of_areas = (per_area[a] + per_area[b]) / 4
            per_cotangent = (per_weight[edge] + of_areas * (x * x + y * y)) / 2
            cotangents = _add_cotangent(
                lattice, np.int64(triangles[t, k]), a, b, per_cotangent, per_point
            )
            cotangents += _add_cotangent(lattice, far, a, b, per_cotangent, per_point)
            for end, sign in ((a, 1.0), (b, -1.0)):
                per_point[end, 0] += sign * of_areas * cotangents * x
                per_point[end, 1] += sign * of_areas * cotangents * y
            edge += 1
    return per_point
