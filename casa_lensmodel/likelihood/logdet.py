"""What the paper's log det P lacks of log det A, by Lanczos quadrature on fixed probes.

With A - P = L^T (C - c) L, where c is the diagonal of C,

    log det A - log det P = tr (C - c) L g(P^-1 A) P^-1 L^T,   g(x) = log(x) / (x - 1).

That trace runs over the image's pixels. Its probes are therefore the same for every lens, and most
of their noise cancels between two lenses. What is left in a difference of log evidence is about
d / sqrt(N), for N probes and lenses d sigma apart. For the same reason, the errors of all
evidences in one mask tend to have the same sign.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from casa_lensmodel.likelihood.lanczos import CHECK_EVERY, Lanczos, with_enough_precision
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.numerics.parallel.threads import in_threads
from casa_lensmodel.numerics.sparse.cholesky import SparseCholesky, batch_width
from casa_lensmodel.numerics.sparse.columns import column_dots

# Differences between lenses settle in twice this many steps, long before the trace itself does.
# The second lot adds a third as much noise as the first, so a quarter of many probes are enough.
_STEPS = CHECK_EVERY
_FEW = 64
_LONG_PROBES = 4
_SLOWEST_DECAY = 0.9  # of a trace's changes from one span of steps to the next; it bounds the tail


@dataclass(frozen=True)
class _Level:
    """One term of the trace: its value for each probe, and any part that was extrapolated."""

    values: np.ndarray
    tail: float = 0.0

    @property
    def mean(self) -> float:
        return float(self.values.mean()) + self.tail

    @property
    def variance(self) -> float:
        """Return the variance of `mean`, in which the tail counts as wholly uncertain.

        The scatter of a few probes is itself uncertain, so this is the variance of Student's t.
        """
        count = len(self.values)
        return float(self.values.var(ddof=1)) / count * (count - 1) / (count - 3) + self.tail**2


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

    def remainders(self, short: np.ndarray, settled: float) -> _Level:
        """Return what further steps add to the first few of the traces `short`."""
        self._process.keep(_LONG_PROBES)
        self._left = self._left[:, :_LONG_PROBES].copy()
        self._overlaps = [each[:_LONG_PROBES] for each in self._overlaps]
        history = [short[:_LONG_PROBES]]
        while not self._process.exhausted:
            history.append(self.after(CHECK_EVERY))
            if np.abs(history[-1] - history[-2]).mean() < settled:
                return _Level(history[-1] - history[0])
        tail = _tail(np.mean(history, axis=1)) if self._process.out_of_steps else 0.0
        return _Level(history[-1] - history[0], tail)


def _tail(traces: np.ndarray) -> float:
    """Return what a trace that is still falling would yet add, as a geometric series.

    A quadrature that is cut short always overstates a log determinant.
    """
    span = max(len(traces) // 8, 1)
    earlier, later = np.diff(traces[[-1 - 2 * span, -1 - span, -1]])
    if not (earlier < 0 and later < 0):
        return 0.0
    decay = min(later / earlier, _SLOWEST_DECAY)
    return float(later * decay / (1 - decay))


def _levels(system: System, probes: int, settled: float | None) -> list[_Level]:
    """Return the terms of the trace: each probe's first estimate, what as many steps again add to
    some, and if `settled` is given the remainders of the first few.
    """
    deeper = probes if probes <= _FEW else probes // 4

    def run(factor: SparseCholesky) -> list[list[_Level]]:
        def batch(first: int) -> list[_Level]:
            quadrature = _Quadrature(system, factor, range(first, min(first + step, probes)))
            rough = quadrature.after(_STEPS)
            if first >= deeper:
                return [_Level(rough)]
            better = quadrature.after(_STEPS)
            if deeper == probes:
                levels = [_Level(better)]
            else:
                levels = [_Level(rough), _Level(better - rough)]
            if first or settled is None:
                return levels
            return [*levels, quadrature.remainders(better, settled)]

        step = batch_width(factor.dtype)
        return list(in_threads(batch, range(0, probes, step), system.term.nthreads))

    batches = with_enough_precision(system, run)
    return [
        _Level(np.concatenate([each[k].values for each in batches if k < len(each)]), level.tail)
        for k, level in enumerate(batches[0])
    ]


def truncated_correction(system: System, probes: int) -> float:
    """The correction up to a constant, for differences between similar lenses at one strength."""
    return sum(level.mean for level in _levels(system, probes, None))


def logdet_correction(system: System, probes: int, settled: float) -> tuple[float, float]:
    """Return the correction and its standard error. A few probes run on until a few steps change
    them by less than `settled`.
    """
    levels = _levels(system, probes, settled)
    return sum(level.mean for level in levels), math.sqrt(sum(level.variance for level in levels))
