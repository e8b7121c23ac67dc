"""The normal equations A s = b for the source, A = L^T C L + strength * H."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from ..errors import EvaluationError
from ..fourier.compress import Compressed
from ..fourier.convolution import BeamConvolution
from ..source.assembly import gram_product
from ..source.plane import SourcePlane
from .cholesky import SparseCholesky

# With more masked pixels than this, C is never held as a dense matrix.
_DENSE_PIXELS = 6000


class DataTerm:
    """chi2 as a function of the surface brightness (Jy/arcsec^2) of the masked pixels.

    chi2(x) = power - 2 x . rhs + x . C x
    """

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int) -> None:
        self._area = data.grid.cell_arcsec**2
        self._convolution = BeamConvolution(data, mask, nthreads)
        self.rhs = self._area * data.dirty[mask]
        self.diagonal = self._area**2 * data.total_weight
        self.sums, self.indices = data.sums, np.argwhere(mask)

    def apply(self, brightness: np.ndarray, single: bool = False) -> np.ndarray:
        """C x, for a vector or for each column of a matrix."""
        if brightness.ndim == 2:
            return np.column_stack([self.apply(column, single) for column in brightness.T])
        return self._area**2 * self._convolution(brightness, single)

    def projected(self, plane: SourcePlane) -> np.ndarray:
        """L^T C L, dense."""
        lensing = plane.lensing
        if lensing.shape[0] > _DENSE_PIXELS:
            columns = lensing.T.tocsr()
            return np.array([columns @ self.apply(column.toarray()[0]) for column in columns])
        matrix = self._convolution.matrix
        if lensing.shape[0] != lensing.shape[1]:
            matrix = lensing.T @ (lensing.T @ matrix).T
        return self._area**2 * matrix


class System:
    """The equations for one lens and one strength. Factors are made when first needed."""

    def __init__(self, term: DataTerm, plane: SourcePlane, strength: float) -> None:
        self.term, self.plane, self.strength = term, plane, strength
        self.size = plane.mesh.nvertices
        self._lensing_t, self._root_t = plane.lensing.T, plane.prior.root.T
        self.rhs = self._lensing_t @ term.rhs

    def apply(self, source: np.ndarray, single: bool = False) -> np.ndarray:
        """A s; `single` is the precision of the convolution."""
        if self.size == len(self.term.rhs):  # L is the identity
            data = self.term.apply(source, single)
        else:
            data = self._lensing_t @ self.term.apply(self.plane.lensing @ source, single)
        return data + self.strength * gram_product(self.plane.prior.root, source)

    def chi2(self, source: np.ndarray) -> float:
        sky = self.plane.lensing @ source
        return self.term.sums.power + float(sky @ (self.term.apply(sky) - 2 * self.term.rhs))

    def penalty(self, source: np.ndarray) -> float:
        """strength * s^T H s."""
        roughness = self.plane.prior.root @ source
        return self.strength * float(roughness @ roughness)

    @cached_property
    def preconditioner(self) -> SparseCholesky:
        """The paper's P: A, with the beam replaced by its central pixel."""
        data = self.term.diagonal * self.plane.lensing_upper
        return SparseCholesky(data + self.strength * self.plane.prior.upper)

    @cached_property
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
        data = np.sqrt(self.term.diagonal) * (self._lensing_t @ signs(pixels, 2 * seed))
        return data + np.sqrt(self.strength) * (self._root_t @ signs(prior.labels, 2 * seed + 1))


def signs(labels: np.ndarray, seed: int) -> np.ndarray:
    """+1 or -1 for each label, from the SplitMix64 hash."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    state = labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return 1.0 - 2.0 * (state >> np.uint64(63))
