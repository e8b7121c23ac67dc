"""The shapes from which each channel of a free cube is made.

A composite source that was fitted to all the channels together says where the light is. A channel
is that source times a factor, which is free at some nodes and linear between them:

    brightness(beta) = mean(beta) * sum over nodes j of a_j hat_j(beta).

So it keeps the mean's cusps, clumps and wings, which one channel could not measure. The nodes are
densest where the light is bright and magnified. Each point of the source has a factor of its own.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse, spatial
from scipy.cluster import vq

from casa_lensmodel.models.source.composite.sampling import Sampling
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.line.settings import BASIS

_BORDER_RADIUS = 1.5  # over that of the farthest node inside


@dataclass(frozen=True, eq=False)
class Nodes:
    """A triangulation in the source's frame. Its last nodes are a ring around all the others."""

    triangulation: spatial.Delaunay
    centre: np.ndarray
    reach: float  # of a circle about `centre` that the triangles cover

    @classmethod
    def under(cls, model: LensedSource, sampling: Sampling, beam_area: float) -> Nodes:
        """Return nodes for the extended light of a model. `beam_area` is in arcsec^2."""
        rays = model.frame.rays(sampling.points)
        brightness = model.brightness(rays)
        lit_area = (brightness**0.5 @ sampling.areas) ** 2 / (brightness @ sampling.areas)
        count = int(np.clip(BASIS.nodes_per_beam * lit_area / beam_area, *BASIS.node_counts))
        cumulative = np.cumsum(brightness**BASIS.brightness_power * sampling.areas)
        random = np.random.default_rng(0)
        quantiles = random.random(count * BASIS.rays_per_node)
        drawn = rays[np.searchsorted(cumulative, quantiles * cumulative[-1])]
        with warnings.catch_warnings():  # A cluster may be empty, and then stays where it began.
            warnings.simplefilter("ignore")
            inner = vq.kmeans2(drawn, np.unique(drawn[:count], axis=0), minit="matrix")[0]
        centre = inner.mean(axis=0)
        radius = _BORDER_RADIUS * np.linalg.norm(inner - centre, axis=1).max() or 1.0
        angles = np.linspace(0, 2 * np.pi, BASIS.border_nodes, endpoint=False)
        ring = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        reach = 0.99 * radius * np.cos(np.pi / BASIS.border_nodes)
        return cls(spatial.Delaunay(np.vstack([inner, ring])), centre, reach)

    @property
    def places(self) -> np.ndarray:
        """Where the nodes lie: [node, 2]."""
        return self.triangulation.points

    def hats(self, rays: np.ndarray) -> sparse.csr_matrix:
        """Return the weights [ray, node] of linear interpolation. Beyond the ring it is flat."""
        offsets = rays - self.centre
        excess = np.maximum(np.linalg.norm(offsets, axis=1) / self.reach, 1.0)
        inside = self.centre + offsets / excess[:, None]
        triangles = self.triangulation.find_simplex(inside)
        transforms = self.triangulation.transform[triangles]
        two = np.einsum("nij,nj->ni", transforms[:, :2], inside - transforms[:, 2])
        weights = np.column_stack([two, 1 - two.sum(axis=1)])
        columns = self.triangulation.simplices[triangles]
        return sparse.csr_matrix(
            (weights.ravel(), columns.ravel(), 3 * np.arange(len(rays) + 1)),
            shape=(len(rays), len(self.places)),
        )


@dataclass(frozen=True, eq=False)
class ChannelBasis:
    """The shapes of a `mean` source: one for each of the `nodes`, and then one for each point."""

    mean: LensedSource
    nodes: Nodes | None  # None if the mean has only points

    @property
    def nnodes(self) -> int:
        return len(self.nodes.places) if self.nodes else 0

    @property
    def size(self) -> int:
        """The number of shapes."""
        return self.nnodes + len(self.mean.points)

    def shares(self, rays: np.ndarray) -> sparse.csr_matrix:
        """Return each shape's share [ray, shape] of the mean's extended light, at `rays`."""
        of_points = sparse.csr_matrix((len(rays), len(self.mean.points)))
        if self.nodes is None:
            return of_points
        return sparse.hstack([self.nodes.hats(rays), of_points], format="csr")

    def brightness(self, rays: np.ndarray) -> sparse.csr_matrix:
        """Return the extended light [ray, shape] in Jy/arcsec^2, at `rays` in the frame."""
        return sparse.diags(self.mean.brightness(rays)) @ self.shares(rays)
