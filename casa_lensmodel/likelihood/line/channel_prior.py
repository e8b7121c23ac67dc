"""The prior of one channel of a free cube, and the source that it gives.

A channel's factors a (see `ChannelBasis`) are Gaussian about a *template* t of where its light is:

    a = amplitude * t + (t + floor) * (size_change * radial + scatter * g).

The amplitude is free, and may be negative. `radial` rises with the distance from the template's
middle, so the channel may be larger or smaller. The field g is smooth and has unit variance, and
the evidence chooses its `scatter`. The floor allows light where the template has none, without
expecting any. Given the prior, the source and the evidence are those of eqs. 7 and 10 of Powell et
al. (2021).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, spatial

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.line.channel_sums import LensedBasis
from casa_lensmodel.likelihood.line.settings import FREE_CUBE


@dataclass(frozen=True, eq=False)
class Template:
    """Where a channel's light is expected, as factors [shape] of any scale."""

    light: np.ndarray
    floor: float = 0.0

    @classmethod
    def of(cls, gram: np.ndarray, projection: np.ndarray, factors: np.ndarray) -> Template:
        """Return the emission, or else the absorption, in the `factors` that fit some data."""
        amplitude, sigma = projection.sum() / gram.sum(), gram.sum() ** -0.5
        light = np.maximum(factors * np.sign(amplitude), 0.0) + 1e-3 * sigma
        return cls(light, FREE_CUBE.floor_share * abs(amplitude) + FREE_CUBE.floor_sigma * sigma)


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """The prior of one channel's factors. Each array is [shape], and about as bright as it is."""

    light: np.ndarray
    spread: np.ndarray  # t + floor
    size_change: np.ndarray
    field_root: np.ndarray  # g is this times independent unit Gaussians
    scatter: float
    amplitude_sigma: float = FREE_CUBE.amplitude_sigma

    @property
    def root(self) -> np.ndarray:
        """The matrix that gives the factors from independent unit Gaussians."""
        of_field = self.scatter * self.spread[:, None] * self.field_root
        return np.column_stack([self.amplitude_sigma * self.light, self.size_change, of_field])


class ChannelSolution:
    """The posterior of one channel's factors, for the sums G and b and a prior.

    Attributes:
        factors: the most probable ones.
        gain: the log evidence, over that of an empty sky.
    """

    def __init__(self, gram: np.ndarray, projection: np.ndarray, prior: ChannelPrior) -> None:
        self.prior = prior
        self._root = prior.root
        matrix = self._root.T @ gram @ self._root + np.eye(self._root.shape[1])
        self._lower = linalg.cholesky(matrix, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(self._lower, projection @ self._root, lower=True)
        self.factors = self._root @ linalg.solve_triangular(self._lower.T, whitened)
        self.gain = float(whitened @ whitened / 2 - np.log(np.diag(self._lower)).sum())

    @lazy
    def errors(self) -> np.ndarray:
        """Independent errors of the factors, whose squares add: [error, shape]."""
        return linalg.solve_triangular(self._lower, self._root.T, lower=True)


class ChannelPriors:
    """Makes the priors of channels that have the shapes of one basis."""

    def __init__(self, lensed: LensedBasis) -> None:
        self._nodes = lensed.basis.nodes
        self._nnodes = lensed.basis.nnodes
        self._fluxes = lensed.fluxes[: self._nnodes, 1]
        # The covariance of g is Matern's of order 3/2. Points are independent.
        covariance = np.eye(lensed.basis.size)
        if self._nodes:
            places = self._nodes.places
            radius = np.median(np.linalg.norm(places - self._nodes.centre, axis=1))
            scaled = spatial.distance_matrix(places, places) * math.sqrt(3)
            scaled /= FREE_CUBE.correlation_radii * radius
            covariance[: self._nnodes, : self._nnodes] = (1 + scaled) * np.exp(-scaled)
        variances, modes = linalg.eigh(covariance)
        is_kept = variances > FREE_CUBE.least_variance * variances.max()
        self._field_root = modes[:, is_kept] * np.sqrt(variances[is_kept])

    def about(
        self, template: Template, gram: np.ndarray, projection: np.ndarray
    ) -> list[ChannelPrior]:
        """Return the prior with each of the scatters, for a channel with the sums G and b."""
        template_snr = math.sqrt(template.light @ gram @ template.light)
        scale = math.hypot(template.light @ projection / template_snr, 1.0) / template_snr
        spread = scale * (template.light + template.floor)
        size_change = FREE_CUBE.size_change * spread * self._radial(template)
        return [
            ChannelPrior(scale * template.light, spread, size_change, self._field_root, scatter)
            for scatter in FREE_CUBE.scatters
        ]

    def _radial(self, template: Template) -> np.ndarray:
        """Return each node's distance from the template's middle over the mean one, less 1."""
        radial = np.zeros(len(template.light))
        if self._nodes:
            weights = template.light[: self._nnodes] * self._fluxes
            middle = np.average(self._nodes.places, axis=0, weights=weights)
            distances = np.linalg.norm(self._nodes.places - middle, axis=1)
            radial[: self._nnodes] = distances / np.average(distances, weights=weights) - 1
        return radial
