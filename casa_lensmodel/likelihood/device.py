"""Solve the normal equations, and correct their log determinant, without leaving the GPU.

The CPU makes the mesh and the preconditioner's factor. Those go to the device once for each lens.
The steps of conjugate gradients (eq. 16 of Powell et al. 2021) and of the Lanczos process then
bring back only dot products, until the source is found.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.imaging.gpu.factor import DeviceFactor, device_matrix
from casa_lensmodel.imaging.gpu.guard import GuardedGridder
from casa_lensmodel.imaging.settings import GPU
from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.likelihood.logdet import Effort, correction_by
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.operators import Columns
from casa_lensmodel.likelihood.solvers import SolverResult, StoppingRule
from casa_lensmodel.numerics.sparse.protocol import FactorByLevels, Levels


@dataclass(frozen=True)
class Solved:
    """A source, and any correction to log det P with its standard error."""

    source: SolverResult
    correction: float = 0.0
    error: float = 0.0


def solve_on_faster_side(
    system: NormalEquations,
    rhs: np.ndarray,
    goal: StoppingRule,
    effort: Effort | None,
    on_cpu: Callable[[], Solved],
) -> Solved:
    """Solve A s = `rhs` on the GPU if there is one and it is the faster, and otherwise `on_cpu`.

    With an `effort`, the log determinant is corrected too.
    """
    guard = system.term.gridder
    factor = system.lean_preconditioner
    if not (isinstance(guard, GuardedGridder) and isinstance(factor, FactorByLevels)):
        return on_cpu()

    def work(levels: Levels) -> Solved | None:
        equations = DeviceEquations(guard, system, levels)
        equations.check_against(factor.solve(system.rhs), system.rhs)
        try:
            correction = correction_by(equations, *effort) if effort else (0.0, 0.0)
        except EvaluationError:  # This is no fault of the device. The CPU can use more precision.
            return None
        return Solved(equations.conjugate_gradients(rhs, goal), *correction)

    def on_device() -> Solved | None:
        if guard.notices:
            return None
        levels = factor.levels()  # in this thread, so that it does not hold up the device's
        return guard.attempt(lambda _: work(levels))

    # One timing serves all meshes that are within a factor of two.
    kind = ("solve", system.size.bit_length(), effort[0] if effort else 0)
    device_wins = guard.race.device_wins(kind, on_device, on_cpu, after=GPU.solves_before_trial)
    solved = on_device() if device_wins else None
    if solved is None:
        return on_cpu()
    guard.has_solved = True
    return solved


class _DeviceTerm:
    """The C of a `DataTerm`, on the device."""

    def __init__(self, guard: GuardedGridder, term: DataTerm) -> None:
        self._scale = term.area**2
        self._pointings = [
            (guard.on_device(convolution), guard.cupy.asarray(response[:, None]))
            for convolution, response in term.precision.pointings
        ]
        coupling = term.light_coupling
        self._light = None if coupling is None else device_matrix(coupling)

    def apply(self, brightness: Columns, dtype: type, less: float = 0.0) -> Columns:
        """Return (C - less) times the columns of `brightness`, convolved in the `dtype`."""
        result = brightness * -less
        for convolution, response in self._pointings:
            seen = (response * brightness).astype(dtype)
            result += response * convolution.in_place(seen, self._scale, 0.0)
        if self._light is not None:
            result -= self._light.T @ (self._light @ brightness)
        return result


class DeviceEquations:
    """The `Operators` of a `system` on the device. Only the device's own thread may use them."""

    batch_width = GPU.probes_at_once
    nthreads = 1

    def __init__(self, guard: GuardedGridder, system: NormalEquations, levels: Levels) -> None:
        self.size = system.size
        self._cupy = guard.cupy
        self._system = system
        self._term = _DeviceTerm(guard, system.term)
        self._factor = DeviceFactor(guard.cupy, levels)
        self._lensing = device_matrix(system.plane.lensing)
        self._prior_root = device_matrix(system.plane.prior.root)
        self._probe_dtype = system.lean_preconditioner.dtype.type

    def check_against(self, solution: np.ndarray, rhs: np.ndarray) -> None:
        """Raise `ArithmeticError` unless P^-1 `rhs` is the CPU's `solution`."""
        own = self._cupy.asnumpy(self.precondition(self._cupy.asarray(rhs[:, None])))[:, 0]
        if not np.abs(own - solution).max() <= GPU.tolerance * np.abs(solution).max():
            raise ArithmeticError("a solve differs from that of the CPU")

    def probes(self, numbers: range) -> tuple[Columns, Columns]:
        signs = self._system.term.probe_signs(numbers, np.dtype(np.int8))
        probes = self._cupy.asarray(signs).astype(np.float64)
        return self._lensing.T @ probes, self._lensing.T @ self._off_diagonal(probes)

    def _off_diagonal(self, brightness: Columns) -> Columns:
        return self._term.apply(brightness, self._probe_dtype, self._system.term.diagonal)

    def precondition(self, columns: Columns) -> Columns:
        return self._factor.solve(columns)

    def excess(self, columns: Columns) -> Columns:
        return self._lensing.T @ self._off_diagonal(self._lensing @ columns)

    def dots(self, a: Columns, b: Columns) -> np.ndarray:
        # CuPy sums the long axis of a narrow array slowly, unless that axis is contiguous.
        products = self._cupy.ascontiguousarray((a * b).T)
        return self._cupy.asnumpy(products.sum(axis=1))

    def subtract(self, a: Columns, weights: np.ndarray, b: Columns, scales: np.ndarray) -> None:
        a -= b * self._cupy.asarray(weights)
        a *= self._cupy.asarray(scales)

    def _apply(self, source: Columns, dtype: type) -> Columns:
        """Return A s, the left side of eq. 15."""
        data_part = self._lensing.T @ self._term.apply(self._lensing @ source, dtype)
        return data_part + self._prior_root.T @ (self._prior_root @ source) * self._system.strength

    def conjugate_gradients(self, rhs: np.ndarray, goal: StoppingRule) -> SolverResult:
        """Solve A s = `rhs` from zero, by eq. 16."""

        def dot(a: Any, b: Any) -> float:
            return float(self.dots(a, b)[0])

        residual = self._cupy.asarray(rhs[:, None])
        source = self._cupy.zeros(residual.shape, dtype=np.float64)
        direction = self.precondition(residual)
        norm = dot(residual, direction)  # r^T P^-1 r
        limit = goal.residual_limit(rhs)
        gains: list[float] = []
        while True:
            converged = math.sqrt(dot(residual, residual)) <= limit or goal.has_stalled(gains)
            if converged or len(gains) == goal.maxiter:
                return SolverResult(self._cupy.asnumpy(source)[:, 0], len(gains), converged)
            product = self._apply(direction, np.float32 if goal.single else np.float64)
            length = norm / dot(direction, product)
            gains.append(length * norm / 2)
            source += direction * length
            residual -= product * length
            preconditioned = self.precondition(residual)
            previous_norm, norm = norm, dot(residual, preconditioned)
            direction = preconditioned + direction * (norm / previous_norm)
