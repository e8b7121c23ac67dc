"""What a change of the lens gains, once the source and the free keys have readjusted to it.

The change moves the sky by t and the residuals of the priors by p. The readjustment is taken to
first order, so with J, C, R and A as in `linearised`, an amount a of the change gains

    a (t.r - p.rho) - a^2 (t.Ct + p.p - g.A^-1 g) / 2,    g = J^T C t + R^T p,

in log evidence. Here r is the dirty residual, and rho holds the residuals of the priors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood, Evaluation
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.source.composite.priors import PriorTerms
from casa_lensmodel.models.source.composite.source import LensFamily
from casa_lensmodel.numerics.parallel.threads import in_threads

Member = TypeVar("Member", Lens, Subhalo)


@dataclass(frozen=True)
class _ChangedLenses:
    """The lenses of a family, each with the same change."""

    family: LensFamily
    change: Callable[[Lens], Lens]

    def lens(self, entries: np.ndarray) -> Lens:
        return self.change(self.family.lens(entries))

    def prior(self, entries: np.ndarray) -> PriorTerms:
        return self.family.prior(entries)


@dataclass(frozen=True)
class Response:
    """The gain in log evidence is a `slope` - a^2 `curvature` / 2, for an amount a of a change."""

    slope: float
    curvature: float

    @property
    def whole_gain(self) -> float:
        """The gain of the change as it was made."""
        return self.slope - self.curvature / 2

    @property
    def best_amount(self) -> float:
        """The positive amount that gains most."""
        return max(self.slope, 0.0) / self.curvature

    @property
    def best_gain(self) -> float:
        """The gain of that amount."""
        return self.best_amount * self.slope / 2


class Perturbations:
    """Tries changes of the lens of one fitted model."""

    def __init__(self, likelihood: CompositeLikelihood, peak: Curvature) -> None:
        self.likelihood = likelihood
        self.evaluation = peak.evaluation
        self.linearised = Linearised(likelihood, peak.evaluation)
        self.root = peak.root
        # This is in sigmas of the posterior. It is not zero at a wall, or after a hurried descent.
        self._push = self.linearised.half_gradient(peak.evaluation) @ self.root

    def evaluate(self, change: Callable[[Lens], Lens]) -> Evaluation:
        """Return the model with its lens changed, and with nothing readjusted."""
        model = self.evaluation.model
        changed = replace(model, lenses=_ChangedLenses(model.lenses, change))
        return self.likelihood.evaluate(changed, self.evaluation.sampling)

    def responses(self, changes: Sequence[Callable[[Lens], Lens]]) -> list[Response]:
        """Return the `response` to each of several changes."""
        return list(in_threads(self.response, changes, self.likelihood.inverter.nthreads))

    def best_addition(self, members: Sequence[Member]) -> tuple[Response, Member]:
        """Return the one of some further members that would gain most, after its response."""
        responses = self.responses([partial(Lens.with_member, member=one) for one in members])
        return max(zip(responses, members, strict=True), key=lambda trial: trial[0].best_gain)

    def response(self, change: Callable[[Lens], Lens]) -> Response:
        """Return what a change gains. Its effect on the sky is exact, however large it is."""
        before = self.evaluation
        after = self.evaluate(change)
        of_sky = after.sky - before.sky
        of_priors = after.residuals - before.residuals
        absorbed = self.linearised.half_gradient(after) @ self.root - self._push
        slope = of_sky @ before.dirty_residual - of_priors @ before.residuals
        curvature = of_sky @ (before.dirty_residual - after.dirty_residual) + of_priors @ of_priors
        # Rounding leaves a little of a change that is wholly absorbed.
        remaining = max(curvature - absorbed @ absorbed, 1e-6 * curvature, np.finfo(float).tiny)
        return Response(float(slope + absorbed @ self._push), float(remaining))
