"""What an adaptive source prior makes of a fit that used a uniform one.

A uniform prior suits no source with compact peaks. It favours lenses that squeeze the blank part of
the mask. That pulls a well-measured lens aside by a sigma or two, and can decide a double.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.likelihood.adaptive import adapted
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)

ANOTHER_LENS = 0.2  # the distance between vectors from which a lens is another one
_OTHER_PEAK = 10.0  # and the same in sigma


def shifted_peak(
    objective: Objective, peak: Peak, solution: Solution, seed: int
) -> tuple[Lens, bool]:
    """Where the peak moves, and whether it comes to rest there."""

    def compute() -> tuple[list[float], bool]:
        likelihood, near = adapted(objective.likelihood, solution, quick=True)
        if likelihood is objective.likelihood:
            return peak.vector.tolist(), True
        stencil = Stencil(replace(objective, likelihood=likelihood), peak.coordinates, near, seed)
        moved = stencil.climb(like=peak)
        return moved.vector.tolist(), moved.settled

    vector, settled = objective.journal.recall("shift", peak.vector, compute)
    return objective.space.lens(np.array(vector)), settled


def strongest_challenger(
    objective: Objective, peak: Peak, lenses: Sequence[Lens]
) -> tuple[Lens, float] | None:
    """Of the `lenses` that are far from the peak, the best, and its lead over the peak in the log
    of evidence times prior.
    """
    likelihood, space = objective.likelihood, objective.space

    def merit(vector: np.ndarray) -> float:
        def compute() -> float:
            lens = space.lens(vector)
            plain = likelihood.invert(lens, None, 0.0, "preconditioner")
            plain = likelihood.invert(
                lens, plain.strength, 0.0, likelihood.main.layout.quick_logdet
            )
            weighted, found = adapted(likelihood, plain, quick=True)
            return weighted.invert(lens, found.strength).logevidence

        return objective.journal.recall("merit", vector, compute) - objective.penalty(vector) / 2

    leads = []
    for lens in lenses:
        vector = space.vector(lens)
        if (
            np.linalg.norm(vector - peak.vector) > ANOTHER_LENS
            and peak.distance(vector) > _OTHER_PEAK
        ):
            with contextlib.suppress(EvaluationError):
                leads.append((lens, merit(vector) - merit(peak.vector)))
                log.info("Under an adaptive prior, %s leads by %.0f", lens.summary(), leads[-1][1])
    return max(leads, key=lambda each: each[1], default=None)
