"""The normal equations A s = b for the source, A = L^T C L + strength * H."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.data_term import DataTerm, signs
from casa_lensmodel.models.source.pixellated.assembly import gram_product
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.sparse.cholesky import SparseCholesky

# Rounding a factor to single precision changes P by about 1e-7 times the root of this ratio of its
# largest diagonal to the data's.
_STIFFEST = 1e10


class System:
    """The equations for one lens and one strength. Factors are made when first needed."""

    def __init__(self, term: DataTerm, plane: SourcePlane, strength: float) -> None:
        self.term, self.plane, self.strength = term, plane, strength
        self.size = plane.mesh.nvertices
        self.rhs = plane.to_vertices(term.rhs)

    def apply(self, source: np.ndarray, single: bool = False) -> np.ndarray:
        """A s; `single` is the precision of the convolution."""
        plane = self.plane
        data = plane.to_vertices(self.term.apply(plane.to_pixels(source), single))
        return data + self.strength * gram_product(plane.prior.root, source)

    def excess(self, sources: np.ndarray) -> np.ndarray:
        """(A - P) s, in the precision of s."""
        return self.plane.to_vertices(self.term.off_diagonal(self.plane.to_pixels(sources)))

    def chi2(self, source: np.ndarray) -> float:
        sky = self.plane.to_pixels(source)
        return self.term.sums.power + float(sky @ (self.term.apply(sky) - 2 * self.term.rhs))

    def penalty(self, source: np.ndarray) -> float:
        """strength * s^T H s."""
        roughness = self.plane.prior.root @ source
        return self.strength * float(roughness @ roughness)

    @lazy
    def preconditioner(self) -> SparseCholesky:
        """The paper's P: A, with the beam replaced by its central pixel."""
        return SparseCholesky(self.plane.pattern, [self.term.diagonal, self.strength])

    @lazy
    def lean_preconditioner(self) -> SparseCholesky:
        """The same with the same log det, but stored in single precision if that is enough."""
        data, prior = self.term.diagonal, self.strength * self.plane.prior.upper.data.max()
        if not (1e-20 < data < 1e20 and prior < _STIFFEST * data):
            return self.preconditioner
        return SparseCholesky(self.plane.pattern, [data, self.strength], np.float32)

    def factorise(self) -> SparseCholesky:
        """Make the lean preconditioner now."""
        return self.lean_preconditioner

    @property
    def papers_logdet(self) -> float:
        """log det P."""
        return self.lean_preconditioner.logdet

    @lazy
    def dense_factor(self) -> np.ndarray:
        """The lower Cholesky factor of A itself."""
        matrix = np.ascontiguousarray(self.term.projected(self.plane))
        prior = self.plane.prior.upper.tocoo()
        matrix[prior.row, prior.col] += self.strength * prior.data
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise EvaluationError("the source's matrix is not positive definite")
        return factor

    @property
    def exact_logdet(self) -> float:
        return 2 * float(np.log(np.diag(self.dense_factor)).sum())

    def probe(self, seed: int) -> np.ndarray:
        """A reproducible random vector of covariance P."""
        pixels, prior = np.arange(len(self.term.rhs)), self.plane.prior
        data = np.sqrt(self.term.diagonal) * self.plane.to_vertices(signs(pixels, 2 * seed))
        return data + np.sqrt(self.strength) * (prior.root.T @ signs(prior.labels, 2 * seed + 1))
