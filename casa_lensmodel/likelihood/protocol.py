"""What the search for the lens needs of a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.executor import WorkerState

AnyLikelihood = TypeVar("AnyLikelihood", bound="Likelihood")


class Likelihood(Protocol):
    """The evidence (eq. 10) as a function of the lens and of the regularisation strength.

    `Inverter` is the likelihood of one source, and `LikelihoodSum` that of several.
    """

    evaluations: EvaluationCounter

    @property
    def parts(self) -> Sequence[Inverter]:
        """The likelihood of each source, largest first."""

    @property
    def main(self) -> Inverter:
        """The first of the `parts`, whose grid, mask and options stand for all."""

    @property
    def regularisation_weights(self) -> np.ndarray:
        """The weight of the source's prior at each vertex, of one mesh after another."""

    @property
    def worker_state(self) -> WorkerState:
        """What another process needs to build the same likelihood, with a uniform prior."""

    def with_regularisation_weights(self: AnyLikelihood, weights: np.ndarray) -> AnyLikelihood:
        """Return the same likelihood with other `regularisation_weights`."""

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        """Cast the rays of the main source through a lens, and lay its mesh on them."""

    def systems(self, plane: SourcePlane, strength: float) -> list[NormalEquations]:
        """Return the normal equations (eq. 7) of each source."""

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        """Evaluate the evidence once. `start` is a similar source, from which the solve begins."""

    def invert(
        self, lens: Lens, strength: float | None, guess: float = 0.0, logdet: str = ""
    ) -> Solution:
        """Return the solution at `strength`, or for None at the one of highest evidence."""
