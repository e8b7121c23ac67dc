"""Functions of P^-1 A by the Lanczos process.

Vectors advance side by side, as the columns of one array, which a sparse factor solves faster.
Since A = P + E, a step needs only E and a solve with P.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.numerics.parallel.threads import in_threads
from casa_lensmodel.numerics.sparse.cholesky import SparseCholesky, batch_width
from casa_lensmodel.numerics.sparse.columns import column_dots, subtract_columns

Result = TypeVar("Result")

_MOST_STEPS = 300
CHECK_EVERY = 4
_MOST_BATCHES = 4  # of draws at once, for their memory
_BASIS_NUMBERS = 600_000  # vertices times draws; each step of a batch keeps up to twice this many


@dataclass(frozen=True)
class Ritz:
    """The eigensystem of each column's tridiagonal matrix; the first axis runs over columns."""

    norms: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    def coefficients(self, function_values: np.ndarray) -> np.ndarray:
        """f(P^-1 A) P^-1 start in the basis, as [column, step], given f at `values`."""
        scaled = self.norms[:, None] * self.vectors[:, 0] * function_values
        return np.einsum("kij,kj->ki", self.vectors, scaled)


class _Basis(NamedTuple):
    """Basis vectors, P times them, and the norms that both are yet to be divided by."""

    vectors: np.ndarray
    duals: np.ndarray
    norms: np.ndarray


class Lanczos:
    """It runs in the factor's precision.

    Once a large eigenvalue has been found, rounding brings it back within a few steps. That only
    delays convergence, but by an amount that jumps about as the lens changes. An `orthogonal`
    process prevents it, at the cost of keeping every vector.
    """

    def __init__(
        self, system: System, factor: SparseCholesky, start: np.ndarray, *, orthogonal: bool
    ) -> None:
        self._system, self._factor, self._orthogonal = system, factor, orthogonal
        self._pending: np.ndarray | None = np.ascontiguousarray(start, factor.dtype)
        self._basis: list[_Basis] = []
        self._alphas: list[np.ndarray] = []
        self._norms: list[np.ndarray] = []

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def _latest(self) -> _Basis:
        """The vectors of the coming step."""
        if (duals := self._pending) is not None:
            if self._basis:
                self._orthogonalise(duals)
            vectors = self._factor.solve(duals)
            norms = np.sqrt(np.maximum(column_dots(duals, vectors), 0.0))
            kept = self._basis if self._orthogonal else self._basis[-1:]
            self._basis, self._pending = [*kept, _Basis(vectors, duals, norms)], None
        return self._basis[-1]

    def _orthogonalise(self, duals: np.ndarray) -> None:
        last = self._basis[-1]
        subtract_columns(duals, self._alphas[-1] - 1, last.duals, 1 / last.norms)
        # The step before is the only other one that exact arithmetic would need.
        for each in self._basis[-2::-1]:
            shares = column_dots(each.vectors, duals) / each.norms**2
            subtract_columns(duals, shares, each.duals, np.ones(len(shares)))

    @property
    def out_of_steps(self) -> bool:
        """Whether it has reached its limit of steps with more of the space still to explore."""
        return _MOST_STEPS == self.steps < self._system.size

    @property
    def exhausted(self) -> bool:
        """Whether no further step can be taken."""
        if self.steps == min(self._system.size, _MOST_STEPS):
            return True
        return bool(self.steps and (self._latest().norms < 1e-7 * self._alphas[0]).any())

    def step(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the step's basis vectors, and the norms that they are yet to be divided by."""
        vectors, _, norms = self._latest()
        self._pending = np.ascontiguousarray(self._system.excess(vectors))
        self._alphas.append(1 + column_dots(vectors, self._pending) / norms**2)
        self._norms.append(norms)
        return vectors, norms

    def keep(self, count: int) -> None:
        """Go on with the first columns alone."""

        def cut(values: np.ndarray) -> np.ndarray:
            return values[..., :count].copy()

        self._basis = [_Basis(*map(cut, each)) for each in self._basis]
        self._alphas, self._norms = list(map(cut, self._alphas)), list(map(cut, self._norms))
        self._pending = None if self._pending is None else cut(self._pending)

    def ritz(self) -> Ritz:
        index = np.arange(self.steps)
        lower = np.zeros((len(self._norms[0]), self.steps, self.steps))
        lower[:, index, index] = np.transpose(self._alphas)
        lower[:, index[1:], index[:-1]] = np.transpose(self._norms[1:])
        if np.isfinite(lower).all():
            values, vectors = np.linalg.eigh(lower)
            if values.min() > 0:
                return Ritz(self._norms[0], values, vectors)
        raise EvaluationError("the source's matrix is not positive definite")


def with_enough_precision(system: System, run: Callable[[SparseCholesky], Result]) -> Result:
    """Single precision fails where the prior is very weak; then it is done again in double."""
    try:
        return run(system.lean_preconditioner)
    except EvaluationError:
        if system.lean_preconditioner.dtype == np.float64:
            raise
    return run(system.preconditioner)


class Draws(NamedTuple):
    """Rows of zero mean and covariance A^-1. If they have `settled` they are good to about a per
    cent, and otherwise too small.
    """

    values: np.ndarray
    settled: bool


def draw_errors(system: System, count: int) -> Draws:
    """Draw `count` errors of the source from its posterior."""
    nthreads = min(system.term.nthreads, _MOST_BATCHES)

    def run(factor: SparseCholesky) -> Draws:
        affordable = 1 << (_BASIS_NUMBERS // system.size).bit_length()  # a power of 2
        batch = min(affordable, batch_width(factor.dtype))
        parts = [range(count)[k : k + batch] for k in range(0, count, batch)]
        batches = list(in_threads(partial(_draws, system, factor), parts, nthreads))
        values = np.concatenate([each.values for each in batches])
        return Draws(values, all(each.settled for each in batches))

    return with_enough_precision(system, run)


def posterior_draws(system: System, count: int) -> np.ndarray:
    """Return the rows of `draw_errors` alone."""
    return draw_errors(system, count).values


def _draws(system: System, factor: SparseCholesky, seeds: range) -> Draws:
    settled = False
    basis: list[np.ndarray] = []
    weights = np.zeros((len(seeds), 0))
    start = np.column_stack([system.probe(seed) for seed in seeds])
    process = Lanczos(system, factor, start, orthogonal=False)
    while not process.exhausted:
        basis.append(np.divide(*process.step(), dtype=np.float32))
        if process.exhausted or process.steps % CHECK_EVERY == 0:
            ritz = process.ritz()
            last, weights = weights, ritz.coefficients(ritz.values**-0.5)
            change = weights - np.pad(last, ((0, 0), (0, weights.shape[1] - last.shape[1])))
            if np.linalg.norm(change) < 0.005 * np.linalg.norm(weights):
                settled = True
                break
    draws = np.zeros(basis[0].shape)
    for vector, weight in zip(basis, weights.T, strict=True):
        draws += vector * weight
    return Draws(draws.T, settled or not process.out_of_steps)
