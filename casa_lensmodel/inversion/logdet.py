"""What the paper's log det P lacks of log det A, by Lanczos quadrature on fixed probes.

With A - P = L^T (C - c) L, where c is the diagonal of C,

    log det A - log det P = tr (C - c) L g(P^-1 A) P^-1 L^T,   g(x) = log(x) / (x - 1).

That trace runs over the image's pixels. Its probes are therefore the same for every lens, and most
of their noise cancels between two lenses. What is left in a difference of log evidence is about
d / sqrt(N) at most, for N probes and lenses d sigma apart.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from .lanczos import CHECK_EVERY, lanczos
from .system import System, signs

# Differences between lenses settle in this many steps, long before the trace itself does.
_SHORT = 3 * CHECK_EVERY
_LONG_PROBES = 4
_BATCH_NUMBERS = 2_000_000  # pixels times probes


def _probes(system: System, numbers: range) -> np.ndarray:
    """Random signs times Walsh functions. The first 4^k cancel all products of two different
    pixels in a square of side 2^k, which is where most of the noise lies.
    """
    indices = system.term.indices
    columns = np.tile(signs(np.arange(len(indices)), 0)[:, None], len(numbers))
    for bit in range(numbers.stop.bit_length()):
        odd = np.outer(indices[:, bit % 2] >> bit // 2 & 1, np.array(numbers) >> bit & 1)
        columns *= 1 - 2 * odd
    return columns


def _estimates(system: System, numbers: range) -> Iterator[tuple[int, np.ndarray]]:
    """The number of steps so far, and the trace according to each probe."""
    term, spread, probes = system.term, system.plane.lensing.T, _probes(system, numbers)
    left = spread @ (term.apply(probes, single=True) - term.diagonal * probes)
    overlaps: list[np.ndarray] = []

    def keep(vectors: np.ndarray) -> None:
        overlaps.append(np.einsum("ij,ij->j", left, vectors))

    for ritz in lanczos(system, spread @ probes, keep):
        coefficients = ritz.coefficients(1 / special.exprel(np.log(ritz.values)))
        yield len(overlaps), np.einsum("kj,jk->k", coefficients, np.array(overlaps))


def _short_estimates(system: System, numbers: range) -> np.ndarray:
    batch = max(1, _BATCH_NUMBERS // len(system.term.rhs))
    found: list[float] = []
    for start in range(0, len(numbers), batch):
        for steps, traces in _estimates(system, numbers[start : start + batch]):  # noqa: B007
            if steps >= _SHORT:
                break
        found.extend(traces)
    return np.array(found)


def truncated_correction(system: System, probes: int) -> float:
    """The correction up to a constant, for differences between similar lenses at one strength."""
    return float(_short_estimates(system, range(probes)).mean())


def logdet_correction(system: System, probes: int, settled: float) -> tuple[float, float]:
    """The correction, and a generous standard error. A few probes run on until a few steps change
    them by less than `settled`.
    """
    short = traces = np.full(_LONG_PROBES, math.inf)
    for steps, latest in _estimates(system, range(_LONG_PROBES)):
        last, traces = traces, latest
        short = traces if steps <= _SHORT else short
        if steps > _SHORT and np.abs(traces - last).mean() < settled:
            break
    rest = traces - short
    short = np.concatenate([short, _short_estimates(system, range(_LONG_PROBES, probes))])
    variance = short.var(ddof=1) / len(short) + rest.var(ddof=1) / len(rest)
    return float(short.mean() + rest.mean()), math.sqrt(variance)
