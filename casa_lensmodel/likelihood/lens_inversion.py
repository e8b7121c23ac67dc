"""From a lens to its solution: the steps that every kind of likelihood shares."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.logdet import quick_method
from casa_lensmodel.likelihood.strength import best_strength
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane

log = logging.getLogger(__name__)


class LensInversion(ABC):
    """A base class that adds the search for the strength to an evidence at one strength."""

    @property
    @abstractmethod
    def default_logdet(self) -> str:
        """The method for the log determinant that the options ask for."""

    @abstractmethod
    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        """Cast the rays through a lens, with `deflection` added, and lay the mesh on them."""

    @abstractmethod
    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        """Evaluate the evidence once.

        `logdet` overrides the default method. `start` is a similar source, from which to begin.
        """

    @abstractmethod
    def first_strength(self, plane: SourcePlane) -> float:
        """Return a rough estimate of the best regularisation strength."""

    @abstractmethod
    def ray_scatter(self) -> np.ndarray:
        """Return a fixed, random and minute deflection for each ray, in arcsec: [pixel, 2]."""

    def invert(
        self, lens: Lens, strength: float | None, guess: float = 0.0, logdet: str = ""
    ) -> Solution:
        """Return the solution at `strength`, or for None at the one that maximises the evidence.

        That is searched for from `guess`, unless it is 0. `logdet` overrides the default method.

        Rays that fall almost on top of each other can spoil the mesh or its factor by rounding.
        The inversion is then tried again, with each ray moved by a minute part of a pixel.
        """

        def attempt(deflection: np.ndarray | float) -> Solution:
            plane = self.plane(lens, deflection)
            if strength is not None:
                return self.solve(plane, strength, logdet)
            return self.tuned(plane, guess, logdet or self.default_logdet)

        try:
            return attempt(0.0)
        except EvaluationError as error:
            log.debug("An inversion is tried again: %s", error)
        return attempt(self.ray_scatter())

    def tuned(self, plane: SourcePlane, guess: float, logdet: str) -> Solution:
        """Return the solution at the best strength, searched for from `guess` unless that is 0."""
        quick_logdet = quick_method(logdet)
        last_source = None

        def solve(strength: float) -> Solution:
            nonlocal last_source
            solution = self.solve(plane, strength, quick_logdet, last_source)
            last_source = solution.approximate.values
            return solution

        best = best_strength(solve, guess or self.first_strength(plane))
        if quick_logdet == logdet:
            return best
        solution = self.solve(plane, best.strength, logdet)
        solution.strength_converged = best.strength_converged
        return solution
