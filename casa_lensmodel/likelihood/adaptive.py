"""Adaptive regularisation: weak where the source is bright, and strong where it is faint.

The prior's integrand is weighted by level^-power, where the level is the brightness of an earlier
solution over its peak, and never below that solution's noise. Each weight stays with the pixel that
casts its vertex, so that it follows the source when the lens changes.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Generic

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.protocol import AnyLikelihood
from casa_lensmodel.likelihood.settings import ADAPTIVE
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Trial(Generic[AnyLikelihood]):
    """A likelihood with the weights of one power, and its solution. Power 0 is a uniform prior."""

    power: float
    likelihood: AnyLikelihood
    solution: Solution


def noise_level(brightness: np.ndarray) -> float:
    """Return the rms of a source's negative values, as a fraction of its peak.

    The result is 0 if there are none, so it does not suit a source that is held positive.
    """
    negative = brightness[brightness < 0]
    if not len(negative):
        return 0.0
    return math.sqrt(np.mean(negative**2)) / np.abs(brightness).max()


def _weights(earlier: Solution, floors: list[float], power: float) -> np.ndarray:
    """Return the regularisation weights of one mesh after another, each with its lowest level."""
    levels = [
        np.hypot(np.maximum(source, 0.0) / np.abs(source).max(), floor)
        for source, floor in zip(earlier.brightness_by_mesh, floors, strict=True)
    ]
    return np.concatenate(levels) ** -power


def adapted(
    likelihood: AnyLikelihood, uniform: Solution, *, quick: bool = False
) -> tuple[AnyLikelihood, Solution]:
    """Return the likelihood with the adaptive prior of highest evidence, and its solution.

    `uniform` is the solution of `likelihood` under a uniform prior, which is kept if no power beats
    it. A first pass tries a few powers, and a second takes new levels from the best of them.
    `quick` makes only the first pass, with only the usual power.
    """
    lens = uniform.system.plane.lens
    floors = [
        max(noise_level(source), ADAPTIVE.lowest_level) for source in uniform.brightness_by_mesh
    ]

    def better_of(
        best: _Trial[AnyLikelihood], power: float, earlier: Solution, guess: float = 0.0
    ) -> _Trial[AnyLikelihood]:
        """Try a power with the levels of `earlier`, and return that trial if it beats `best`."""
        weighted = likelihood.with_regularisation_weights(_weights(earlier, floors, power))
        try:
            solution = weighted.invert(lens, None, guess, likelihood.main.layout.quick_logdet)
        except EvaluationError as error:
            log.warning("The adaptive prior of power %g is left out: %s", power, error)
            return best
        if solution.logevidence > best.solution.logevidence:
            return _Trial(power, weighted, solution)
        return best

    best = _Trial(0.0, likelihood, uniform)
    if quick:
        best = better_of(best, ADAPTIVE.quick_power, uniform)
    else:
        for power in ADAPTIVE.powers:
            best = better_of(best, power, uniform)
        if best.power > 0:
            best = better_of(best, best.power, best.solution, best.solution.strength)
    gain = best.solution.logevidence - uniform.logevidence
    log.info(
        "Adaptive prior: power %g, which adds about %.0f to the log evidence", best.power, gain
    )
    return best.likelihood, best.solution


def invert(
    likelihood: AnyLikelihood, lens: Lens, strength: float | None, *, quick: bool = False
) -> tuple[AnyLikelihood, Solution]:
    """Return the likelihood with the prior that its options ask for, and its solution.

    A `strength` of None asks for the best one. The evidence of a `quick` inversion does not compare
    with that of another lens.
    """
    layout = likelihood.main.layout
    logdet = layout.quick_logdet if quick else layout.logdet
    if not likelihood.main.options.adaptive:
        return likelihood, likelihood.invert(lens, strength, 0.0, logdet)
    nvertices = len(likelihood.regularisation_weights)
    uniform = likelihood.with_regularisation_weights(np.ones(nvertices))
    weighted, best = adapted(uniform, uniform.invert(lens, None, 0.0, layout.quick_logdet))
    solution = weighted.invert(lens, strength or best.strength, 0.0, logdet)
    solution.strength_converged = strength is not None or best.strength_converged
    return weighted, solution
