"""The normal equations for the source (eqs. 7, 8 and 15), and their preconditioner (eq. 17).

The numbers are those of Powell et al. (2021). The most probable source s solves

    A s = b                                       eq. 7, which in the image plane is eq. 15
    A = L^T C L + lambda_s R^T R                  eq. 8
    b = L^T (dirty image)
    P = (sum of weights) L^T L + lambda_s R^T R   eq. 17

L is the lensing operator, R the regularisation operator and lambda_s its strength. C is the inverse
noise covariance of the image (the paper's C_x^-1), which `data_term` applies. The source is the
surface brightness at the vertices of the mesh, in Jy/arcsec^2. So a pixel's area enters b once, and
C and the sum of weights twice; `DataTerm` includes those factors.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.data_term import DataTerm, random_signs
from casa_lensmodel.likelihood.settings import INVERSION
from casa_lensmodel.models.source.pixellated.assembly import gram_product
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.sparse.protocol import Factor

# Within these limits, the data's diagonal is far from underflow and overflow in single precision.
_SMALLEST_SINGLE = 1e-20
_LARGEST_SINGLE = 1e20


class NormalEquations:
    """The equations A s = b for one lens and one strength. Factors are made when first needed.

    `size` is the number of vertices, and `rhs` is b.
    """

    def __init__(self, term: DataTerm, plane: SourcePlane, strength: float) -> None:
        self.term = term
        self.plane = plane
        self.strength = strength
        self.size = plane.mesh.nvertices
        self.rhs = plane.to_vertices(term.rhs)

    def apply(self, source: np.ndarray, single: bool = False) -> np.ndarray:
        """Return A s, the left side of eq. 15. `single` asks for a single-precision convolution."""
        plane = self.plane
        data_part = plane.to_vertices(self.term.apply(plane.to_pixels(source), single))
        return data_part + self.strength * gram_product(plane.prior.root, source)

    def excess(self, sources: np.ndarray) -> np.ndarray:
        """Return (A - P) s for each column s of `sources`, in their precision."""
        return self.plane.to_vertices(self.term.off_diagonal(self.plane.to_pixels(sources)))

    def chi2(self, source: np.ndarray) -> float:
        """Return chi2 (eq. 4) of a source."""
        return self.term.chi2(self.plane.to_pixels(source))

    def penalty(self, source: np.ndarray) -> float:
        """Return lambda_s s^T R^T R s, which is -2 times the exponent of the prior (eq. 5)."""
        roughness = self.plane.prior.root @ source
        return self.strength * float(roughness @ roughness)

    @lazy
    def preconditioner(self) -> Factor:
        """The Cholesky factor of P (eq. 17): A, with the beam replaced by its central pixel.

        `plane.pattern` holds L^T L and R^T R, and the list holds the factor of each in the sum.
        """
        return self.plane.pattern.factor([self.term.diagonal, self.strength])

    @lazy
    def lean_preconditioner(self) -> Factor:
        """The same factor with the same log determinant, in single precision if that is enough.

        Conjugate gradients and `preconditioner_logdet` use this one.
        """
        diagonal = self.term.diagonal
        largest_of_prior = self.strength * self.plane.prior.upper.data.max()
        is_in_range = _SMALLEST_SINGLE < diagonal < _LARGEST_SINGLE
        if is_in_range and largest_of_prior < INVERSION.max_single_precision_ratio * diagonal:
            return self.plane.pattern.factor([diagonal, self.strength], np.float32)
        return self.preconditioner

    def factorise(self) -> Factor:
        """Make the lean preconditioner now, and return it."""
        return self.lean_preconditioner

    @property
    def preconditioner_logdet(self) -> float:
        """log det P, which the paper takes in place of log det A."""
        return self.lean_preconditioner.logdet

    @lazy
    def dense_factor(self) -> np.ndarray:
        """The lower Cholesky factor of A itself (eq. 8). Its upper triangle means nothing."""
        matrix = np.ascontiguousarray(self.term.projected(self.plane))
        prior = self.plane.prior.upper.tocoo()
        matrix[prior.row, prior.col] += self.strength * prior.data
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise EvaluationError("the source's matrix is not positive definite")
        return factor

    @property
    def exact_logdet(self) -> float:
        """log det A, from the dense factor."""
        return 2 * float(np.log(np.diag(self.dense_factor)).sum())

    def probe(self, seed: int) -> np.ndarray:
        """Return a reproducible random vector [vertex] of zero mean and covariance P."""
        prior = self.plane.prior
        pixel_signs = random_signs(np.arange(len(self.term.rhs)), 2 * seed)
        prior_signs = random_signs(prior.labels, 2 * seed + 1)
        data_part = np.sqrt(self.term.diagonal) * self.plane.to_vertices(pixel_signs)
        return data_part + np.sqrt(self.strength) * (prior.root.T @ prior_signs)
