"""The posterior of the lens as weighted samples about the peak, and the errors that follow.

The posterior is eq. 9 of Powell et al. (2021), with the regularisation strength held at its value
at the peak; section 2 of the paper only maximises it. By default the evidence is taken to be the
Gaussian that the `Stencil` measured, so the samples need no further evaluation. `nested` samples
the evidence itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from casa_lensmodel.inference.optimise.objective import SLACK_ROUNDING
from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.inference.settings import GAUSSIAN_POSTERIOR
from casa_lensmodel.models.mass.keys import wrapped
from casa_lensmodel.models.mass.lens import Lens


def offsets(lenses: list[Lens], best: Lens, keys: list[str]) -> np.ndarray:
    """Return the differences [lens, key] from `best`, with each angle on its nearest branch."""
    columns = []
    for key in keys:
        values = np.array([lens.get(key) for lens in lenses])
        columns.append(wrapped(key, values - best.get(key)))
    return np.column_stack(columns)


def second_moments(
    space: ParameterSpace, best: Lens, lenses: list[Lens], weights: np.ndarray
) -> np.ndarray:
    """Return the second moments [key, key] of samples about `best`, over the `reported` keys."""
    keys = space.reported
    deviations = offsets(lenses, best, keys)
    deviations[:, np.isin(keys, space.fixed_keys)] = 0.0
    # A tight prior on a size is a ring in its two components, which straight draws leave. So
    # no key's scatter may exceed the sigma of its Gaussian prior, or the width of its range.
    for prior in space.priors:
        column = keys.index(prior.key)
        span = prior.high - prior.low
        max_scatter = span / 2 if prior.gaussian else span
        scatter = np.sqrt(weights @ deviations[:, column] ** 2)
        if scatter > max_scatter:
            deviations[:, column] *= max_scatter / scatter
    return (deviations.T * weights) @ deviations


def prior_narrowing(space: ParameterSpace, peak: Peak) -> np.ndarray:
    """Return the matrix that narrows the Gaussian of the peak by the Gaussian priors.

    Rows of unit normal draws, times this matrix, count sigma from the peak. A range of the user's
    that is narrower than the peak counts as a Gaussian prior, or hardly any draw would fall in it.
    """

    def positions_in_priors(sigmas: np.ndarray) -> np.ndarray:
        lenses = [space.lens(vector) for vector in peak.vectors(sigmas)]
        return np.array([[prior.position(lens) for prior in space.priors] for lens in lenses])

    identity = np.eye(len(peak.best))
    step = GAUSSIAN_POSTERIOR.difference_step
    ahead = positions_in_priors(step * identity)
    behind = positions_in_priors(-step * identity)
    jacobian = (ahead - behind) / (2 * step)  # [axis of the peak, prior]
    narrower_than_peak = np.linalg.norm(jacobian, axis=0) > 1
    for column, prior in enumerate(space.priors):
        is_tight_range = narrower_than_peak[column] and not prior.default
        if not (prior.gaussian or is_tight_range):
            jacobian[:, column] = 0.0
    precision = identity + jacobian @ jacobian.T
    return np.linalg.inv(np.linalg.cholesky(precision))


@dataclass(frozen=True)
class Posterior:
    """Weighted samples of the lens."""

    space: ParameterSpace
    peak: Peak
    sigmas: np.ndarray  # [sample, axis]: counts sigma from the peak, as in `Peak.vectors`
    weights: np.ndarray  # [sample]: adds up to 1

    @classmethod
    def gaussian(cls, space: ParameterSpace, peak: Peak, seed: int) -> Posterior:
        """Return equally weighted draws from the Gaussian of the peak times the priors."""
        random = np.random.default_rng(seed)
        unit_draws = random.standard_normal((GAUSSIAN_POSTERIOR.ndraws, len(peak.best)))
        sigmas = unit_draws @ prior_narrowing(space, peak)
        allowed = np.array(
            [(space.slack(vector) >= -SLACK_ROUNDING).all() for vector in peak.vectors(sigmas)]
        )
        if allowed.sum() > GAUSSIAN_POSTERIOR.min_allowed_draws:
            sigmas = sigmas[allowed]
        return cls(space, peak, sigmas, np.full(len(sigmas), 1 / len(sigmas)))

    def _lenses_at(self, sigmas: np.ndarray) -> list[Lens]:
        return [self.space.lens(vector) for vector in self.peak.vectors(sigmas)]

    @cached_property
    def lenses(self) -> list[Lens]:
        """The lens of each sample."""
        return self._lenses_at(self.sigmas)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The second moments [key, key] about the best lens, over the space's `reported` keys."""
        best = self.space.lens(self.peak.vector)
        return second_moments(self.space, best, self.lenses, self.weights)

    @cached_property
    def log_occam_factor(self) -> float:
        """The log of the integral of the peak's Gaussian times the lens's prior.

        Added to the log evidence at the peak, it gives Laplace's estimate of the total. The
        integral is by importance sampling, from the Gaussian as the priors narrow it.
        """
        space = self.space
        peak = self.peak
        nkeys = len(peak.best)
        ndraws = GAUSSIAN_POSTERIOR.noccam_draws
        narrowing = prior_narrowing(space, peak)
        unit_draws = np.random.default_rng(0).standard_normal((ndraws, nkeys))
        sigmas = unit_draws @ narrowing
        log_weights = (unit_draws**2 - sigmas**2).sum(axis=1) / 2
        for draw, vector in enumerate(peak.vectors(sigmas)):
            if (space.slack(vector) >= 0).all():
                log_weights[draw] -= np.sum(space.residuals(vector) ** 2) / 2
            else:
                log_weights[draw] = -np.inf
        log_mean_weight = special.logsumexp(log_weights) - np.log(ndraws)
        log_integral = log_mean_weight + nkeys / 2 * np.log(2 * np.pi)
        draws_to_vectors = (
            narrowing @ np.linalg.inv(peak.root).T @ peak.coordinates.jacobian(peak.best).T
        )
        log_jacobian = np.linalg.slogdet(draws_to_vectors)[1]
        return float(log_integral + log_jacobian - log_prior_volume(space))

    def excursions(self) -> list[list[Lens]]:
        """Return, for each principal axis, the two lenses one sigma to either side of the peak."""
        moments = (self.sigmas.T * self.weights) @ self.sigmas
        variances, axes = np.linalg.eigh(moments)
        arms = (axes * np.sqrt(np.maximum(variances, 0.0))).T
        return [self._lenses_at(np.array([arm, -arm])) for arm in arms]
