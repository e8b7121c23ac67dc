"""Where in the source plane the source is detected.

The significance of a single vertex depends on the prior and the cell more than on the data. A
magnitude prior leaves neighbouring vertices independent, so that on a fine mesh none of them is
significant, however bright the source. The few that stand out are not a fair sample of its
magnification. So the source is also sought after smoothing, on ever larger scales, until the region
accounts for the lensed flux.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from casa_lensmodel.models.source.pixellated.assembly import screened_laplacian
from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.models.source.settings import DETECTION
from casa_lensmodel.numerics.sparse.choice import usual_factoriser


def detected_region(
    mesh: Mesh, brightness: np.ndarray, draws: np.ndarray, lensed_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return which vertices hold the source, and its highest significance in sigma.

    The rows of `draws` are errors of the `brightness`, from its posterior. `lensed_weights` turn
    a brightness into the lensed flux. If nothing is detected, the region is the highest island.
    """
    sources = np.column_stack([brightness, draws.T])
    lensed_flux = lensed_weights @ brightness
    region = np.zeros(mesh.nvertices, bool)
    highest = _significance(sources)  # on the scale that has the highest peak so far
    for length in (0.0, *DETECTION.smoothing_lengths):
        significance = _significance(_smoothed(mesh, sources, length))
        region |= _islands(mesh, significance, DETECTION.peak_sigma)
        if significance.max() > highest.max():
            highest = significance
        flux_outside, *errors = np.where(region, 0.0, lensed_weights) @ sources
        noise = np.sqrt(np.mean(np.square(errors)))
        if region.any() and flux_outside <= DETECTION.max_fraction_outside * lensed_flux + noise:
            break
    if not region.any():
        region = _islands(mesh, highest, highest.max())
    for _ in range(DETECTION.min_vertices):
        if region.sum() >= DETECTION.min_vertices:
            break
        region = _with_neighbours(mesh, region)
    return region, float(highest.max())


def _real_edges(mesh: Mesh) -> np.ndarray:
    """Return the edges that touch no ghost: [edge, 2]."""
    return mesh.edges[mesh.edges[:, 1] < mesh.nvertices]


def _with_neighbours(mesh: Mesh, region: np.ndarray) -> np.ndarray:
    """Return the region, and every vertex that an edge joins to it."""
    edges = _real_edges(mesh)
    wider = region.copy()
    wider[edges[region[edges].any(axis=1)]] = True
    return wider


def _significance(sources: np.ndarray) -> np.ndarray:
    """Return the first column over the rms of the others."""
    return sources[:, 0] / np.sqrt(np.mean(sources[:, 1:] ** 2, axis=1))


def _smoothed(mesh: Mesh, sources: np.ndarray, length: float) -> np.ndarray:
    """Return the x that solves (1 - length^2 laplacian) x = s, for each column s of `sources`."""
    if length == 0:
        return sources
    _, upper = screened_laplacian(mesh, length)
    factor = usual_factoriser().analyse([upper], mesh.sites).factor([1.0])
    return factor.solve(mesh.areas[:, None] / length**2 * sources)


def _islands(mesh: Mesh, significance: np.ndarray, peak: float) -> np.ndarray:
    """Return the vertices above the outskirts' level that are joined to one that reaches `peak`."""
    above = significance >= min(DETECTION.outskirts_sigma, peak)
    edges = _real_edges(mesh)
    edges = edges[above[edges].all(axis=1)]
    shape = (mesh.nvertices, mesh.nvertices)
    graph = sparse.coo_matrix((np.ones(len(edges)), tuple(edges.T)), shape=shape)
    _, islands = connected_components(graph, directed=False)
    return np.isin(islands, islands[significance >= peak])
