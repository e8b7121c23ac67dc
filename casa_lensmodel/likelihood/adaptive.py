"""Adaptive regularisation: weak where the source is bright, and strong where it is faint.

The prior's integrand is weighted by level^-power, where the level is the brightness of an earlier
solution over its peak, and never below that solution's noise. Each weight stays with the pixel that
casts its vertex, so that it follows the source when the lens changes.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.protocol import AnyLikelihood
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)

_POWERS = (1.0, 2.0, 3.0)
_LOWEST_LEVEL = 0.003  # a greater contrast spoils the Cholesky factor


def noise_level(brightness: np.ndarray) -> float:
    """The rms of the negative values, over the peak."""
    negative = brightness[brightness < 0]
    return math.sqrt(np.mean(negative**2)) / np.abs(brightness).max() if len(negative) else 0.0


def adapted(
    likelihood: AnyLikelihood, plain: Solution, *, quick: bool = False
) -> tuple[AnyLikelihood, Solution]:
    """The likelihood of highest evidence among a few powers, after two passes, and its solution.

    If none beats `plain`, the prior stays uniform. `quick` makes one pass, with the usual power.
    """
    lens, floors = (
        plain.system.plane.lens,
        [max(noise_level(s), _LOWEST_LEVEL) for s in plain.outlines],
    )
    best = (0.0, likelihood, plain)

    def attempt(power: float, earlier: Solution, guess: float = 0.0) -> None:
        nonlocal best
        levels = [
            np.hypot(np.maximum(source, 0.0) / np.abs(source).max(), floor)
            for source, floor in zip(earlier.outlines, floors, strict=True)
        ]
        weighted = likelihood.with_regularisation_weights(np.concatenate(levels) ** -power)
        try:
            solution = weighted.invert(lens, None, guess, likelihood.main.layout.quick_logdet)
        except EvaluationError as error:
            log.warning("The adaptive prior of power %g is left out: %s", power, error)
            return
        if solution.logevidence > best[2].logevidence:
            best = (power, weighted, solution)

    for power in _POWERS[1:2] if quick else _POWERS:
        attempt(power, plain)
    if best[0] and not quick:
        attempt(best[0], best[2], best[2].strength)
    gain = best[2].logevidence - plain.logevidence
    log.info("Adaptive prior: power %g, which adds about %.0f to the log evidence", best[0], gain)
    return best[1:]


def invert(
    likelihood: AnyLikelihood, lens: Lens, strength: float | None, *, quick: bool = False
) -> tuple[AnyLikelihood, Solution]:
    """The inversion that the options ask for, and the likelihood that holds its prior.

    The evidence of a `quick` one does not compare with that of another lens.
    """
    rough = likelihood.main.layout.quick_logdet
    logdet = rough if quick else likelihood.main.layout.logdet
    if not likelihood.main.options.adaptive:
        return likelihood, likelihood.invert(lens, strength, 0.0, logdet)
    uniform = likelihood.with_regularisation_weights(
        np.ones(len(likelihood.regularisation_weights))
    )
    likelihood, solution = adapted(uniform, uniform.invert(lens, None, 0.0, rough))
    final = likelihood.invert(lens, strength or solution.strength, 0.0, logdet)
    final.strength_settled = strength is not None or solution.strength_settled
    return likelihood, final
