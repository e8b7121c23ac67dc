"""The priors on the source: the regularisation operator R of eq. 5 of Powell et al. (2021).

For the surface brightness s at the vertices, and the regularisation strength lambda_s,

    P(s | lambda_s) = exp(-lambda_s s^T H s / 2) / Z_R,    where H = R^T R.

Each class here builds one kind of R by finite elements. Each s^T H s approximates an integral
over the source plane, so the strength does not depend on the cell size. Lengths are in units of the
source's size, so that a prior favours no size, and through that no slope of the mass profile.

The regularisation weights ([vertex]) weigh the integrand at each vertex. They are 1 unless the
prior is adaptive.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from casa_lensmodel.models.source.pixellated.assembly import screened_laplacian, upper_gram
from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.numerics.sparse.protocol import Factoriser, rows_of, whole_of

# The correlation length of the curvature prior, in units of the source's size. It is near the peak
# of the evidence for lenses that are a few beams across. A longer one smooths away their compact
# peaks, and biases the lens.
CURVATURE_LENGTH = 0.25


class Prior(ABC):
    """The matrices of a prior on one mesh, without its strength."""

    root: sparse.csr_matrix  # R, [row, vertex]
    labels: np.ndarray  # an integer for each row of R, which survives a change of the mesh
    upper: sparse.csr_matrix  # the upper triangle of H
    logdet: float  # log det H, for the evidence (eq. 10)

    @abstractmethod
    def derivatives(self, w_matrix: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of tr (W H) - log det H in the mesh's `weights` and `areas`.

        W is the symmetric `w_matrix`, of which only the entries that H has are needed.
        """


class Magnitude(Prior):
    """The prior for which s^T H s is the integral of s^2."""

    def __init__(self, mesh: Mesh, regularisation_weights: np.ndarray, _: Factoriser) -> None:
        self._mesh = mesh
        self._vertex_weights = regularisation_weights
        diagonal = mesh.areas * regularisation_weights
        self.root = sparse.diags(np.sqrt(diagonal), format="csr")
        self.labels = np.arange(mesh.nvertices)
        self.upper = upper_gram(self.root)
        self.logdet = np.log(diagonal).sum()

    def derivatives(self, w_matrix: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        per_area = w_matrix.diagonal() * self._vertex_weights - 1 / self._mesh.areas
        return np.zeros(len(self._mesh.edges)), per_area


class Gradient(Prior):
    """The prior for which s^T H s is the integral of |grad s|^2 + s^2.

    R has a row for the difference along each edge, and then one for each vertex.
    """

    def __init__(
        self, mesh: Mesh, regularisation_weights: np.ndarray, factoriser: Factoriser
    ) -> None:
        self._mesh = mesh
        self._factoriser = factoriser
        self._vertex_weights = regularisation_weights
        nvertices = mesh.nvertices
        nedges = len(mesh.edges)
        # A ghost has zero brightness, and so no column. It is weighed as its edge's other end.
        is_real = mesh.edges < nvertices
        end_weights = regularisation_weights[np.where(is_real, mesh.edges, mesh.edges[:, :1])]
        self._edge_weights = np.sqrt(end_weights[:, 0] * end_weights[:, 1])
        edge_values = np.sqrt(mesh.weights * self._edge_weights)[:, None] * [1.0, -1.0]
        vertex_values = np.sqrt(mesh.areas * regularisation_weights)

        values = np.concatenate([edge_values[is_real], vertex_values])
        columns = np.concatenate([mesh.edges[is_real], np.arange(nvertices)])
        edge_row_lengths = np.where(is_real[:, 1], 2, 1)
        row_starts = np.cumsum(np.concatenate([[0], edge_row_lengths, np.ones(nvertices, int)]))
        self.root = sparse.csr_matrix(
            (values, columns, row_starts), (nedges + nvertices, nvertices)
        )

        edge_labels = mesh.edges[:, 0] + (mesh.edges[:, 1].astype(np.int64) << 32)
        self.labels = np.concatenate([edge_labels, np.arange(nvertices)])
        self.upper = upper_gram(self.root)
        self.logdet = factoriser.analyse([self.upper], mesh.sites).logdet([1.0])

    def derivatives(self, w_matrix: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        per_entry = w_matrix - _sparse_inverse(self.upper, self._mesh, self._factoriser)
        per_weight = _across_edges(per_entry, self._mesh) * self._edge_weights
        return per_weight, per_entry.diagonal() * self._vertex_weights


class Curvature(Prior):
    """The prior for which s^T H s is the integral of (laplacian s - s / length^2)^2.

    That is H = G M^-1 G, so R = M^(-1/2) G. G is the `screened_laplacian`, and the diagonal matrix
    M holds the vertices' areas over their regularisation weights.
    """

    def __init__(
        self, mesh: Mesh, regularisation_weights: np.ndarray, factoriser: Factoriser
    ) -> None:
        self._mesh = mesh
        self._factoriser = factoriser
        self._variances = mesh.areas / regularisation_weights
        self.root, laplacian_upper = screened_laplacian(mesh, CURVATURE_LENGTH)
        of_laplacian = factoriser.analyse([laplacian_upper], mesh.sites).logdet([1.0])
        self.logdet = 2 * of_laplacian - np.log(self._variances).sum()
        self.root.data /= np.sqrt(self._variances)[rows_of(self.root)]  # This turns G into R.
        self.labels = np.arange(mesh.nvertices)
        self.upper = upper_gram(self.root)

    def derivatives(self, w_matrix: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        mesh = self._mesh
        laplacian, upper = screened_laplacian(mesh, CURVATURE_LENGTH)
        # This is M^-1 G W, which is right wherever G has an entry.
        product = sparse.diags(1 / self._variances) @ laplacian @ w_matrix
        per_entry = product + product.T - 2 * _sparse_inverse(upper, mesh, self._factoriser)
        per_log_variance = 1 - product.multiply(laplacian).sum(axis=1).A1
        per_area = per_entry.diagonal() / CURVATURE_LENGTH**2 + per_log_variance / mesh.areas
        return _across_edges(per_entry, mesh), per_area


def _sparse_inverse(
    upper: sparse.csr_matrix, mesh: Mesh, factoriser: Factoriser
) -> sparse.csr_matrix:
    """Return the inverse of the matrix that has this upper triangle, where that has entries."""
    inverse = upper.copy()
    (inverse.data,) = factoriser.analyse([upper], mesh.sites).inverse_entries([1.0])
    return whole_of(inverse)


def _across_edges(matrix: sparse.csr_matrix, mesh: Mesh) -> np.ndarray:
    """Return d^T `matrix` d for the difference d along each edge, in which a ghost counts as 0."""
    first, second = mesh.edges.T
    is_real = second < mesh.nvertices
    diagonal = matrix.diagonal()
    result = diagonal[first]
    first, second = first[is_real], second[is_real]
    result[is_real] += diagonal[second] - 2 * matrix.tocsr()[first, second].A1
    return result


PRIORS: dict[str, Callable[[Mesh, np.ndarray, Factoriser], Prior]] = {
    "curvature": Curvature,
    "gradient": Gradient,
    "magnitude": Magnitude,
}
