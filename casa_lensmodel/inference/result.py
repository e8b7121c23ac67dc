"""The result of a fit: the best lens with its source, its errors and its warnings."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.checks.convergence import poor_strength, unplaced_galaxies
from casa_lensmodel.inference.checks.lens_odds import mesh_without_lens, no_lens_notices
from casa_lensmodel.inference.checks.prior_dominance import prior_dominance
from casa_lensmodel.inference.checks.prior_sensitivity import prior_dependence
from casa_lensmodel.inference.outcome import LensPosterior, Outcome
from casa_lensmodel.inference.posterior.nested import Sampling
from casa_lensmodel.inference.posterior.samples import Posterior, offsets
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class Fit:
    """The outcome of the search for a lens. Arrays run over `keys`, each in the key's own unit."""

    likelihood: Likelihood  # with the source prior of `solution`, which may have been adapted
    solution: Solution  # the inversion at the best lens
    notices: list[Notice]  # the reasons to doubt that lens
    alternatives: list[Solution] = field(default_factory=list)  # at the other modes, best first
    posterior: Posterior | None = None
    sampling: Sampling | None = None  # only after nested sampling
    under_adaptive_prior: Lens | None = None  # where an adaptive source prior moves the peak
    best_strength: float | None = None  # only if the strength was given, and not fitted

    @property
    def lens(self) -> Lens:
        """The best lens."""
        return self.solution.system.plane.lens

    @property
    def keys(self) -> list[str]:
        """The lens keys that are reported."""
        if self.posterior:
            return self.posterior.space.reported
        return self.lens.keys_in_use

    @property
    def prior_shift(self) -> np.ndarray:
        """How far an adaptive source prior would move each key, or zero if that is not known."""
        shifted_lens = self.under_adaptive_prior or self.lens
        return offsets([shifted_lens], self.lens, self.keys)[0]

    @property
    def covariance(self) -> np.ndarray:
        """The covariance [key, key] of the posterior, plus `prior_shift` as a systematic error."""
        assert self.posterior is not None
        is_fixed = np.isin(self.keys, self.posterior.space.fixed_keys)
        shift = np.where(is_fixed, 0.0, self.prior_shift)
        return self.posterior.covariance + np.outer(shift, shift)

    @property
    def errors(self) -> dict[str, float]:
        """The standard deviation of each key, from `covariance`."""
        deviations = np.sqrt(np.diag(self.covariance))
        return dict(zip(self.keys, deviations.tolist(), strict=True))

    @property
    def remarks(self) -> list[Notice]:
        """The warnings that, unlike `notices`, cast no doubt on the choice of the mode."""
        if self.posterior:
            widths = np.sqrt(np.diag(self.posterior.covariance))
        else:
            widths = np.zeros(len(self.keys))
        remarks = prior_dependence(self.prior_shift, widths, self.keys)
        if self.posterior:
            errors = dict(zip(self.keys, widths.tolist(), strict=True))
            remarks += prior_dominance(self.posterior.space.priors, errors, self.lens)
        if self.best_strength:
            remarks += poor_strength(self.solution.strength, self.best_strength)
        return remarks

    @property
    def excursions(self) -> list[list[Lens]]:
        """The lenses one sigma from the best, in one list for each independent error.

        Each principal axis of the posterior has two lenses, and `prior_shift` has one.
        """
        if not self.posterior:
            return []
        excursions = self.posterior.excursions()
        if self.under_adaptive_prior:
            excursions.append([self.under_adaptive_prior])
        return excursions

    def outcome(self) -> Outcome:
        """Return what is reported of the lens. This inverts the same meshes with no lens."""
        # With no posterior the lens's Occam factor is unknown, and the odds are an upper limit.
        total_logevidence = self.solution.logevidence
        posterior = None
        notices = list(self.notices)
        if self.posterior:
            notices += unplaced_galaxies(self.posterior.space, self.errors, self.lens)
            if self.sampling:
                total_logevidence = self.sampling.logevidence
            else:
                total_logevidence += self.posterior.log_occam_factor
            posterior = LensPosterior(
                space=self.posterior.space,
                lenses=self.posterior.lenses,
                weights=self.posterior.weights,
                covariance=self.covariance,
                prior_shift=self.prior_shift,
                excursions=self.excursions,
                total_logevidence=total_logevidence,
                effective_samples=self.sampling.effective if self.sampling else None,
            )
        logodds = total_logevidence - mesh_without_lens(self.likelihood)
        return Outcome(
            lens=self.lens,
            logevidence=self.solution.logevidence,
            alternatives=[
                (other.system.plane.lens, other.logevidence) for other in self.alternatives
            ],
            notices=[*notices, *no_lens_notices(logodds)],
            remarks=self.remarks,
            lens_logodds=logodds,
            posterior=posterior,
        )
