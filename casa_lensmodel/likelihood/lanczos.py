"""Functions of P^-1 A by the Lanczos process, and with them draws from the source's posterior.

A is the matrix of the normal equations (eq. 8 of Powell et al. 2021), and P their preconditioner
(eq. 17). A step needs only a product with A - P and a solve with P. Several vectors advance side by
side, as the columns of one array, which a sparse factor solves faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.operators import Columns, HostOperators, Operators
from casa_lensmodel.likelihood.settings import LANCZOS
from casa_lensmodel.numerics.parallel.threads import in_threads
from casa_lensmodel.numerics.sparse.protocol import Factor

Result = TypeVar("Result")


@dataclass(frozen=True)
class Ritz:
    """The eigenvalues and eigenvectors of the tridiagonal matrix of each column."""

    norms: np.ndarray  # of the starting vectors: [column]
    values: np.ndarray  # [column, eigenvalue]
    vectors: np.ndarray  # [column, step, eigenvalue]

    def coefficients(self, function_values: np.ndarray) -> np.ndarray:
        """Return f(P^-1 A) P^-1 start in the basis, as [column, step], given f at `values`."""
        scaled = self.norms[:, None] * self.vectors[:, 0] * function_values
        return np.einsum("kij,kj->ki", self.vectors, scaled)


@dataclass(frozen=True)
class _Basis:
    """The basis vectors of one step."""

    vectors: Columns
    duals: Columns  # P times them
    norms: np.ndarray  # [column], by which both are yet to be divided


class Lanczos:
    """The Lanczos process from the columns `start`, which it never changes.

    Once a large eigenvalue has been found, rounding brings it back within a few steps. That only
    delays convergence, but by an amount that jumps about as the lens changes. An `orthogonal`
    process prevents it, at the cost of keeping every vector.
    """

    def __init__(self, operators: Operators, start: Columns, *, orthogonal: bool) -> None:
        self._operators = operators
        self._orthogonal = orthogonal
        # The duals of the coming step, until they are orthogonalised and join the basis.
        self._pending: Columns | None = start
        self._basis: list[_Basis] = []
        self._alphas: list[np.ndarray] = []  # the diagonal of the tridiagonal matrices
        self._norms: list[np.ndarray] = []  # the norms of the start, and then the off-diagonal

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self._alphas)

    def _coming_basis(self) -> _Basis:
        """Return the vectors of the coming step, which are computed on the first call."""
        duals = self._pending
        if duals is not None:
            if self._basis:
                self._orthogonalise(duals)
            vectors = self._operators.precondition(duals)
            norms = np.sqrt(np.maximum(self._operators.dots(duals, vectors), 0.0))
            if not self._orthogonal:
                self._basis = self._basis[-1:]
            self._basis.append(_Basis(vectors, duals, norms))
            self._pending = None
        return self._basis[-1]

    def _orthogonalise(self, duals: Columns) -> None:
        """Subtract from `duals`, in place, their components along the basis that is kept."""
        last = self._basis[-1]
        self._operators.subtract(duals, self._alphas[-1] - 1, last.duals, 1 / last.norms)
        # The step before is the only other one that exact arithmetic would need.
        for earlier in reversed(self._basis[:-1]):
            components = self._operators.dots(earlier.vectors, duals) / earlier.norms**2
            self._operators.subtract(duals, components, earlier.duals, np.ones(len(components)))

    @property
    def out_of_steps(self) -> bool:
        """Whether it has reached its limit of steps with more of the space still to explore."""
        return self.steps == LANCZOS.max_steps and self.steps < self._operators.size

    @property
    def exhausted(self) -> bool:
        """Whether no further step can be taken."""
        if self.steps == min(self._operators.size, LANCZOS.max_steps):
            return True
        if self.steps == 0:
            return False
        return bool((self._coming_basis().norms < LANCZOS.breakdown * self._alphas[0]).any())

    def step(self) -> tuple[Columns, np.ndarray]:
        """Take a step. Return its basis vectors, and the norms by which to divide them."""
        basis = self._coming_basis()
        self._pending = self._operators.excess(basis.vectors)
        excesses = self._operators.dots(basis.vectors, self._pending)
        self._alphas.append(1 + excesses / basis.norms**2)
        self._norms.append(basis.norms)
        return basis.vectors, basis.norms

    def keep(self, count: int) -> None:
        """Go on with the first `count` columns alone."""

        def first(values: Columns) -> Columns:
            return values[..., :count].copy()

        self._basis = [
            _Basis(first(basis.vectors), first(basis.duals), first(basis.norms))
            for basis in self._basis
        ]
        self._alphas = [first(alphas) for alphas in self._alphas]
        self._norms = [first(norms) for norms in self._norms]
        if self._pending is not None:
            self._pending = first(self._pending)

    def ritz(self) -> Ritz:
        """Return the eigensystems of the tridiagonal matrices of the steps so far."""
        index = np.arange(self.steps)
        lower = np.zeros((len(self._norms[0]), self.steps, self.steps))
        lower[:, index, index] = np.transpose(self._alphas)
        lower[:, index[1:], index[:-1]] = np.transpose(self._norms[1:])
        if np.isfinite(lower).all():
            values, vectors = np.linalg.eigh(lower)
            if values.min() > 0:
                return Ritz(self._norms[0], values, vectors)
        raise EvaluationError("the source's matrix is not positive definite")


def with_enough_precision(system: NormalEquations, run: Callable[[Factor], Result]) -> Result:
    """Return `run` of the preconditioner's factor, in single precision if that succeeds.

    Single precision fails where the prior is very weak. Then it is run again in double precision.
    """
    try:
        return run(system.lean_preconditioner)
    except EvaluationError:
        if system.lean_preconditioner.dtype == np.float64:
            raise
    return run(system.preconditioner)


@dataclass(frozen=True)
class Draws:
    """Errors of the source, drawn from its posterior: they have zero mean and covariance A^-1."""

    values: np.ndarray  # [draw, vertex], in Jy/arcsec^2
    converged: bool  # If so they are good to about a per cent; if not they are too small.


def draw_errors(system: NormalEquations, count: int) -> Draws:
    """Draw `count` errors of the source from its posterior. The same call gives the same draws."""
    nthreads = min(system.term.nthreads, LANCZOS.max_batches)

    def run_batches(factor: Factor) -> Draws:
        affordable_width = 2 ** (LANCZOS.batch_numbers // system.size).bit_length()
        width = min(affordable_width, factor.batch_width)
        seeds = [range(first, min(first + width, count)) for first in range(0, count, width)]
        batches = list(in_threads(partial(_draw_batch, system, factor), seeds, nthreads))
        values = np.concatenate([batch.values for batch in batches])
        return Draws(values, all(batch.converged for batch in batches))

    return with_enough_precision(system, run_batches)


def posterior_draws(system: NormalEquations, count: int) -> np.ndarray:
    """Return the values of `draw_errors` alone: [draw, vertex]."""
    return draw_errors(system, count).values


def _draw_batch(system: NormalEquations, factor: Factor, seeds: range) -> Draws:
    """Return (P^-1 A)^(-1/2) P^-1 z for the random vector z, of covariance P, of each seed."""
    start = np.column_stack([system.probe(seed) for seed in seeds])
    draws, converged = _power_applied(system, factor, start, -0.5, LANCZOS.draw_tolerance)
    return Draws(draws.T, converged)


def solve_columns(system: NormalEquations, factor: Factor, rhs: np.ndarray) -> np.ndarray:
    """Return roughly A^-1 times the columns of `rhs`, in the precision of the factor."""
    solutions, converged = _power_applied(system, factor, rhs, -1.0, LANCZOS.solve_tolerance)
    if not converged:
        raise EvaluationError("the solves for the probes do not converge")
    return solutions.astype(factor.dtype)


def _power_applied(
    system: NormalEquations, factor: Factor, start: np.ndarray, power: float, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Return (P^-1 A)^power P^-1 `start`, and whether it has converged.

    It has once a few steps change it by less than the fraction `tolerance`.
    """
    operators = HostOperators(system, factor)
    process = Lanczos(operators, operators.columns(start), orthogonal=False)
    basis: list[np.ndarray] = []
    coefficients = np.zeros((start.shape[1], 0))
    converged = False
    while not converged and not process.exhausted:
        vectors, norms = process.step()
        basis.append(np.divide(vectors, norms, dtype=np.float32))
        if process.exhausted or process.steps % LANCZOS.check_every == 0:
            new_steps = process.steps - coefficients.shape[1]
            previous = np.pad(coefficients, ((0, 0), (0, new_steps)))
            ritz = process.ritz()
            coefficients = ritz.coefficients(ritz.values**power)
            change = np.linalg.norm(coefficients - previous)
            converged = bool(change < tolerance * np.linalg.norm(coefficients))
    result = np.zeros(basis[0].shape)
    for vectors, of_step in zip(basis, coefficients.T, strict=True):
        result += vectors * of_step
    return result, converged or not process.out_of_steps
