"""Test whether a fit with a uniform source prior would change under an adaptive one.

The prior of Powell et al. (2021), their eq. 5, is uniform: it has one strength for the whole
source. That suits no source with compact peaks, and favours lenses that squeeze the blank part of
the mask. This pulls a well-measured lens aside by a sigma or two, and can decide which lens is
found for a double.

So two tests are made under an adaptive prior, neither of which is in the paper. The peak is climbed
again, and its shift joins the errors. Distant lenses are compared with the peak, to see whether one
of them would win.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.optimise.objective import NUMERICAL_FAILURES, Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.inference.settings import CHECKS
from casa_lensmodel.likelihood.adaptive import adapted
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PriorSensitivity:
    """What an adaptive source prior would do to a fit."""

    shifted_lens: Lens | None  # where the peak moves, if that was measured
    notices: list[Notice]


@dataclass(frozen=True)
class _Rival:
    """A lens far from the peak."""

    lens: Lens
    lead: float  # over the peak under an adaptive prior, in the log of evidence times prior


def prior_sensitivity(
    objective: Objective,
    peak: Peak,
    solution: Solution,
    alternatives: Sequence[Solution],
    seed: int,
    *,
    measure_shift: bool,
) -> PriorSensitivity:
    """Test a peak, whose inversion is `solution`, under an adaptive source prior.

    Its rivals are the first starting lens, and the first of `alternatives` unless that is far
    behind. The peak is climbed again only if `measure_shift` is set.
    """
    lenses = [objective.space.start]
    min_logevidence = solution.logevidence - CHECKS.max_logevidence_behind
    if alternatives and alternatives[0].logevidence > min_logevidence:
        lenses.append(alternatives[0].system.plane.lens)
    rival = _strongest_rival(objective, peak, lenses)

    notices = []
    shifted_lens = None
    shift_settled = True
    if measure_shift:
        try:
            shifted_lens, shift_settled = _shifted_peak(objective, peak, solution, seed)
        except NUMERICAL_FAILURES as error:
            notices.append(_shift_failed(error))

    if rival is not None and rival.lead > -CHECKS.rival_logevidence:
        notices.append(
            _prior_decides(f"another lens is as good or better ({rival.lens.summary()})")
        )
    elif not shift_settled:
        notices.append(_prior_decides("the peak moves far away"))
    return PriorSensitivity(shifted_lens, notices)


def _shifted_peak(
    objective: Objective, peak: Peak, solution: Solution, seed: int
) -> tuple[Lens, bool]:
    """Return the lens of the peak under an adaptive prior, and whether the climb to it settled."""

    def compute() -> tuple[list[float], bool]:
        likelihood, near = adapted(objective.likelihood, solution, quick=True)
        if likelihood is objective.likelihood:  # no adaptive prior beats the uniform one
            return peak.vector.tolist(), True
        stencil = Stencil(replace(objective, likelihood=likelihood), peak.coordinates, near, seed)
        shifted = stencil.climb(like=peak)
        return shifted.vector.tolist(), shifted.settled

    vector, settled = objective.journal.recall("shift", peak.vector, compute)
    return objective.space.lens(np.array(vector)), settled


def _strongest_rival(objective: Objective, peak: Peak, lenses: Sequence[Lens]) -> _Rival | None:
    """Return the best, under an adaptive prior, of those `lenses` that are far from the peak."""
    rivals = []
    for lens in lenses:
        vector = objective.space.vector(lens)
        if not _is_another_lens(vector, peak):
            continue
        try:
            log_posterior = _adaptive_log_posterior(objective, vector)
            lead = log_posterior - _adaptive_log_posterior(objective, peak.vector)
        except EvaluationError:
            continue
        rivals.append(_Rival(lens, lead))
        log.info("Under an adaptive prior, %s leads by %.0f", lens.summary(), lead)
    return max(rivals, key=lambda rival: rival.lead, default=None)


def _is_another_lens(vector: np.ndarray, peak: Peak) -> bool:
    """Return whether a lens is far from the peak, both in its parameters and in sigma."""
    if np.linalg.norm(vector - peak.vector) <= CHECKS.other_lens_distance:
        return False
    return peak.distance(vector) > CHECKS.other_lens_sigma


def _adaptive_log_posterior(objective: Objective, vector: np.ndarray) -> float:
    """Return the log of evidence times prior for a lens, with a source prior adapted to it."""
    likelihood = objective.likelihood

    def compute() -> float:
        lens = objective.space.lens(vector)
        strength = likelihood.invert(lens, None, 0.0, "preconditioner").strength
        uniform = likelihood.invert(lens, strength, 0.0, likelihood.main.layout.quick_logdet)
        adapted_likelihood, solution = adapted(likelihood, uniform, quick=True)
        # The quick evidence does not compare with that of another lens, so compute it in full.
        return adapted_likelihood.invert(lens, solution.strength).logevidence

    logevidence = objective.journal.recall("merit", vector, compute)
    return logevidence - objective.penalty(vector) / 2


def _prior_decides(cause: str) -> Notice:
    """Return the warning that the source prior chose the lens."""
    message = (
        f"The source prior, more than the data, chose this lens: with an adaptive one, {cause}. "
        "Use adaptive=True, and add what you know, such as the galaxy's position, as priors."
    )
    return Notice("prior_decides", message)


def _shift_failed(error: Exception) -> Notice:
    """Return the warning that the errors lack the shift that an adaptive prior would cause."""
    message = (
        f"The peak could not be climbed under an adaptive source prior ({error}), so the errors "
        "leave out the pull of the uniform one. Use adaptive=True, or another seed."
    )
    return Notice("not_converged", message)


def prior_dependence(shift: np.ndarray, widths: np.ndarray, keys: list[str]) -> list[Notice]:
    """Warn if the `shift` of a key under an adaptive prior is large against the peak's width.

    Both arrays run over `keys`. A key of zero width is left out.
    """
    sigmas = np.abs(shift) / np.where(widths > 0, widths, np.inf)
    if sigmas.max() < CHECKS.notable_shift_sigma:
        return []
    message = (
        f"An adaptive source prior would move {keys[sigmas.argmax()]} by "
        f"{sigmas.max():.1f} times the width of the evidence's peak. The errors include that "
        "shift; adaptive=True removes it."
    )
    return [Notice("prior_dependence", message)]
