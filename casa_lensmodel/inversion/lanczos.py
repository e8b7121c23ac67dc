"""Functions of P^-1 A by the Lanczos process, from fixed probes of covariance P.

They give what the paper's log det P lacks, and draws from the source's posterior. Probes advance
side by side, as the columns of one array, which a sparse factor solves faster.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import EvaluationError
from .system import System

_MOST_STEPS = 300
_CHECK_EVERY = 5
_BASIS_NUMBERS = 400_000  # vertices times draws; each step of a batch keeps this many


@dataclass(frozen=True)
class _Ritz:
    """The eigensystem of each probe's tridiagonal matrix; the first axis runs over probes."""

    norms: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    def mean_of(self, function_values: np.ndarray) -> float:
        """The estimate of the trace of a function of P^-1 A, given its values at `values`."""
        weights = (self.norms[:, None] * self.vectors[:, 0]) ** 2
        return float(np.vdot(weights, function_values)) / len(self.norms)


def _steps(system: System, seeds: range, basis: list[np.ndarray] | None = None) -> Iterator[_Ritz]:
    """The state after every few steps."""
    dual = np.column_stack([system.probe(seed) for seed in seeds])
    vector, previous = system.preconditioner.solve(dual), np.zeros_like(dual)
    norms = beta = np.sqrt(np.einsum("ij,ij->j", dual, vector))
    alphas: list[np.ndarray] = []
    betas: list[np.ndarray] = []
    for step in range(1, _MOST_STEPS + 1):
        dual, vector = dual / beta, np.ascontiguousarray(vector) / beta
        if basis is not None:
            basis.append(vector)
        product = system.apply(vector)
        alphas.append(np.einsum("ij,ij->j", vector, product))
        dual, previous = product - alphas[-1] * dual - beta * previous, dual
        vector = system.preconditioner.solve(dual)
        beta = np.sqrt(np.maximum(np.einsum("ij,ij->j", dual, vector), 0.0))
        exhausted = (beta < 1e-7 * alphas[0]).any() or step == system.size
        if exhausted or step % _CHECK_EVERY == 0:
            lower, index = np.zeros((len(seeds), step, step)), np.arange(step)
            lower[:, index, index] = np.transpose(alphas)
            lower[:, index[1:], index[:-1]] = np.transpose(betas)
            values, vectors = np.linalg.eigh(lower)
            if values.min() <= 0:
                raise EvaluationError("the source's matrix is not positive definite")
            yield _Ritz(norms, values, vectors)
        if exhausted:
            return
        betas.append(beta)


def logdet_correction(system: System, probes: int = 4) -> tuple[float, float]:
    """An estimate of log det A - log det P = tr log(P^-1 A), and its standard error."""
    estimate = math.inf
    for ritz in _steps(system, range(probes)):
        last, estimate = estimate, ritz.mean_of(np.log(ritz.values))
        if abs(estimate - last) < 0.05:
            break
    # A Gaussian probe of a matrix F has the variance 2 tr F^2.
    return estimate, math.sqrt(2 * ritz.mean_of(np.log(ritz.values) ** 2) / probes)


def truncated_correction(system: System, probes: int, steps: int = 0) -> tuple[float, int]:
    """The same after a set number of steps, for differences between lenses, in which the
    truncation cancels. With no `steps`, it finds how many are enough for that, and returns them.
    """
    estimate = math.inf
    for ritz in _steps(system, range(probes)):
        last, estimate = estimate, ritz.mean_of(np.log(ritz.values))
        done = ritz.values.shape[1]
        if done >= steps if steps else abs(estimate - last) < 0.1 * abs(estimate):
            break
    return estimate, done


def posterior_draws(system: System, count: int) -> np.ndarray:
    """Rows of zero mean and covariance A^-1, good to about a per cent."""
    batch = max(1, _BASIS_NUMBERS // system.size)
    return np.concatenate(
        [_draws(system, range(count)[k : k + batch]) for k in range(0, count, batch)]
    )


def _draws(system: System, seeds: range) -> np.ndarray:
    basis: list[np.ndarray] = []
    weights = np.zeros((len(seeds), 0))
    for ritz in _steps(system, seeds, basis):
        scaled = ritz.norms[:, None] * ritz.vectors[:, 0] / np.sqrt(ritz.values)
        last, weights = weights, np.einsum("kij,kj->ki", ritz.vectors, scaled)
        change = weights - np.pad(last, ((0, 0), (0, weights.shape[1] - last.shape[1])))
        if np.linalg.norm(change) < 0.005 * np.linalg.norm(weights):
            break
    draws = np.zeros_like(basis[0])
    for vector, weight in zip(basis, weights.T, strict=True):
        draws += vector * weight
    return draws.T
