"""The source priors H = R^T R, by finite elements.

Lengths are in units of the source's size, so that a prior has no opinion on that size, and
through it on the slope. Each s^T H s approximates an integral over the source plane, so the
strength that multiplies it does not depend on the cell size. `stiffness` weighs the integrand at
each vertex; it is 1 unless the prior is adaptive.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..algebra import cholesky
from .assembly import screened_laplacian, upper_gram
from .mesh import Mesh

# The correlation length of the curvature prior, near the peak of the evidence for lenses that are
# a few beams across. A longer one smooths away their compact peaks, and biases the lens.
CURVATURE_LENGTH = 0.25


@dataclass(frozen=True)
class Prior:
    """R, with a label for each of its rows that survives a change of the mesh."""

    root: sparse.csr_matrix
    labels: np.ndarray
    upper: sparse.csr_matrix  # the upper triangle of H
    logdet: float


def magnitude(mesh: Mesh, stiffness: np.ndarray) -> Prior:
    """The integral of s^2."""
    diagonal = mesh.areas * stiffness
    root = sparse.diags(np.sqrt(diagonal), format="csr")
    return Prior(root, np.arange(mesh.nvertices), upper_gram(root), np.log(diagonal).sum())


def gradient(mesh: Mesh, stiffness: np.ndarray) -> Prior:
    """The integral of |grad s|^2 + s^2: a row for each edge, then one for each vertex."""
    n, nedges = mesh.nvertices, len(mesh.edges)
    real = mesh.edges < n
    at_ends = stiffness[np.where(real, mesh.edges, mesh.edges[:, :1])]
    values = np.sqrt(mesh.weights * np.sqrt(at_ends[:, 0] * at_ends[:, 1]))[:, None] * [1.0, -1.0]
    lengths = np.concatenate([[0], 1 + real[:, 1], np.ones(n, int)])
    root = sparse.csr_matrix(
        (
            np.concatenate([values[real], np.sqrt(mesh.areas * stiffness)]),
            np.concatenate([mesh.edges[real], np.arange(n)]),
            np.cumsum(lengths),
        ),
        shape=(nedges + n, n),
    )
    edge_labels = mesh.edges[:, 0] + (mesh.edges[:, 1].astype(np.int64) << 32)
    upper = upper_gram(root)
    labels = np.concatenate([edge_labels, np.arange(n)])
    return Prior(root, labels, upper, cholesky.logdet(upper, mesh.sites))


def curvature(mesh: Mesh, stiffness: np.ndarray) -> Prior:
    """The integral of (laplacian s - s / length^2)^2: H = G M^-1 G."""
    (root, upper), variances = screened_laplacian(mesh, CURVATURE_LENGTH), mesh.areas / stiffness
    logdet = 2 * cholesky.logdet(upper, mesh.sites) - np.log(variances).sum()
    root.data /= np.repeat(np.sqrt(variances), np.diff(root.indptr))
    return Prior(root, np.arange(mesh.nvertices), upper_gram(root), logdet)


PRIORS: dict[str, Callable[[Mesh, np.ndarray], Prior]] = {
    "curvature": curvature,
    "gradient": gradient,
    "magnitude": magnitude,
}
