"""One lens behind several sources: those of bands, or of the channels of a cube."""

from __future__ import annotations

import copy
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.likelihood.solvers import Solved
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.executor import WorkerState


class JointSolution(Solution):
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


class Joint(Inverter):
    """The evidence is the sum of the parts'. Each has its ratio times the strength.

    It shows the attributes of the first part, which must be the largest. Parts that share its mask
    share its mesh and its prior too.
    """

    def __init__(self, parts: Sequence[Inverter], ratios: Sequence[float]) -> None:
        vars(self).update(vars(parts[0]))
        self._shared = all(part.pixels is self.pixels for part in parts)
        self._parts, self._ratios, self.evaluations = list(parts), list(ratios), EvaluationCounter()
        self._name = f"lensmodel-{uuid.uuid4().hex}"
        self.regularisation_weights = np.concatenate(
            [p.regularisation_weights for p in parts[: 1 if self._shared else None]]
        )

    @property
    def parts(self) -> list[Inverter]:
        return self._parts

    @property
    def worker_state(self) -> WorkerState:
        worker_states = [part.worker_state for part in self._parts]
        make = partial(
            _made, [worker_state.make for worker_state in worker_states], self._ratios, self._shared
        )
        return replace(
            super().worker_state,
            make=make,
            nbytes=sum(worker_state.nbytes for worker_state in worker_states),
        )

    def with_regularisation_weights(self, regularisation_weights: np.ndarray) -> Joint:
        other, ends = (
            copy.copy(self),
            np.cumsum([len(part.regularisation_weights) for part in self._parts]),
        )
        shares = (
            [regularisation_weights] * len(ends)
            if self._shared
            else np.split(regularisation_weights, ends[:-1])
        )
        other._parts = [
            p.with_regularisation_weights(own) for p, own in zip(self._parts, shares, strict=True)
        ]
        other.regularisation_weights = regularisation_weights
        return other

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        return self._parts[0].plane(lens, deflection)

    def systems(self, plane: SourcePlane, strength: float) -> list[System]:
        planes = [plane, *(plane if self._shared else p.plane(plane.lens) for p in self._parts[1:])]
        each = zip(self._parts, planes, self._ratios, strict=True)
        return [System(part.term, own, ratio * strength) for part, own, ratio in each]

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        self.evaluations.add(1)
        solutions, first = [], 0
        for system in self.systems(plane, strength):
            own = None if start is None else start[first : (first := first + system.size)]
            method = logdet or self.layout.logdet
            solutions.append(Solution(system, self.solver, method, self.options, own))
        return JointSolution(solutions, strength)

    def first_strength(self, plane: SourcePlane) -> float:
        return self._parts[0].first_strength(plane) / self._ratios[0]


def _made(makers: list[Callable[[], Inverter]], ratios: list[float], shared: bool) -> Joint:
    parts = [make() for make in makers]
    return Joint([parts[0].showing(part) for part in parts] if shared else parts, ratios)


def joined(parts: Sequence[Inverter], lens: Lens, strength: float | None) -> tuple[Inverter, float]:
    """And its strength. Unless one is given, each part has the one that is its best at `lens`."""
    parts = sorted(parts, key=lambda part: -len(part.pixels))
    best = [strength or p.invert(lens, None, 0.0, p.layout.quick_logdet).strength for p in parts]
    return Joint(parts, [each / best[0] for each in best]), best[0]
