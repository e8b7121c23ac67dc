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
from casa_lensmodel.numerics.sparse.cholesky import Pattern, SparseCholesky

DETECTED, _OUTSKIRTS = 4.0, 1.0  # in sigma
_LENGTHS = 2.0 ** np.arange(-6, 0)  # of the smoothing, in units of the source's size
# The magnification of a single vertex does not depend on its brightness, and would have no error.
_FEWEST_VERTICES = 7
_LEFT_OVER = 0.05  # the share of the lensed flux, beyond its noise, that may lie outside the region


def detected_region(
    mesh: Mesh, brightness: np.ndarray, draws: np.ndarray, lensed_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return which vertices hold the source, and its highest significance in sigma.

    The rows of `draws` are errors of the `brightness`, from its posterior. `lensed_weights` turn
    a brightness into the lensed flux. If nothing is detected, the region is the highest island.
    """
    sources = np.column_stack([brightness, draws.T])
    region, highest = np.zeros(mesh.nvertices, bool), _significance(sources)
    for length in (0.0, *_LENGTHS):
        significance = _significance(_smoothed(mesh, sources, length) if length else sources)
        region |= _islands(mesh, significance, DETECTED)
        highest = max(highest, significance, key=np.max)
        outside, *errors = (lensed_weights * ~region) @ sources
        allowed = _LEFT_OVER * (lensed_weights @ brightness) + np.sqrt(np.mean(np.square(errors)))
        if region.any() and outside <= allowed:
            break
    if not region.any():
        region = _islands(mesh, highest, highest.max())
    for _ in range(_FEWEST_VERTICES):
        if region.sum() < _FEWEST_VERTICES:
            region = _with_neighbours(mesh, region)
    return region, float(highest.max())


def _with_neighbours(mesh: Mesh, region: np.ndarray) -> np.ndarray:
    edges, wider = mesh.edges[mesh.edges[:, 1] < mesh.nvertices], region.copy()
    wider[edges[region[edges].any(axis=1)]] = True
    return wider


def _significance(sources: np.ndarray) -> np.ndarray:
    """Return the first column over the rms of the others."""
    return sources[:, 0] / np.sqrt(np.mean(sources[:, 1:] ** 2, axis=1))


def _smoothed(mesh: Mesh, sources: np.ndarray, length: float) -> np.ndarray:
    """Solve (1 - length^2 laplacian) x = s for each column s."""
    factor = SparseCholesky(Pattern([screened_laplacian(mesh, length)[1]], mesh.sites), [1.0])
    return factor.solve(mesh.areas[:, None] / length**2 * sources)


def _islands(mesh: Mesh, significance: np.ndarray, peak: float) -> np.ndarray:
    """Return the vertices above 1 sigma that are joined to one that reaches `peak`."""
    above = significance >= min(_OUTSKIRTS, peak)
    edges = mesh.edges[mesh.edges[:, 1] < mesh.nvertices]
    edges = edges[above[edges].all(axis=1)]
    graph = sparse.coo_matrix((np.ones(len(edges)), tuple(edges.T)), shape=(mesh.nvertices,) * 2)
    islands = connected_components(graph, directed=False)[1]
    return np.isin(islands, islands[significance >= peak])
