"""What the paper's log det P lacks of log det A, by Lanczos quadrature on fixed probes.

The evidence (eq. 10 of Powell et al. 2021) needs log det A, for which the paper takes that of the
preconditioner P (eq. 17). With A - P = L^T (C - c) L, where c is the diagonal of C,

    log det A - log det P = tr (C - c) L g(P^-1 A) P^-1 L^T,   g(x) = log(x) / (x - 1).

That trace runs over the image's pixels. Its probes are therefore the same for every lens, and most
of their noise cancels between two lenses. What is left in a difference of log evidence is about
d / sqrt(N), for N probes and lenses d sigma apart. For the same reason, the errors of all
evidences in one mask tend to have the same sign.

The trace is a sum of up to three terms, each the mean over fewer probes than the last: a first
stage of a few Lanczos steps, what a second stage adds, and what is added on running to convergence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from casa_lensmodel.likelihood.data_term import MOST_PROBES
from casa_lensmodel.likelihood.lanczos import Lanczos, with_enough_precision
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.operators import HostOperators, Operators
from casa_lensmodel.likelihood.settings import LANCZOS, LOGDET
from casa_lensmodel.numerics.parallel.threads import in_threads

Effort = tuple[int, float]  # the number of probes, and the tolerance of those that run longest


def quick_method(logdet: str) -> str:
    """Return the method that stands in for the method `logdet` in the search for the strength.

    A "rough" correction is enough to find the strength, but not to compare lenses.
    """
    return "rough" if logdet == "corrected" else logdet


def correction_effort(nvertices: int, logdet: str) -> Effort:
    """Return the number of probes and the tolerance of a "corrected" or a "rough" determinant."""
    if logdet == "rough":
        table = LOGDET.rough_probes_by_vertices
        fewest_probes = LOGDET.rough_min_probes
        tolerance = LOGDET.rough_tolerance_per_vertex * nvertices
    else:
        table = LOGDET.probes_by_vertices
        fewest_probes = LOGDET.min_probes
        tolerance = LOGDET.tolerance
    for most_vertices, nprobes in table:
        if nvertices <= most_vertices:
            return min(nprobes, MOST_PROBES), tolerance
    return fewest_probes, tolerance


def logdet_correction(
    system: NormalEquations, nprobes: int, tolerance: float | None
) -> tuple[float, float]:
    """Return log det A - log det P, and its standard error.

    A few of the probes run on until a few steps change their trace by less than `tolerance`, unless
    that is None.
    """
    return with_enough_precision(
        system, lambda factor: correction_by(HostOperators(system, factor), nprobes, tolerance)
    )


def truncated_correction(system: NormalEquations, nprobes: int) -> float:
    """Return the correction up to a constant, to compare similar lenses at one strength."""
    correction, _ = logdet_correction(system, nprobes, None)
    return correction


def correction_by(
    operators: Operators, nprobes: int, tolerance: float | None
) -> tuple[float, float]:
    """Return the correction and its error. With no `tolerance`, no probe runs to convergence."""
    width = operators.batch_width
    ranges = [range(first, min(first + width, nprobes)) for first in range(0, nprobes, width)]
    run_batch = partial(_batch_terms, operators, nprobes, tolerance)
    batches = list(in_threads(run_batch, ranges, operators.nthreads))
    terms = []
    for k, of_first_batch in enumerate(batches[0]):  # Only the first batch has every term.
        values = np.concatenate([batch[k].values for batch in batches if k < len(batch)])
        terms.append(_TraceTerm(values, of_first_batch.tail))
    return sum(term.mean for term in terms), math.sqrt(sum(term.variance for term in terms))


@dataclass(frozen=True)
class _TraceTerm:
    """One term of the trace: its value for each probe, and any part that was extrapolated."""

    values: np.ndarray
    tail: float = 0.0

    @property
    def mean(self) -> float:
        return float(self.values.mean()) + self.tail

    @property
    def variance(self) -> float:
        """The variance of `mean`, in which the tail counts as wholly uncertain.

        The scatter of a few probes is itself uncertain, so this is the variance of Student's t.
        """
        count = len(self.values)
        return float(self.values.var(ddof=1)) / count * (count - 1) / (count - 3) + self.tail**2


class _Quadrature:
    """The estimates of the trace from one batch of probes, which improve step by step."""

    def __init__(self, operators: Operators, numbers: range) -> None:
        self._operators = operators
        # For a probe z, the left factor of the trace is L^T (C - c) z.
        start, self._left_factors = operators.probes(numbers)
        self._process = Lanczos(operators, start, orthogonal=True)
        self._overlaps: list[np.ndarray] = []  # of those with each step's basis vectors

    def advance(self, steps: int) -> np.ndarray:
        """Take that many more steps, and return the trace according to each probe."""
        process = self._process
        for _ in range(steps):
            if not process.exhausted:
                vectors, norms = process.step()
                self._overlaps.append(self._operators.dots(self._left_factors, vectors) / norms)
        ritz = process.ritz()
        # This is g(x) = log(x) / (x - 1), in a form that is accurate near x = 1.
        coefficients = ritz.coefficients(1 / special.exprel(np.log(ritz.values)))
        return np.einsum("kj,jk->k", coefficients, np.array(self._overlaps))

    def remainders(self, traces: np.ndarray, tolerance: float) -> _TraceTerm:
        """Run the first few probes to convergence, and return what that adds to their `traces`."""
        count = LOGDET.long_probes
        self._process.keep(count)
        self._left_factors = self._left_factors[:, :count].copy()
        self._overlaps = [overlaps[:count] for overlaps in self._overlaps]
        history = [traces[:count]]
        while not self._process.exhausted:
            history.append(self.advance(LANCZOS.check_every))
            if np.abs(history[-1] - history[-2]).mean() < tolerance:
                return _TraceTerm(history[-1] - history[0])
        tail = _tail(np.mean(history, axis=1)) if self._process.out_of_steps else 0.0
        return _TraceTerm(history[-1] - history[0], tail)


def _tail(traces: np.ndarray) -> float:
    """Return what a trace that is still falling would yet add, as a geometric series.

    `traces` is its history. A quadrature that is cut short always overstates a log determinant.
    """
    span = max(len(traces) // LOGDET.spans_per_history, 1)
    earlier, later = np.diff(traces[[-1 - 2 * span, -1 - span, -1]])
    if not (earlier < 0 and later < 0):
        return 0.0
    decay = min(later / earlier, LOGDET.slowest_decay)
    return float(later * decay / (1 - decay))


def _batch_terms(
    operators: Operators, nprobes: int, tolerance: float | None, numbers: range
) -> list[_TraceTerm]:
    """Return the terms of the trace to which the probes of those `numbers`, of `nprobes`, add."""
    all_take_second_stage = nprobes <= LOGDET.max_probes_all_in_second_stage
    quadrature = _Quadrature(operators, numbers)
    first_stage = quadrature.advance(LOGDET.stage_steps)
    if not all_take_second_stage and numbers.start >= nprobes // 4:
        return [_TraceTerm(first_stage)]
    second_stage = quadrature.advance(LOGDET.stage_steps)
    if all_take_second_stage:
        terms = [_TraceTerm(second_stage)]
    else:
        terms = [_TraceTerm(first_stage), _TraceTerm(second_stage - first_stage)]
    if numbers.start == 0 and tolerance is not None:
        terms.append(quadrature.remainders(second_stage, tolerance))
    return terms
