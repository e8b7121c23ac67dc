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
from casa_lensmodel.numerics.sparse.protocol import Factoriser, SumOfTerms


def casting_pixels(mask: np.ndarray, stride: int) -> np.ndarray:
    """Return the numbers of the masked pixels that cast a vertex: every `stride`th on each axis."""
    return np.flatnonzero((np.argwhere(mask) % stride == 0).all(axis=1))


@dataclass(frozen=True, eq=False)
class PlaneRecipe:
    """How to make the source plane of any lens."""

    pixels: np.ndarray  # the sky positions through which rays are cast, in arcsec: [pixel, 2]
    cell_arcsec: float  # the side of a pixel
    casting: np.ndarray  # the numbers of the rays that become vertices
    brightness_weights: np.ndarray  # [pixel], of sum 1; they weigh the rays in the source's size
    regularization: str  # the name of the prior
    regularisation_weights: np.ndarray  # [vertex]; they weigh the prior
    factoriser: Factoriser

    def rays(self, lens: Lens) -> np.ndarray:
        """Return where the pixels' rays land behind a lens, in arcsec: [pixel, 2]."""
        return cast(lens, self.pixels, self.cell_arcsec)

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        """Return the source plane of a lens, to whose deflection `deflection` (arcsec) adds."""
        rays = self.rays(lens) - deflection
        if not np.isfinite(rays).all():
            raise EvaluationError("the deflections are not finite")
        _, size = centre_and_size(rays, self.brightness_weights)
        if len(self.casting) == len(rays):
            mesh = Mesh.build(rays, rays, size)
            lensing = sparse.identity(len(rays), format="csr")
            lensing_upper = lensing
        else:
            mesh = Mesh.build(rays[self.casting], rays, size)
            lensing = mesh.interpolation(rays)
            lensing_upper = upper_gram(lensing)
        prior = PRIORS[self.regularization](mesh, self.regularisation_weights, self.factoriser)
        return SourcePlane(self, lens, rays, mesh, lensing, lensing_upper, prior)


@dataclass(frozen=True)
class SourcePlane:
    """All that the inversion needs to know of a lens."""

    recipe: PlaneRecipe
    lens: Lens
    rays: np.ndarray  # the source-plane position of each masked pixel, in arcsec: [pixel, 2]
    mesh: Mesh
    lensing: sparse.csr_matrix  # L, [pixel, vertex]
    lensing_upper: sparse.csr_matrix  # the upper triangle of L^T L
    prior: Prior

    @property
    def terms(self) -> list[sparse.csr_matrix]:
        """The upper triangles of L^T L and R^T R."""
        return [self.lensing_upper, self.prior.upper]

    @lazy
    def pattern(self) -> SumOfTerms:
        """The weighted sums of the `terms`, such as the preconditioner (eq. 17)."""
        return self.recipe.factoriser.analyse(self.terms, self.mesh.sites)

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
