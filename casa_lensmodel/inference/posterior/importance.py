"""Importance sampling of a posterior that is already known to be nearly a unit Gaussian.

Nested sampling shrinks a wide distribution on to the posterior, shell by shell. If the first shell
already matches the posterior, its weighted draws give the same samples and the same evidence, for
far fewer calls. The weights themselves show whether it does.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np
import scipy

from casa_lensmodel.inference.posterior.nested import Draws
from casa_lensmodel.inference.settings import NESTED

log = logging.getLogger(__name__)


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray], nkeys: int, seed: int
) -> Draws | None:
    """Sample a density of points [point, key], or return None if it is too far from Gaussian.

    The density need not be normalised. The result holds the log of its integral.
    """
    proposal = scipy.stats.multivariate_t(
        shape=NESTED.importance_scale**2 * np.eye(nkeys),
        df=NESTED.importance_degrees_of_freedom,
        seed=np.random.default_rng(seed),
    )
    points = np.zeros((0, nkeys))
    log_weights = np.zeros(0)
    effective = 0.0
    while effective < NESTED.importance_samples:
        batch = proposal.rvs(NESTED.batch_size).reshape(-1, nkeys)
        points = np.vstack([points, batch])
        log_weights = np.append(log_weights, log_density(batch) - proposal.logpdf(batch))
        if not np.isfinite(log_weights.max()):
            return None
        weights = np.exp(log_weights - log_weights.max())
        effective = float(weights.sum() ** 2 / np.sum(weights**2))
        is_efficient = effective > NESTED.least_efficiency * len(weights)
        if not is_efficient or weights.max() > NESTED.max_weight_ratio * weights.mean():
            log.info("The posterior is far from Gaussian, so it takes nested sampling")
            return None
    log.info("Importance sampling: %d calls, %.0f effective samples", len(weights), effective)
    log_integral = float(log_weights.max()) + math.log(weights.mean())
    kept = weights > NESTED.min_weight
    return Draws(points[kept], weights[kept] / weights[kept].sum(), log_integral, effective, True)
