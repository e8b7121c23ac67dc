"""One lens behind several sources: those of bands, or of the channels of a cube."""

from __future__ import annotations

import copy
import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.lens_inversion import LensInversion
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.likelihood.solvers import Solved
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.executor import WorkerState


class SummedSolution(Solution):
    """Enough of a solution for the search. Its `system` is that of the first part."""

    def __init__(self, parts: list[Solution], strength: float) -> None:
        self._parts, self.system, self.strength = parts, parts[0].system, strength
        self.nsource = sum(part.nsource for part in parts)
        self.logevidence = math.fsum(part.logevidence for part in parts)
        values = np.concatenate([part.rough.values for part in parts])
        self.rough = Solved(values, 0, all(part.rough.converged for part in parts))

    @property
    def parts(self) -> list[Solution]:
        return self._parts

    @property
    def outlines(self) -> list[np.ndarray]:
        sources = [part.rough.values for part in self._parts]
        return (
            [np.sum(sources, axis=0)]
            if self._parts[-1].system.plane is self.system.plane
            else sources
        )


class LikelihoodSum(LensInversion):
    """The log evidence is the sum of those of the `parts`, of which the first is the largest.

    Each part has its ratio times the regularisation strength. If the parts have one mask, as the
    planes of a cube do, they share the first one's mesh and prior too.
    """

    def __init__(self, parts: Sequence[Inverter], ratios: Sequence[float]) -> None:
        self.parts = list(parts)
        self.evaluations = EvaluationCounter()
        self._ratios = list(ratios)
        self._shares_mesh = all(part.pixels is parts[0].pixels for part in parts)
        self._name = f"lensmodel-{uuid.uuid4().hex}"

    @property
    def main(self) -> Inverter:
        return self.parts[0]

    @property
    def default_logdet(self) -> str:
        return self.main.layout.logdet

    @property
    def regularisation_weights(self) -> np.ndarray:
        if self._shares_mesh:
            return self.main.regularisation_weights
        return np.concatenate([part.regularisation_weights for part in self.parts])

    @property
    def worker_state(self) -> WorkerState:
        states = [part.worker_state for part in self.parts]
        makers = [state.make for state in states]
        make = partial(_rebuilt, makers, self._ratios, self._shares_mesh)
        return WorkerState(self._name, self, make, sum(state.nbytes for state in states))

    def with_regularisation_weights(self, weights: np.ndarray) -> LikelihoodSum:
        if self._shares_mesh:
            by_part = [weights] * len(self.parts)
        else:
            ends = np.cumsum([len(part.regularisation_weights) for part in self.parts])
            by_part = np.split(weights, ends[:-1])
        other = copy.copy(self)
        other.parts = [
            part.with_regularisation_weights(of_part)
            for part, of_part in zip(self.parts, by_part, strict=True)
        ]
        return other

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        return self.main.plane(lens, deflection)

    def systems(self, plane: SourcePlane, strength: float) -> list[System]:
        systems = []
        for part, ratio in zip(self.parts, self._ratios, strict=True):
            uses_plane = self._shares_mesh or part is self.main
            own_plane = plane if uses_plane else part.plane(plane.lens)
            systems.append(System(part.term, own_plane, ratio * strength))
        return systems

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        self.evaluations.add(1)
        main = self.main
        solutions = []
        first = 0
        for system in self.systems(plane, strength):
            own_start = None if start is None else start[first : first + system.size]
            first += system.size
            method = logdet or self.default_logdet
            solutions.append(Solution(system, main.solver, method, main.options, own_start))
        return SummedSolution(solutions, strength)

    def first_strength(self, plane: SourcePlane) -> float:
        return self.main.first_strength(plane) / self._ratios[0]

    def ray_scatter(self) -> np.ndarray:
        return self.main.ray_scatter()


def _rebuilt(
    makers: list[Callable[[], Inverter]], ratios: list[float], shares_mesh: bool
) -> LikelihoodSum:
    """Build the sum again, in a worker."""
    parts = [make() for make in makers]
    if shares_mesh:
        parts = [parts[0].showing(part) for part in parts]
    return LikelihoodSum(parts, ratios)


def sum_likelihoods(
    parts: Sequence[Inverter], lens: Lens, strength: float | None
) -> tuple[LikelihoodSum, float]:
    """Return one likelihood for all the sources, and its regularisation strength.

    Unless a strength is given, each source has the one that is its best behind `lens`.
    """
    parts = sorted(parts, key=lambda part: -len(part.pixels))
    strengths = [
        strength or part.invert(lens, None, 0.0, part.layout.quick_logdet).strength
        for part in parts
    ]
    return LikelihoodSum(parts, [of_part / strengths[0] for of_part in strengths]), strengths[0]
