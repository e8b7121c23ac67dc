"""The source plane of one lens: its mesh, the lensing operator L, and the prior.

L (eq. 1 of Powell et al. 2021) takes the surface brightness at the mesh's vertices to that at the
masked pixels of the image. The prior is that of eq. 5.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.pixellated.assembly import upper_gram
from casa_lensmodel.models.source.pixellated.mesh import Mesh, centre_and_size
from casa_lensmodel.models.source.pixellated.priors import PRIORS, Prior
from casa_lensmodel.numerics.sparse.cholesky import Pattern


def casting_pixels(mask: np.ndarray, stride: int) -> np.ndarray:
    """Return the numbers of the masked pixels that cast a vertex: every `stride`th on each axis."""
    return np.flatnonzero((np.argwhere(mask) % stride == 0).all(axis=1))


@dataclass(frozen=True)
class SourcePlane:
    """All that the inversion needs to know of a lens."""

    lens: Lens
    rays: np.ndarray  # the source-plane position of each masked pixel, in arcsec: [pixel, 2]
    mesh: Mesh
    lensing: sparse.csr_matrix  # L, [pixel, vertex]
    lensing_upper: sparse.csr_matrix  # the upper triangle of L^T L
    prior: Prior

    @classmethod
    def build(
        cls,
        lens: Lens,
        pixels: np.ndarray,
        brightness_weights: np.ndarray,
        casting: np.ndarray,
        regularization: str,
        regularisation_weights: np.ndarray,
        deflection: np.ndarray | float = 0.0,
    ) -> SourcePlane:
        """Return the source plane from rays through the sky positions `pixels` ([n, 2], arcsec).

        The rays numbered in `casting` become the vertices. The source's size is that of the rays,
        weighted by `brightness_weights`. `regularization` names the prior, and
        `regularisation_weights` weighs it at each vertex. `deflection` (arcsec) adds to that of the
        lens.
        """
        rays = cast(lens, pixels) - deflection
        if not np.isfinite(rays).all():
            raise EvaluationError("the deflections are not finite")
        _, size = centre_and_size(rays, brightness_weights)
        if len(casting) == len(pixels):
            mesh = Mesh.build(rays, rays, size)
            lensing = sparse.identity(len(rays), format="csr")
            lensing_upper = lensing
        else:
            mesh = Mesh.build(rays[casting], rays, size)
            lensing = mesh.interpolation(rays)
            lensing_upper = upper_gram(lensing)
        prior = PRIORS[regularization](mesh, regularisation_weights)
        return cls(lens, rays, mesh, lensing, lensing_upper, prior)

    @lazy
    def pattern(self) -> Pattern:
        """The pattern of weighted sums of L^T L and R^T R, such as the preconditioner (eq. 17)."""
        return Pattern([self.lensing_upper, self.prior.upper], self.mesh.sites)

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """Return L times `values` ([vertex] or [vertex, column]), in their precision."""
        if len(self.rays) == self.mesh.nvertices:
            return values
        return self.lensing.astype(values.dtype, copy=False) @ values

    def to_vertices(self, values: np.ndarray) -> np.ndarray:
        """Return L^T times `values` ([pixel] or [pixel, column]), in their precision."""
        if len(self.rays) == self.mesh.nvertices:
            return values
        return self.lensing.astype(values.dtype, copy=False).T @ values
