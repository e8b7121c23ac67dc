"""The posterior of the lens, as weighted points about the peak, and the errors that follow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.models.mass.keys import wrapped
from casa_lensmodel.models.mass.lens import Lens

_DRAWS, _OCCAM_DRAWS = 4000, 400


def offsets(lenses: list[Lens], best: Lens, keys: list[str]) -> np.ndarray:
    """[lens, key], with each angle on its nearest branch."""
    return np.column_stack(
        [wrapped(key, np.array([each.get(key) for each in lenses]) - best.get(key)) for key in keys]
    )


def narrowed(space: ParameterSpace, peak: Peak) -> np.ndarray:
    """The matrix that takes unit normal draws to ones that also obey the Gaussian priors.

    A range that is narrower than the peak counts as one, or hardly any draw would fall in it.
    """
    steps, priors = 0.01 * np.eye(len(peak.best)), space.priors
    ahead, behind = (
        [[prior.position(space.lens(v)) for prior in priors] for v in peak.vectors(sign * steps)]
        for sign in (1, -1)
    )
    jacobian = (np.array(ahead) - behind) / 0.02
    tight = np.linalg.norm(jacobian, axis=0) > 1
    counts = [each.gaussian or (tight[k] and not each.default) for k, each in enumerate(priors)]
    jacobian = jacobian * counts
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(steps)) + jacobian @ jacobian.T))


@dataclass(frozen=True)
class Posterior:
    """The rows of `sigmas` count from the peak, as in `Peak.vectors`; the weights add up to 1."""

    space: ParameterSpace
    peak: Peak
    sigmas: np.ndarray
    weights: np.ndarray

    @classmethod
    def gaussian(cls, space: ParameterSpace, peak: Peak, seed: int) -> Posterior:
        """Draws from the quadratic and the priors."""
        draws = np.random.default_rng(seed).standard_normal((_DRAWS, len(peak.best)))
        draws = draws @ narrowed(space, peak)
        allowed = np.array([(space.slack(v) >= -1e-6).all() for v in peak.vectors(draws)])
        draws = draws[allowed] if allowed.sum() > 50 else draws
        return cls(space, peak, draws, np.full(len(draws), 1 / len(draws)))

    def _lenses(self, sigmas: np.ndarray) -> list[Lens]:
        return [self.space.lens(vector) for vector in self.peak.vectors(sigmas)]

    @cached_property
    def lenses(self) -> list[Lens]:
        return self._lenses(self.sigmas)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The second moments about the best lens, over the space's `reported` keys."""
        space, keys = self.space, self.space.reported
        misses = offsets(self.lenses, space.lens(self.peak.vector), keys)
        misses[:, np.isin(keys, space.fixed_keys)] = 0.0
        # A tight prior on a size is a ring in its two components, which straight draws leave.
        for prior in space.priors:
            column = misses[:, keys.index(prior.key)]
            limit = (prior.high - prior.low) / (2 if prior.gaussian else 1)
            if (width := np.sqrt(self.weights @ column**2)) > limit:
                column *= limit / width
        return misses.T * self.weights @ misses

    @cached_property
    def log_occam_factor(self) -> float:
        """The log of the integral of the peak's Gaussian times the lens's prior, by sampling.

        With the log evidence at the peak, it gives Laplace's estimate of the total.
        """
        space, peak, shape = self.space, self.peak, narrowed(self.space, self.peak)
        units = np.random.default_rng(0).standard_normal((_OCCAM_DRAWS, len(shape)))
        sigmas = units @ shape
        logs = (units**2 - sigmas**2).sum(axis=1) / 2
        for k, vector in enumerate(peak.vectors(sigmas)):
            allowed = (space.slack(vector) >= 0).all()
            logs[k] -= np.sum(space.residuals(vector) ** 2) / 2 if allowed else np.inf
        volume = shape @ np.linalg.inv(peak.root).T @ peak.coordinates.jacobian(peak.best).T
        total = special.logsumexp(logs) - np.log(_OCCAM_DRAWS) + len(shape) / 2 * np.log(2 * np.pi)
        return float(total + np.linalg.slogdet(volume)[1] - log_prior_volume(space))

    def excursions(self) -> list[list[Lens]]:
        """For each principal axis, the lenses one sigma to either side of the peak."""
        values, axes = np.linalg.eigh(self.sigmas.T * self.weights @ self.sigmas)
        arms = (axes * np.sqrt(np.maximum(values, 0.0))).T
        return [self._lenses(np.array([arm, -arm])) for arm in arms]
