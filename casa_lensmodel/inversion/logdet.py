"""What the paper's log det P lacks of log det A, by Lanczos quadrature on fixed probes.

With A - P = L^T (C - c) L, where c is the diagonal of C,

    log det A - log det P = tr (C - c) L g(P^-1 A) P^-1 L^T,   g(x) = log(x) / (x - 1).

That trace runs over the image's pixels. Its probes are therefore the same for every lens, and most
of their noise cancels between two lenses. What is left in a difference of log evidence is about
d / sqrt(N), for N probes and lenses d sigma apart.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..algebra.cholesky import SparseCholesky, batch_width
from ..algebra.columns import column_dots
from ..parallel.threads import in_threads
from .lanczos import CHECK_EVERY, Lanczos, with_enough_precision
from .system import System

# Differences between lenses settle in twice this many steps, long before the trace itself does.
# The second lot adds a third as much noise as the first, so a quarter of many probes are enough.
_STEPS = CHECK_EVERY
_FEW = 64
_LONG_PROBES = 4


class _Quadrature:
    """The trace according to each of a few probes."""

    def __init__(self, system: System, factor: SparseCholesky, numbers: range) -> None:
        start, left = map(system.plane.to_vertices, system.term.probes(numbers, factor.dtype))
        self._process = Lanczos(system, factor, start, orthogonal=True)
        self._left = np.ascontiguousarray(left)
        self._overlaps: list[np.ndarray] = []

    def after(self, steps: int) -> np.ndarray:
        """The traces after that many more steps."""
        process = self._process
        for _ in range(steps):
            if not process.exhausted:
                vectors, norms = process.step()
                self._overlaps.append(column_dots(self._left, vectors) / norms)
        ritz = process.ritz()
        coefficients = ritz.coefficients(1 / special.exprel(np.log(ritz.values)))
        return np.einsum("kj,jk->k", coefficients, np.array(self._overlaps))

    def remainders(self, short: np.ndarray, settled: float) -> np.ndarray:
        """What further steps add to the first few of the traces `short`."""
        self._process.keep(_LONG_PROBES)
        self._left = self._left[:, :_LONG_PROBES].copy()
        self._overlaps = [each[:_LONG_PROBES] for each in self._overlaps]
        traces = short[:_LONG_PROBES]
        while not self._process.exhausted:
            last, traces = traces, self.after(CHECK_EVERY)
            if np.abs(traces - last).mean() < settled:
                break
        return traces - short[:_LONG_PROBES]


def _levels(system: System, probes: int, settled: float | None) -> list[np.ndarray]:
    """Their means add up to the trace: each probe's first estimate, what as many steps again add
    to some, and if `settled` is given the remainders of the first few.
    """
    deeper = probes if probes <= _FEW else probes // 4

    def run(factor: SparseCholesky) -> list[list[np.ndarray]]:
        def batch(first: int) -> list[np.ndarray]:
            quadrature = _Quadrature(system, factor, range(first, min(first + step, probes)))
            rough = quadrature.after(_STEPS)
            if first >= deeper:
                return [rough]
            better = quadrature.after(_STEPS)
            levels = [better] if deeper == probes else [rough, better - rough]
            if first or settled is None:
                return levels
            return [*levels, quadrature.remainders(better, settled)]

        step = batch_width(factor.dtype)
        return list(in_threads(batch, range(0, probes, step), system.term.nthreads))

    found = with_enough_precision(system, run)
    return [
        np.concatenate([each[k] for each in found if k < len(each)]) for k in range(len(found[0]))
    ]


def truncated_correction(system: System, probes: int) -> float:
    """The correction up to a constant, for differences between similar lenses at one strength."""
    return float(sum(level.mean() for level in _levels(system, probes, None)))


def logdet_correction(system: System, probes: int, settled: float) -> tuple[float, float]:
    """The correction, and a generous standard error. A few probes run on until a few steps change
    them by less than `settled`.
    """
    levels = _levels(system, probes, settled)
    variance = sum(level.var(ddof=1) / len(level) for level in levels)
    return float(sum(level.mean() for level in levels)), math.sqrt(variance)
