"""The priors on the source: the regularisation operator R of eq. 5 of Powell et al. (2021).

For the surface brightness s at the vertices, and the regularisation strength lambda_s,

    P(s | lambda_s) = exp(-lambda_s s^T H s / 2) / Z_R,    where H = R^T R.

Each function here builds one kind of R by finite elements. Each s^T H s approximates an integral
over the source plane, so the strength does not depend on the cell size. Lengths are in units of the
source's size, so that a prior favours no size, and through that no slope of the mass profile.

The regularisation weights ([vertex]) weigh the integrand at each vertex. They are 1 unless the
prior is adaptive.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from casa_lensmodel.models.source.pixellated.assembly import screened_laplacian, upper_gram
from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.numerics.sparse import cholesky

# The correlation length of the curvature prior, in units of the source's size. It is near the peak
# of the evidence for lenses that are a few beams across. A longer one smooths away their compact
# peaks, and biases the lens.
CURVATURE_LENGTH = 0.25


@dataclass(frozen=True)
class Prior:
    """The matrices of a prior on one mesh, without its strength."""

    root: sparse.csr_matrix  # R, [row, vertex]
    labels: np.ndarray  # an integer for each row of R, which survives a change of the mesh
    upper: sparse.csr_matrix  # the upper triangle of H
    logdet: float  # log det H, for the evidence (eq. 10)


def magnitude(mesh: Mesh, regularisation_weights: np.ndarray) -> Prior:
    """Return the prior for which s^T H s is the integral of s^2."""
    diagonal = mesh.areas * regularisation_weights
    root = sparse.diags(np.sqrt(diagonal), format="csr")
    return Prior(root, np.arange(mesh.nvertices), upper_gram(root), np.log(diagonal).sum())


def gradient(mesh: Mesh, regularisation_weights: np.ndarray) -> Prior:
    """Return the prior for which s^T H s is the integral of |grad s|^2 + s^2.

    R has a row for the difference along each edge, and then one for each vertex.
    """
    nvertices = mesh.nvertices
    nedges = len(mesh.edges)
    # A ghost has zero brightness, and so no column. It takes the weight of its edge's other end.
    is_real = mesh.edges < nvertices
    end_weights = regularisation_weights[np.where(is_real, mesh.edges, mesh.edges[:, :1])]
    edge_scales = np.sqrt(mesh.weights * np.sqrt(end_weights[:, 0] * end_weights[:, 1]))
    edge_values = edge_scales[:, None] * [1.0, -1.0]
    vertex_values = np.sqrt(mesh.areas * regularisation_weights)

    values = np.concatenate([edge_values[is_real], vertex_values])
    columns = np.concatenate([mesh.edges[is_real], np.arange(nvertices)])
    edge_row_lengths = np.where(is_real[:, 1], 2, 1)
    row_starts = np.cumsum(np.concatenate([[0], edge_row_lengths, np.ones(nvertices, int)]))
    root = sparse.csr_matrix((values, columns, row_starts), shape=(nedges + nvertices, nvertices))

    edge_labels = mesh.edges[:, 0] + (mesh.edges[:, 1].astype(np.int64) << 32)
    labels = np.concatenate([edge_labels, np.arange(nvertices)])
    upper = upper_gram(root)
    return Prior(root, labels, upper, cholesky.logdet(upper, mesh.sites))


def curvature(mesh: Mesh, regularisation_weights: np.ndarray) -> Prior:
    """Return the prior for which s^T H s is the integral of (laplacian s - s / length^2)^2.

    That is H = G M^-1 G, so R = M^(-1/2) G. G is the `screened_laplacian`, and the diagonal matrix
    M holds the vertices' areas over their regularisation weights.
    """
    root, laplacian_upper = screened_laplacian(mesh, CURVATURE_LENGTH)
    variances = mesh.areas / regularisation_weights
    logdet = 2 * cholesky.logdet(laplacian_upper, mesh.sites) - np.log(variances).sum()
    root.data /= np.repeat(np.sqrt(variances), np.diff(root.indptr))  # This turns G into R.
    return Prior(root, np.arange(mesh.nvertices), upper_gram(root), logdet)


PRIORS: dict[str, Callable[[Mesh, np.ndarray], Prior]] = {
    "curvature": curvature,
    "gradient": gradient,
    "magnitude": magnitude,
}
