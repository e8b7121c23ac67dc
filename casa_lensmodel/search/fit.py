"""Fit a lens: find its basin, climb to the peak, and judge the result."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from ..errors import Notice
from ..inversion.solution import Solution
from ..lens.model import ANGLES, Lens
from .candidates import find_modes
from .objective import Objective
from .space import ParameterSpace
from .stencil import Peak, Stencil

log = logging.getLogger(__name__)

_DRAWS = 4000
_RIVAL = 5.0  # a mode this close in log evidence leaves the choice in doubt


@dataclass(frozen=True)
class Fit:
    """Each notice is a reason to doubt the lens."""

    solution: Solution
    errors: dict[str, float]
    alternatives: list[Solution]
    evaluations: int
    notices: list[Notice]
    excursions: list[list[Lens]]  # for each axis, the lenses one sigma to either side of the peak


def fit_lens(objective: Objective) -> Fit:
    """The most probable lens near the start of the objective's space."""
    space = objective.space
    modes, coarse_evaluations = find_modes(objective)
    vector = modes[0].vector
    solution = objective.with_best_strength(vector, modes[0].solution.strength, "")
    for _ in range(3):
        peak, before = Stencil(objective, vector, solution).climb(), solution.strength
        vector = peak.chart.vector(peak.best)
        solution = objective.with_best_strength(vector, before, "")
        log.info("Strength %.4g, log evidence %.2f", solution.strength, solution.logevidence)
        if steady := 0.6 < solution.strength / before < 1.6:
            break
    others = [mode for mode in modes[1:] if _distance(peak, mode.vector) > 5]
    rivals = [objective.with_best_strength(each.vector, solution.strength, "") for each in others]
    rivals.sort(key=lambda each: -each.logevidence)

    notices = _at_bounds(space, peak)
    if not (peak.settled and steady and peak.bounded):
        message = (
            "The search did not settle on a peak of the evidence, so the lens and its errors are "
            "rough. Run again from this result, fix a key that the data do not constrain (often "
            "the slope), or give it a prior."
        )
        notices.append(Notice("not_converged", message))
    if rivals and rivals[0].logevidence > solution.logevidence - _RIVAL:
        message = (
            "Another lens has about the same evidence, or more; see alternatives. Run again from "
            "that one and compare, or tell them apart with priors."
        )
        notices.append(Notice("rival_mode", message))
    pairs = (peak.vectors(np.array([axis, -axis])) for axis in _narrowed(space, peak))
    excursions = [[space.lens(end) for end in pair] for pair in pairs]
    evaluations = coarse_evaluations + objective.inverter.evaluations
    return Fit(solution, _errors(space, peak), rivals, evaluations, notices, excursions)


def _distance(peak: Peak, vector: np.ndarray) -> float:
    """In sigma, following the bend of the chart."""
    chart, y = peak.chart, peak.best
    for _ in range(4):
        y = y + np.linalg.lstsq(chart.jacobian(y), vector - chart.vector(y), rcond=None)[0]
    return float(np.linalg.norm(peak.root @ (y - peak.best)))


def _errors(space: ParameterSpace, peak: Peak) -> dict[str, float]:
    """The rms distance of each key from its best value, under the quadratic and the priors."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(peak.best)))
    vectors = peak.vectors(draws @ _narrowed(space, peak))
    allowed = [vector for vector in vectors if (space.slack(vector) >= -1e-6).all()]
    lenses = [space.lens(vector) for vector in (allowed if len(allowed) > 50 else vectors)]
    best, errors = space.lens(peak.chart.vector(peak.best)), {}
    for key in best.to_dict().keys() - {"origin"}:
        offsets = np.array([getattr(lens, key) for lens in lenses]) - getattr(best, key)
        offsets = (offsets + 90) % 180 - 90 if key in ANGLES else offsets
        errors[key] = 0.0 if key in space.fixed_keys else float(np.sqrt(np.mean(offsets**2)))
    # A tight prior on a size is a ring in its two components, which straight draws leave.
    for prior in space.priors:
        if prior.gaussian:
            errors[prior.key] = min(errors[prior.key], (prior.high - prior.low) / 2)
    return {key: errors[key] for key in best.to_dict() if key in errors}


def _narrowed(space: ParameterSpace, peak: Peak) -> np.ndarray:
    """The matrix that takes unit normal draws to ones that also obey the Gaussian priors."""
    steps = 0.01 * np.eye(len(peak.best))
    ahead, behind = ([space.residuals(v) for v in peak.vectors(s * steps)] for s in (1, -1))
    jacobian = (np.array(ahead) - behind) / 0.02
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(steps)) + jacobian @ jacobian.T))


def _at_bounds(space: ParameterSpace, peak: Peak) -> list[Notice]:
    notices = []
    slack = space.slack(peak.chart.vector(peak.best))
    for (prior, side), room in zip(space.edges(), slack, strict=True):
        if room < 0.01:
            message = (
                f"{prior.key} ended at {prior.high if side > 0 else prior.low:g}, the limit of "
                f"{'its default' if prior.default else 'your'} prior, so the evidence peaks "
                "beyond it. Check the starting lens, widen the range in priors, or fix the key."
            )
            notices.append(Notice("at_prior_limit", message))
    return notices
