"""Reasons to doubt the outcome of a search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens

_RIVAL = 5.0  # a mode this close in log evidence leaves the choice in doubt
_SHARPEST, _ROUGHEST = 2.5, 5.0
_NOTABLE_SHIFT = 3.0  # in sigma


def convergence_checks(
    objective: Objective, peak: Peak, best: Solution, others: Sequence[Solution],
) -> list[Notice]:  # fmt: skip
    notices, space = [], objective.space
    for (prior, side), room in zip(space.edges(), space.slack(peak.vector), strict=True):
        if room < 0.01:
            message = (
                f"{prior.key} ended at {prior.high if side > 0 else prior.low:g}, the limit of "
                f"{'its default' if prior.default else 'your'} prior, so the evidence peaks "
                "beyond it. Widen the range in priors, or fix the key."
            )
            notices.append(Notice("at_prior_limit", message))
    if not (peak.settled and peak.bounded):
        message = (
            "The search did not settle on a peak of the evidence, so the lens and its errors are "
            "rough. Use adaptive=True, fix a key that the data do not constrain (often the slope), "
            "or give it a prior."
        )
        notices.append(Notice("not_converged", message))

    # Gauss-Newton, whose sigma is the chart's unit, can only overstate how sharp the peak is.
    if np.linalg.norm(peak.root, 2) > _SHARPEST or peak.jagged or peak.roughness > _ROUGHEST:
        message = (
            "The evidence is jagged near this lens, so the errors are too small: the mesh does not "
            "resolve the source, or the lens is too simple. Use a smaller cell or stride=1; or "
            "free the multipoles, and run lensscan."
        )
        notices.append(Notice("rough_evidence", message))

    def cost(solution: Solution) -> float:
        return objective.cost(space.vector(solution.system.plane.lens), solution)

    if others and min(map(cost, others)) < cost(best) + 2 * _RIVAL:
        message = (
            "Another lens has about the same evidence, or more; see alternatives. The errors "
            "cover only the first. Tell them apart with priors, as on the galaxy's position."
        )
        notices.append(Notice("rival_mode", message))
    return notices


def prior_doubts(challenger: tuple[Lens, float] | None, *, rests: bool) -> list[Notice]:
    """From the second opinion of an adaptive prior."""
    if challenger and challenger[1] > -_RIVAL:
        cause = f"another lens is as good or better ({challenger[0].summary()})"
    elif not rests:
        cause = "the peak moves far away"
    else:
        return []
    message = (
        f"The source prior, more than the data, chose this lens: with an adaptive one, {cause}. "
        "Use adaptive=True, and add what you know, such as the galaxy's position, as priors."
    )
    return [Notice("prior_decides", message)]


def unchecked_prior(error: Exception) -> Notice:
    """Say that the errors lack the shift that an adaptive prior would cause."""
    message = (
        f"The peak could not be climbed under an adaptive source prior ({error}), so the errors "
        "leave out the pull of the uniform one. Use adaptive=True, or another seed."
    )
    return Notice("not_converged", message)


def prior_dependence(shift: np.ndarray, widths: np.ndarray, keys: list[str]) -> list[Notice]:
    sigmas = np.abs(shift) / np.where(widths > 0, widths, np.inf)
    if sigmas.max() < _NOTABLE_SHIFT:
        return []
    message = (
        f"An adaptive source prior would move {keys[sigmas.argmax()]} by "
        f"{sigmas.max():.1f} times the width of the evidence's peak. The errors include that "
        "shift; adaptive=True removes it."
    )
    return [Notice("prior_dependence", message)]


def poor_strength(given: float, best: float) -> list[Notice]:
    message = (
        f"strength is {given:.3g}, but the evidence peaks at {best:.3g}, so the lens may be biased "
        "and its errors wrong. Use strength='auto'."
    )
    return [] if 1 / 3 < given / best < 3 else [Notice("strength_off", message)]
