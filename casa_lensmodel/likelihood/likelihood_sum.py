"""One lens behind several sources: those of bands, or of the channels of a cube."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter, unique_name
from casa_lensmodel.likelihood.lens_inversion import LensInversion
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.solvers import SolverResult
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.executor import WorkerState


class SummedSolution(Solution):
    """The solutions of several sources, with as much of a `Solution` as the search needs.

    The log evidence is their sum, the approximate source holds one after another, and `system` is
    that of the first. Everything else must be read from the `parts`.
    """

    def __init__(self, parts: list[Solution], strength: float) -> None:
        self._parts = parts
        self.system = parts[0].system
        self.strength = strength
        self.nsource = sum(part.nsource for part in parts)
        self.logevidence = math.fsum(part.logevidence for part in parts)
        values = np.concatenate([part.approximate.values for part in parts])
        self.approximate = SolverResult(
            values, 0, all(part.approximate.converged for part in parts)
        )

    @property
    def parts(self) -> list[Solution]:
        return self._parts

    @property
    def brightness_by_mesh(self) -> list[np.ndarray]:
        """The approximate surface brightness on each mesh. Sources that share one are added up."""
        sources = [part.approximate.values for part in self._parts]
        shares_mesh = self._parts[-1].system.plane is self.system.plane
        if shares_mesh:
            return [np.sum(sources, axis=0)]
        return sources


class LikelihoodSum(LensInversion):
    """The `Likelihood` whose log evidence is the sum of those of its `parts`, the largest first.

    Each part has its entry in `ratios` times the regularisation strength. If the parts have the
    same source model, as the planes of a cube do, one mesh and one prior serve them all.
    """

    def __init__(self, parts: Sequence[Inverter], ratios: Sequence[float]) -> None:
        self.parts = list(parts)
        self.evaluations = EvaluationCounter()
        self._ratios = list(ratios)
        self._shares_mesh = all(part.source is parts[0].source for part in parts)
        self._name = unique_name()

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
        make = partial(_rebuild, makers, self._ratios, self._shares_mesh)
        return WorkerState(self._name, self, make, sum(state.nbytes for state in states))

    def with_regularisation_weights(self, weights: np.ndarray) -> LikelihoodSum:
        """Return the same likelihood with other weights, given for one mesh after another."""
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

    def _planes(self, main_plane: SourcePlane) -> list[SourcePlane]:
        """Return the source plane of each part, for the lens of the main part's plane."""
        if self._shares_mesh:
            return [main_plane] * len(self.parts)
        return [main_plane, *(part.plane(main_plane.lens) for part in self.parts[1:])]

    def systems(self, plane: SourcePlane, strength: float) -> list[NormalEquations]:
        """Return the normal equations (eq. 7) of each source."""
        planes = self._planes(plane)
        return [
            NormalEquations(part.term, part_plane, ratio * strength)
            for part, part_plane, ratio in zip(self.parts, planes, self._ratios, strict=True)
        ]

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        """Evaluate the evidence of every part. `start` holds their sources, one after another."""
        self.evaluations.add(1)
        logdet = logdet or self.default_logdet
        planes = self._planes(plane)
        solutions = []
        first = 0
        for part, part_plane, ratio in zip(self.parts, planes, self._ratios, strict=True):
            end = first + part_plane.mesh.nvertices
            part_start = None if start is None else start[first:end]
            solutions.append(
                part.source.solve(part.term, part_plane, ratio * strength, logdet, part_start)
            )
            first = end
        return SummedSolution(solutions, strength)

    def first_strength(self, plane: SourcePlane) -> float:
        return self.main.first_strength(plane) / self._ratios[0]

    def ray_scatter(self) -> np.ndarray:
        return self.main.ray_scatter()


def _rebuild(
    makers: list[Callable[[], Inverter]], ratios: list[float], shares_mesh: bool
) -> LikelihoodSum:
    """Build the sum again, in a worker."""
    parts = [make() for make in makers]
    if shares_mesh:
        parts = [parts[0].with_data_of(part) for part in parts]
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
