"""Nested sampling of the lens's posterior about one peak, by nautilus (Lange 2023).

The posterior is eq. 9 of Powell et al. (2021), with the regularisation strength held at its value
at the peak. The integral of its numerator over the lens is the total evidence, which section 2 of
the paper leaves aside as a constant.

The peak fills a minute part of the prior, and a sampler would spend nearly all its time on finding
it again. So it samples a wide distribution about the peak, and the likelihood carries the ratio of
the true prior to that one. The samples and the total evidence are then those of this mode.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.journal import EFFORT
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.inference.posterior.samples import Posterior, prior_narrowing
from casa_lensmodel.inference.settings import NESTED
from casa_lensmodel.likelihood.evidence import Solution

log = logging.getLogger(__name__)


def log_wide_density(draws: np.ndarray) -> np.ndarray:
    """Return the log of what the sampler takes for the prior of each row of `draws`."""
    by_key = scipy.stats.t.logpdf(draws, NESTED.degrees_of_freedom, scale=NESTED.scale)
    return by_key.sum(axis=1)


@dataclass(frozen=True)
class Draws:
    """The weighted points that the sampler has found."""

    points: np.ndarray  # [sample, key]
    weights: np.ndarray  # of sum 1
    log_integral: float  # of the likelihood over the wide distribution
    effective: float  # the effective number of samples, given their weights
    finished: bool  # False if the sampler stopped at its limit of calls

    @property
    def notices(self) -> list[Notice]:
        """The warning that the sampler did not finish, if so."""
        if self.finished:
            return []
        message = (
            f"Nested sampling stopped at its limit of calls with {self.effective:.0f} effective "
            "samples, so its errors are rough. Fix a key, or give it a prior."
        )
        return [Notice("sampling_unfinished", message)]


def run_sampler(log_values: Callable[[np.ndarray], np.ndarray], nkeys: int, seed: int) -> Draws:
    """Sample a likelihood of draws [draw, key], whose prior is the wide distribution."""
    from nautilus import Sampler

    # nautilus needs two dimensions; with one free key, the second is unused.
    sampler = Sampler(
        scipy.stats.t(NESTED.degrees_of_freedom, scale=NESTED.scale).ppf,
        lambda draws: log_values(draws[:, :nkeys]),
        n_dim=max(nkeys, 2),
        vectorized=True,
        n_live=NESTED.live_points_per_key * max(nkeys, NESTED.min_keys),
        n_networks=1,
        n_batch=NESTED.batch_size,
        seed=seed,
    )
    finished = sampler.run(
        f_live=NESTED.live_fraction, n_eff=NESTED.effective_samples, n_like_max=NESTED.max_calls
    )
    log.info("Nested sampling: %d calls, %.0f effective samples", sampler.n_like, sampler.n_eff)
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    kept = weights > NESTED.min_weight
    weights = weights[kept] / weights[kept].sum()
    return Draws(points[kept, :nkeys], weights, sampler.log_z, sampler.n_eff, bool(finished))


@dataclass(frozen=True)
class Sampling:
    """The outcome of nested sampling."""

    posterior: Posterior
    logevidence: float  # the total, marginalised over the lenses of this mode
    effective: float  # the effective number of samples
    notices: list[Notice]


def sample(objective: Objective, peak: Peak, solution: Solution, seed: int) -> Sampling:
    """Sample the posterior about a peak.

    `solution` is the inversion at the peak. It sets the strength, and the zero of the log evidence.
    """
    objective.journal.begin("nested")
    log.info("Nested sampling on %d core(s)", objective.executor.size)
    likelihood = _SampledLikelihood(objective, peak, solution)
    draws = run_sampler(likelihood.log_values, len(peak.best), seed)
    posterior = Posterior(objective.space, peak, draws.points @ likelihood.narrowing, draws.weights)
    nonlinear_part = _nonlinear_logdet_term(objective, posterior, solution.strength, seed)
    logevidence = solution.logevidence + draws.log_integral + nonlinear_part
    return Sampling(posterior, logevidence, draws.effective, draws.notices)


class _SampledLikelihood:
    """The likelihood that the sampler sees, as a function of its draws.

    It is the evidence relative to that of the peak, times the lens's prior, over the wide
    distribution. A row of draws, times `narrowing`, counts sigma from the peak.
    """

    def __init__(self, objective: Objective, peak: Peak, solution: Solution) -> None:
        self._objective = objective
        self._peak = peak
        self._solution = solution
        self.narrowing = prior_narrowing(objective.space, peak)
        self._peak_misfit = self._misfit_at_peak()
        # The log of the volume in y of a unit volume of draws, over the volume of the prior.
        self._log_volume_ratio = (
            np.linalg.slogdet(self.narrowing)[1]
            - np.linalg.slogdet(peak.root)[1]
            - log_prior_volume(objective.space)
        )

    def _misfit_at_peak(self) -> float:
        objective = self._objective
        misfit = objective.misfit(self._peak.vector, self._solution)
        if not math.isinf(misfit):
            return misfit
        # Unlike a trial, an inversion tries again if it fails.
        lens = objective.space.lens(self._peak.vector)
        strength = self._solution.strength
        solution = objective.likelihood.invert(lens, strength, 0.0, objective.misfit_logdet)
        return -2 * solution.logevidence

    def log_values(self, draws: np.ndarray) -> np.ndarray:
        """Return the log likelihood at each row of `draws` [draw, key]."""
        objective = self._objective
        peak = self._peak
        coordinates = peak.coordinates
        points = peak.best + np.linalg.solve(peak.root, (draws @ self.narrowing).T).T
        vectors = np.array([coordinates.vector(y) for y in points])
        signs, log_jacobians = np.linalg.slogdet([coordinates.jacobian(y) for y in points])
        # Far out, the bend folds the coordinates over on themselves.
        unfolded = signs == np.linalg.slogdet(coordinates.axes)[0]
        in_priors = np.array([(objective.space.slack(vector) >= 0).all() for vector in vectors])
        allowed = unfolded & in_priors

        costs = np.full(len(draws), math.inf)
        if allowed.any():
            costs[allowed] = self._relative_misfits(vectors[allowed])
        logdet_corrections = (points - peak.best) @ peak.logdet_gradient
        penalties = np.array([objective.penalty(vector) for vector in vectors])
        costs += logdet_corrections + penalties

        journal = objective.journal
        journal.advance(journal.share + len(draws) / objective.executor.size / EFFORT["nested"])
        return -costs / 2 + log_jacobians + self._log_volume_ratio - log_wide_density(draws)

    def _relative_misfits(self, vectors: np.ndarray) -> np.ndarray:
        """Return the misfit of each lens less that of the peak, or infinity where it fails."""

        def compute() -> list[float | None]:
            return list(self._objective.new_misfits(list(vectors), self._solution))

        recalled = self._objective.journal.recall("batch", vectors, compute)
        misfits = np.array(recalled, float)  # None becomes NaN
        return np.nan_to_num(misfits - self._peak_misfit, nan=math.inf)


def _nonlinear_logdet_term(
    objective: Objective, posterior: Posterior, strength: float, seed: int
) -> float:
    """Return what the total log evidence lacks, because the log det's correction is not linear.

    The sampler took that correction to be linear about its value at the peak. Here a few samples
    are reweighted by the rest, which is what remains in the mean of a sample and its opposite.
    """
    peak = posterior.peak
    random = np.random.default_rng(seed)
    samples = random.choice(posterior.sigmas, NESTED.nlogdet_samples, p=posterior.weights)
    sigmas = np.vstack([np.zeros(len(peak.best)), samples, -samples])  # the first row is the peak
    corrections = objective.logdet_corrections(list(peak.vectors(sigmas)), strength)
    values = np.array(corrections, float)  # None becomes NaN
    nonlinear_parts = values[1:].reshape(2, -1).mean(axis=0) - values[0]
    evidence_ratios = np.exp(-nonlinear_parts / 2)
    if not np.isfinite(evidence_ratios).any():
        return 0.0
    return math.log(np.nanmean(evidence_ratios))
