"""The source plane of one lens: its mesh, the lensing operator L, and the prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..algebra.cholesky import Pattern
from ..errors import EvaluationError
from ..lazy import lazy
from ..lens.model import Lens
from ..lens.rays import cast
from .assembly import upper_gram
from .mesh import Mesh, centre_and_size
from .priors import PRIORS, Prior


def casting_pixels(mask: np.ndarray, stride: int) -> np.ndarray:
    """Which masked pixels, in order, cast a vertex: every `stride`th along both axes."""
    return np.flatnonzero((np.argwhere(mask) % stride == 0).all(axis=1))


@dataclass(frozen=True)
class SourcePlane:
    """All that the inversion needs to know of a lens."""

    lens: Lens
    rays: np.ndarray  # the source-plane position of each masked pixel
    mesh: Mesh
    lensing: sparse.csr_matrix  # L: surface brightness at the vertices to that at the pixels
    lensing_upper: sparse.csr_matrix  # the upper triangle of L^T L
    prior: Prior

    @classmethod
    def build(
        cls, lens: Lens, pixels: np.ndarray, emphasis: np.ndarray, casting: np.ndarray,
        regularization: str, stiffness: np.ndarray, deflection: np.ndarray | float = 0.0,
    ) -> SourcePlane:  # fmt: skip
        """Cast rays from the sky positions `pixels`; those numbered in `casting` are vertices.

        The source's size is that of the rays, weighted by `emphasis`. `deflection` adds to that of
        the lens.
        """
        rays = cast(lens, pixels) - deflection
        if not np.isfinite(rays).all():
            raise EvaluationError("the deflections are not finite")
        size = centre_and_size(rays, emphasis)[1]
        if len(casting) == len(pixels):
            mesh = Mesh.build(rays, rays, size)
            lensing = upper = sparse.identity(len(rays), format="csr")
        else:
            mesh = Mesh.build(rays[casting], rays, size)
            lensing = mesh.interpolation(rays)
            upper = upper_gram(lensing)
        return cls(lens, rays, mesh, lensing, upper, PRIORS[regularization](mesh, stiffness))

    @lazy
    def pattern(self) -> Pattern:
        """Of the sums of L^T L and H."""
        return Pattern([self.lensing_upper, self.prior.upper], self.mesh.sites)

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """L values, in their precision."""
        if len(self.rays) == self.mesh.nvertices:
            return values
        return self.lensing.astype(values.dtype, copy=False) @ values

    def to_vertices(self, values: np.ndarray) -> np.ndarray:
        """L^T values, in their precision."""
        if len(self.rays) == self.mesh.nvertices:
            return values
        return self.lensing.astype(values.dtype, copy=False).T @ values
