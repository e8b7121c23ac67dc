"""Functions of P^-1 A by the Lanczos process.

Vectors advance side by side, as the columns of one array, which a sparse factor solves faster.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import EvaluationError
from .system import System

_MOST_STEPS = 300
CHECK_EVERY = 4
_BASIS_NUMBERS = 800_000  # vertices times draws; each step of a batch keeps this many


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


def lanczos(
    system: System, start: np.ndarray, keep: Callable[[np.ndarray], None]
) -> Iterator[Ritz]:
    """The state after every few steps. `keep` is given each new set of basis vectors."""
    dual, vector, previous = start, system.preconditioner.solve(start), np.zeros_like(start)
    norms = beta = np.sqrt(np.einsum("ij,ij->j", dual, vector))
    alphas: list[np.ndarray] = []
    betas: list[np.ndarray] = []
    for step in range(1, _MOST_STEPS + 1):
        dual, vector = dual / beta, np.ascontiguousarray(vector) / beta
        keep(vector)
        product = system.apply(vector, single=True)
        alphas.append(np.einsum("ij,ij->j", vector, product))
        dual, previous = product - alphas[-1] * dual - beta * previous, dual
        vector = system.preconditioner.solve(dual)
        beta = np.sqrt(np.maximum(np.einsum("ij,ij->j", dual, vector), 0.0))
        exhausted = (beta < 1e-7 * alphas[0]).any() or step == system.size
        if exhausted or step % CHECK_EVERY == 0:
            lower, index = np.zeros((len(norms), step, step)), np.arange(step)
            lower[:, index, index] = np.transpose(alphas)
            lower[:, index[1:], index[:-1]] = np.transpose(betas)
            values, vectors = np.linalg.eigh(lower)
            if values.min() <= 0:
                raise EvaluationError("the source's matrix is not positive definite")
            yield Ritz(norms, values, vectors)
        if exhausted:
            return
        betas.append(beta)


def posterior_draws(system: System, count: int) -> np.ndarray:
    """Rows of zero mean and covariance A^-1, good to about a per cent."""
    batch = max(1, _BASIS_NUMBERS // system.size)
    return np.concatenate(
        [_draws(system, range(count)[k : k + batch]) for k in range(0, count, batch)]
    )


def _draws(system: System, seeds: range) -> np.ndarray:
    basis: list[np.ndarray] = []
    weights = np.zeros((len(seeds), 0))
    start = np.column_stack([system.probe(seed) for seed in seeds])
    for ritz in lanczos(system, start, lambda vectors: basis.append(vectors.astype(np.float32))):
        last, weights = weights, ritz.coefficients(ritz.values**-0.5)
        change = weights - np.pad(last, ((0, 0), (0, weights.shape[1] - last.shape[1])))
        if np.linalg.norm(change) < 0.005 * np.linalg.norm(weights):
            break
    draws = np.zeros(start.shape)
    for vector, weight in zip(basis, weights.T, strict=True):
        draws += vector * weight
    return draws.T
