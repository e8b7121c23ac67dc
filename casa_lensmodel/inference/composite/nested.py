"""Sample the posterior of a lens with a composite source, for `posterior="nested"`.

The sampler moves in the coordinates of the `Valley`, where the posterior is nearly a unit Gaussian.
The source is marginalised by Laplace's method, with the volume that it has behind the best lens.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.descent import Descent
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.composite.settings import VALLEY
from casa_lensmodel.inference.composite.valley import Valley
from casa_lensmodel.inference.optimise.journal import EFFORT
from casa_lensmodel.inference.posterior.importance import importance_sample
from casa_lensmodel.inference.posterior.nested import Draws, log_wide_density, run_sampler
from casa_lensmodel.likelihood.composite.linearised import Linearised
from casa_lensmodel.numerics.parallel.threads import in_threads


@dataclass(frozen=True)
class NestedValley:
    """The outcome of nested sampling."""

    draws: Draws
    distances: np.ndarray  # of the samples along the valley's axes: [sample, axis]
    logevidence: float  # the total


def sample_valley(fitter: Fitter, valley: Valley, seed: int) -> NestedValley:
    """Sample the posterior of the lens, with the source fitted again behind each."""
    journal = fitter.journal
    journal.begin("nested")
    widths = np.array([np.std(track.draws) for track in valley.tracks])
    profile = _Profile(fitter, valley)

    def log_values(draws: np.ndarray) -> np.ndarray:
        distances = draws * widths
        stored = journal.recall("valley batch", draws, lambda: profile.log_values(distances))
        journal.advance(journal.share + len(draws) / EFFORT["nested"])
        log_values = np.nan_to_num(np.array(stored, float), nan=-math.inf)  # None becomes NaN
        log_volumes = valley.log_volumes(distances) + np.log(widths).sum()
        return log_values + log_volumes

    draws = importance_sample(log_values, len(widths), seed)
    if draws is None:
        draws = run_sampler(
            lambda draws: log_values(draws) - log_wide_density(draws), len(widths), seed
        )
    logevidence = valley.fitted.curvature.logevidence + draws.log_integral
    return NestedValley(draws, draws.points * widths, logevidence)


class _Profile:
    """The evidence of a lens over that of the best one, times its prior."""

    def __init__(self, fitter: Fitter, valley: Valley) -> None:
        self._likelihood = fitter.likelihood
        self._valley = valley
        fitted = valley.fitted
        nlens = len(fitted.model.lens_entries)
        self._data_matrix = fitted.data_matrix[nlens:, nlens:]
        self._root = fitted.curvature.root[nlens:, nlens:]
        lens_residuals = fitted.evaluation.priors[0].residuals
        self._best_cost = fitted.evaluation.cost - float(np.sum(np.square(lens_residuals)))

    def log_values(self, distances: np.ndarray) -> list[float | None]:
        """Return the log of that for each row of `distances`, or None where it is 0."""
        nthreads = self._likelihood.inverter.nthreads
        return list(in_threads(self._log_value, self._valley.vectors(distances), nthreads))

    def _log_value(self, vector: np.ndarray) -> float | None:
        model = self._valley.model_at(vector)
        prior = model.lenses.prior(model.lens_entries)
        if min(prior.slack, default=0.0) < 0:
            return None
        sampling = self._valley.fitted.evaluation.sampling
        try:
            start = self._likelihood.evaluate(model.behind(model.lens), sampling)
            half_gradient = Linearised(self._likelihood, start).half_gradient(start)
            # This is what one Newton step on the source would gain. A small one need not be taken.
            gain = linalg.norm(half_gradient @ self._root) ** 2
            cost = start.cost - gain
            if gain > VALLEY.max_untaken_gain or (start.slack < 0).any():
                descent = Descent(self._likelihood, start, self._data_matrix)
                cost = descent.run(
                    lambda _: VALLEY.max_untaken_gain, VALLEY.max_steps
                ).evaluation.cost
        except EvaluationError:
            return None
        cost += float(np.sum(np.square(prior.residuals))) - self._best_cost
        return prior.log_peak_density - cost / 2
