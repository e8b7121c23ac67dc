"""Functions of P^-1 A by the Lanczos process, from fixed probes of covariance P.

They give what the paper's log det P lacks, and draws from the source's posterior.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from ..errors import EvaluationError
from ..source.plane import SourcePlane
from .system import System

_LOGDET_PROBES = 4
_MOST_STEPS = 300
_CHECK_EVERY = 5


def _ritz(
    system: System, seed: int, basis: list[np.ndarray] | None = None
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Every few steps: the probe's norm, and the eigensystem of the tridiagonal matrix so far."""
    dual, previous = system.probe(seed), np.zeros(system.size)
    vector = system.preconditioner.solve(dual)
    norm = beta = math.sqrt(dual @ vector)
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for step in range(1, _MOST_STEPS + 1):
        dual, vector = dual / beta, vector / beta
        if basis is not None:
            basis.append(vector)
        product = system.apply(vector)
        diagonal.append(float(vector @ product))
        dual, previous = product - diagonal[-1] * dual - beta * previous, dual
        vector = system.preconditioner.solve(dual)
        beta = math.sqrt(max(dual @ vector, 0.0))
        exhausted = beta < 1e-7 * diagonal[0] or step == system.size
        if exhausted or step % _CHECK_EVERY == 0:
            values, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal)
            if values[0] <= 0:
                raise EvaluationError("the source's matrix is not positive definite")
            yield norm, values, vectors
        if exhausted:
            return
        off_diagonal.append(beta)


def logdet_correction(system: System) -> tuple[float, float]:
    """An estimate of log det A - log det P = tr log(P^-1 A), and its standard error."""
    total = variance = 0.0
    for seed in range(_LOGDET_PROBES):
        estimate = math.inf
        for norm, values, vectors in _ritz(system, seed):
            weights = (norm * vectors[0]) ** 2
            last, estimate = estimate, float(weights @ np.log(values))
            if abs(estimate - last) < 0.05:
                break
        total += estimate
        # A Gaussian probe of a matrix F has the variance 2 tr F^2.
        variance += 2 * float(weights @ np.log(values) ** 2)
    return total / _LOGDET_PROBES, math.sqrt(variance) / _LOGDET_PROBES


def posterior_draw(system: System, seed: int) -> np.ndarray:
    """A vector of zero mean and covariance A^-1, good to about a per cent."""
    basis: list[np.ndarray] = []
    weights = np.zeros(0)
    for norm, values, vectors in _ritz(system, seed, basis):
        last, weights = weights, norm * vectors @ (vectors[0] / np.sqrt(values))
        change = weights - np.pad(last, (0, len(weights) - len(last)))
        if np.linalg.norm(change) < 0.005 * np.linalg.norm(weights):
            break
    return weights @ np.array(basis)


def correction_changes(
    system: System, nearby: Iterable[SourcePlane], seeds: Iterable[int]
) -> np.ndarray:
    """How log det A - log det P changes, to first order, from `system` to each nearby plane.

    d log det A is the mean of x^T dA x over draws x of covariance A^-1, and likewise for P. Draws
    from one probe differ only where A and P do, so most of their noise cancels. One set of draws
    serves every direction, which makes this far cheaper than differences of `logdet_correction`.
    """
    pairs = [(posterior_draw(system, k), system.preconditioner.solve(system.probe(k))) for k in seeds]
    of_a, of_p = (np.column_stack(draws) for draws in zip(*pairs, strict=True))
    seen = np.column_stack([system.term.apply(sky) for sky in (system.plane.lensing @ of_a).T])

    def forms(plane: SourcePlane) -> float:
        data = 2 * np.vdot(plane.lensing @ of_a, seen)
        data -= system.term.diagonal * np.square(plane.lensing @ of_p).sum()
        prior = np.vdot(plane.prior.root @ (of_a - of_p), plane.prior.root @ (of_a + of_p))
        return float(data + system.strength * prior) / len(pairs)

    return np.array([forms(plane) for plane in nearby]) - forms(system.plane)
