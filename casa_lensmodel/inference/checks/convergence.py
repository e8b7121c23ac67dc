"""Reasons to doubt that a search has found the maximum of eq. 9 of Powell et al. (2021).

Each check returns a list with one warning for each fault that it finds. None evaluates the
evidence again. The paper has no such checks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.settings import CHECKS
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens


def convergence_checks(
    objective: Objective, peak: Peak, best: Solution, alternatives: Sequence[Solution]
) -> list[Notice]:
    """Return the warnings about a peak. `best` is its solution; the others are of other modes."""
    return [
        *at_prior_limits(objective.space, peak.vector),
        *_not_converged(peak),
        *_rough_evidence(peak),
        *_rival_mode(objective, best, alternatives),
    ]


def at_prior_limits(space: ParameterSpace, vector: np.ndarray) -> list[Notice]:
    """Warn of each key that ended at a limit of its flat prior."""
    notices = []
    for (prior, side), slack in zip(space.edges(), space.slack(vector), strict=True):
        if slack < CHECKS.prior_limit_margin:
            limit = prior.high if side > 0 else prior.low
            whose = "its default" if prior.default else "your"
            message = (
                f"{prior.key} ended at {limit:g}, the limit of {whose} prior, so the evidence "
                "peaks beyond it. Widen the range in priors, or fix the key."
            )
            notices.append(Notice("at_prior_limit", message))
    return notices


def unplaced_galaxies(
    space: ParameterSpace, errors: Mapping[str, float], lens: Lens
) -> list[Notice]:
    """Warn of each galaxy that was sought, and whose place the data hardly measure.

    Such a galaxy acts as little more than a shear, so it could as well lie on another side of the
    lens. The errors cover only the side that was found.
    """
    notices = []
    for prefix in space.sought:
        error = math.hypot(errors.get(f"{prefix}dra", 0.0), errors.get(f"{prefix}ddec", 0.0))
        if error > CHECKS.loosest_galaxy * lens.thetaE:
            message = (
                f"The data place {prefix[:-1]} only to {error:.2g} arcsec. It may lie on another "
                "side of the lens, which would change the shear by more than its error. Give "
                f"{prefix}position in priors, from an optical image, or leave the galaxy out."
            )
            notices.append(Notice("galaxy_unplaced", message))
    return notices


def _not_converged(peak: Peak) -> list[Notice]:
    """Warn if the climb did not settle, or if the evidence is flat in some direction."""
    if peak.settled and peak.bounded:
        return []
    message = (
        "The search did not settle on a peak of the evidence, so the lens and its errors are "
        "rough. Use adaptive=True, fix a key that the data do not constrain (often the slope), "
        "or give it a prior."
    )
    return [Notice("not_converged", message)]


def _rough_evidence(peak: Peak) -> list[Notice]:
    """Warn if the evidence is too jagged for the width of its peak to mean much."""
    # Gauss-Newton, whose sigma is the unit of the local coordinates, can only overstate how sharp
    # the peak is. So a peak that is far sharper still is a spike of the roughness.
    too_sharp = np.linalg.norm(peak.root, 2) > CHECKS.max_sharpness
    too_rough = peak.roughness > CHECKS.max_roughness
    if not (too_sharp or too_rough or peak.jagged):
        return []
    message = (
        "The evidence is jagged near this lens, so the errors are too small: the mesh does not "
        "resolve the source, or the lens is too simple. Use a smaller cell or stride=1; or "
        "free the multipoles, and run lensscan."
    )
    return [Notice("rough_evidence", message)]


def _rival_mode(
    objective: Objective, best: Solution, alternatives: Sequence[Solution]
) -> list[Notice]:
    """Warn if another mode is about as probable as the best."""

    def cost(solution: Solution) -> float:
        return objective.cost(objective.space.vector(solution.system.plane.lens), solution)

    max_cost = cost(best) + 2 * CHECKS.rival_logevidence
    if not any(cost(alternative) < max_cost for alternative in alternatives):
        return []
    return [rival_notice()]


def rival_notice(*, in_lens_errors: bool = False) -> Notice:
    """Return the warning that another mode is about as probable as the best."""
    covered = "The errors cover only the first."
    if in_lens_errors:
        covered = "The lens's errors cover both, but those of the source cover only the first."
    message = (
        f"Another lens has about the same evidence, or more; see alternatives. {covered} "
        "Tell them apart with priors, as on the galaxy's position."
    )
    return Notice("rival_mode", message)


def poor_strength(strength: float, best: float) -> list[Notice]:
    """Warn if the user's regularisation `strength` is far from the `best` one."""
    if 1 / CHECKS.poor_strength_factor < strength / best < CHECKS.poor_strength_factor:
        return []
    message = (
        f"strength is {strength:.3g}, but the evidence peaks at {best:.3g}, so the lens may be "
        "biased and its errors wrong. Use strength='auto'."
    )
    return [Notice("strength_off", message)]
