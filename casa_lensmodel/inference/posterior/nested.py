"""Nested sampling about a peak, by nautilus (Lange 2023).

The peak fills a minute part of the prior, and a sampler would spend nearly all its time on finding
it again. So it samples a wide distribution about the peak, and the likelihood carries the ratio of
the true prior to that one. The samples and the total evidence are then those of this mode.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.journal import EFFORT
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.inference.posterior.samples import Posterior, narrowed
from casa_lensmodel.likelihood.evidence import Solution

log = logging.getLogger(__name__)

_WIDE = stats.t(df=5, scale=1.6)  # of each coordinate, in sigma; its tails hold a misjudged peak
_LIVE_PER_KEY = 40
_EFFECTIVE = 600
_BATCH = 128
_CHECKS = 24
_MOST_CALLS = 40_000


@dataclass(frozen=True)
class Sampling:
    posterior: Posterior
    logevidence: float
    effective: float  # the number of samples, for their weights
    finished: bool

    @property
    def notices(self) -> list[Notice]:
        message = (
            f"Nested sampling stopped at its limit of calls with {self.effective:.0f} effective "
            "samples, so its errors are rough. Fix a key, or give it a prior."
        )
        return [] if self.finished else [Notice("sampling_unfinished", message)]


def sample(objective: Objective, peak: Peak, solution: Solution, seed: int) -> Sampling:
    """`solution` is that of the peak, and sets the strength and the zero of the evidence."""
    from nautilus import Sampler

    space, journal, workers = objective.space, objective.journal, objective.executor.size
    journal.begin("nested")
    n, shape = len(peak.best), narrowed(space, peak)
    zero = objective.misfit(peak.vector, solution)
    if math.isinf(zero):
        lens, logdet = space.lens(peak.vector), objective.misfit_logdet
        zero = -2 * objective.likelihood.invert(lens, solution.strength, 0.0, logdet).logevidence
    scale = np.linalg.slogdet(shape)[1] - np.linalg.slogdet(peak.root)[1] - log_prior_volume(space)

    def log_likelihood(draws: np.ndarray) -> np.ndarray:
        ys = peak.best + np.linalg.solve(peak.root, (draws @ shape).T).T
        vectors = np.array([peak.coordinates.vector(y) for y in ys])
        # Far out, the bend folds the chart over on itself.
        signs, volumes = np.linalg.slogdet([peak.coordinates.jacobian(y) for y in ys])
        allowed = signs == np.linalg.slogdet(peak.coordinates.axes)[0]
        allowed &= [(space.slack(vector) >= 0).all() for vector in vectors]
        costs = np.full(len(draws), math.inf)
        if len(inside := vectors[allowed]):
            found = journal.recall(
                "batch", inside, lambda: list(objective.new_misfits(list(inside), solution))
            )
            costs[allowed] = np.nan_to_num(np.array(found, float) - zero, nan=math.inf)
        costs += (ys - peak.best) @ peak.logdet_gradient + [
            objective.penalty(vector) for vector in vectors
        ]
        journal.advance(journal.share + len(draws) / workers / EFFORT["nested"])
        return -costs / 2 + volumes + scale - _WIDE.logpdf(draws).sum(axis=1)

    # nautilus needs two dimensions; with one free key, the second is idle.
    sampler = Sampler(
        _WIDE.ppf, lambda draws: log_likelihood(draws[:, :n]), n_dim=max(n, 2), vectorized=True,
        n_live=_LIVE_PER_KEY * max(n, 4), n_networks=1, n_batch=_BATCH, seed=seed,
    )  # fmt: skip
    finished = sampler.run(f_live=0.05, n_eff=_EFFECTIVE, n_like_max=_MOST_CALLS)
    draws, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    kept = weights > 1e-8
    posterior = Posterior(space, peak, draws[kept, :n] @ shape, weights[kept] / weights[kept].sum())
    log.info(
        "Nested sampling on %d core(s): %d calls, %.0f effective samples",
        workers, sampler.n_like, sampler.n_eff,
    )  # fmt: skip
    total = solution.logevidence + sampler.log_z + _amends(objective, posterior, solution, seed)
    return Sampling(posterior, total, sampler.n_eff, bool(finished))


def _amends(objective: Objective, posterior: Posterior, solution: Solution, seed: int) -> float:
    """The sampler took the log det's correction for a plane through its value at the peak. This is
    what the true one adds to the total, from a few of the samples.
    """
    peak, random = posterior.peak, np.random.default_rng(seed)
    sigmas = np.vstack(
        [peak.best * 0, random.choice(posterior.sigmas, _CHECKS, p=posterior.weights)]
    )
    found = objective.left_out(list(peak.vectors(sigmas)), solution.strength)
    excess = np.array(found, float) - np.linalg.solve(peak.root, sigmas.T).T @ peak.logdet_gradient
    ratios = np.exp((excess[0] - excess[1:]) / 2)
    return math.log(np.nanmean(ratios)) if np.isfinite(ratios).any() else 0.0
