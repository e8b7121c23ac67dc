"""The gradient of the mesh's evidence (eq. 10 of Powell et al. 2021), for all lens keys at once.

The source s is at a maximum, so its own change does not count. With r the dirty residual,

    -2 d log P = tr (W dH) - d log det H + tr (X^T dL),
    W = lambda_s (s s^T + A^-1),    X = 2 (C L A^-1 - r s^T).

H = R^T R and L are sparse, so few entries of W and X are needed. `models.source.pixellated` takes
these derivatives back to the rays, and the rays' derivatives in each key finish the work.

Unless A is held densely, its inverse is that of the preconditioner P (eq. 17), whose needed entries
are exact, plus the probes' estimate of the rest. For a probe z, and with c the diagonal of C,

    A^-1 - P^-1 = -mean of u w^T,    (C - c) L A^-1 = mean of y u^T,
    y = (C - c) z,    u = A^-1 L^T z,    w = P^-1 L^T y.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from casa_lensmodel.likelihood.lanczos import solve_columns, with_enough_precision
from casa_lensmodel.likelihood.logdet import correction_effort
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.models.source.pixellated.sensitivity import per_ray
from casa_lensmodel.numerics.parallel.threads import in_threads
from casa_lensmodel.numerics.sparse.columns import row_dots
from casa_lensmodel.numerics.sparse.protocol import Factor, rows_of, whole_of

_VERTICES_AT_ONCE = 64


@dataclass(frozen=True)
class _Inverse:
    """What is needed of A^-1. Each pair (y, u) of `off_diagonal` adds y u^T to (C - c) L A^-1."""

    at_lensing: np.ndarray  # its values at the entries of the upper triangle of L^T L
    at_prior: np.ndarray  # and at those of H
    off_diagonal: Iterable[tuple[np.ndarray, np.ndarray]] = ()


def ray_gradient(system: NormalEquations, source: np.ndarray, logdet: str) -> np.ndarray:
    """Return the derivative of the log evidence in each ray, per arcsec: [pixel, (dra, ddec)].

    `source` solves the `system`, and `logdet` names the evidence's method for log det A.
    """
    plane = system.plane
    inverse = _dense_inverse(system) if logdet == "exact" else _sparse_inverse(system, logdet)
    upper = plane.prior.upper
    of_source = source[rows_of(upper)] * source[upper.indices]
    w_matrix = _symmetric(upper, system.strength * (inverse.at_prior + of_source))
    per_weight, per_area = plane.prior.derivatives(w_matrix)
    per_lensing = partial(_x_entries, system, source, inverse)
    return -per_ray(plane, per_weight, per_area, per_lensing) / 2


def correction_gradient(system: NormalEquations, logdet: str) -> np.ndarray:
    """Return what the method `logdet` adds to the `ray_gradient` of the paper's log det."""
    no_source = np.zeros(system.size)
    papers = ray_gradient(system, no_source, "preconditioner")
    return ray_gradient(system, no_source, logdet) - papers


def _x_entries(
    system: NormalEquations,
    source: np.ndarray,
    inverse: _Inverse,
    corners: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Return X at each pixel and its `corners` [pixel, 3], at which L has the entries `shares`."""
    plane = system.plane
    pixels = np.repeat(np.arange(len(corners)), 3)
    vertices = corners.ravel()
    residual = system.term.rhs - system.term.apply(plane.to_pixels(source))
    half_x = -residual[pixels] * source[vertices]  # - r s^T
    inverse_matrix = _symmetric(plane.lensing_upper, inverse.at_lensing)
    for corner, share in zip(corners.T, shares.T, strict=True):  # c L A^-1
        half_x += system.term.diagonal * share[pixels] * inverse_matrix[corner[pixels], vertices].A1
    for y, u in inverse.off_diagonal:  # (C - c) L A^-1
        half_x += row_dots(y, pixels, u, vertices)
    return 2 * half_x.reshape(corners.shape)


def _symmetric(upper: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    """Return the symmetric matrix that has those `values` in place of the data of `upper`."""
    return whole_of(
        sparse.csr_matrix((values, upper.indices, upper.indptr), upper.shape, copy=True)
    )


def _dense_inverse(system: NormalEquations) -> _Inverse:
    plane = system.plane
    lower, _ = linalg.lapack.dpotri(system.dense_factor, lower=True)

    def off_diagonal() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield columns of (C - c) L and of A^-1, a few at a time to spare the memory."""
        inverse = np.tril(lower) + np.tril(lower, -1).T
        lensing = plane.lensing.tocsc()
        for first in range(0, system.size, _VERTICES_AT_ONCE):
            block = slice(first, first + _VERTICES_AT_ONCE)
            y = system.term.off_diagonal(lensing[:, block].toarray(order="C"))
            yield y, inverse[:, block].copy()

    at_lensing, at_prior = (lower[term.indices, rows_of(term)] for term in plane.terms)
    return _Inverse(at_lensing, at_prior, off_diagonal())


def _sparse_inverse(system: NormalEquations, logdet: str) -> _Inverse:
    plane = system.plane
    at_lensing, at_prior = plane.pattern.inverse_entries([system.term.diagonal, system.strength])
    if logdet == "preconditioner":
        return _Inverse(at_lensing, at_prior)
    nprobes, _ = correction_effort(system.size, logdet)

    def run_batches(factor: Factor) -> list[_Inverse]:
        width = factor.batch_width
        batches = [range(first, min(first + width, nprobes)) for first in range(0, nprobes, width)]
        correct = partial(_correction, system, factor, 1 / nprobes)
        return list(in_threads(correct, batches, system.term.nthreads))

    corrections = with_enough_precision(system, run_batches)
    return _Inverse(
        at_lensing + sum(correction.at_lensing for correction in corrections),
        at_prior + sum(correction.at_prior for correction in corrections),
        [pair for correction in corrections for pair in correction.off_diagonal],
    )


def _correction(system: NormalEquations, factor: Factor, share: float, numbers: range) -> _Inverse:
    """Return what the probes of those `numbers`, each with that `share`, add to P^-1."""
    plane = system.plane
    z, y = system.term.probes(numbers, factor.dtype)
    u = solve_columns(system, factor, plane.to_vertices(z)) * factor.dtype.type(share)
    w = factor.solve(plane.to_vertices(y))

    def at(term: sparse.csr_matrix) -> np.ndarray:
        rows = rows_of(term)
        return -(row_dots(u, rows, w, term.indices) + row_dots(w, rows, u, term.indices)) / 2

    is_interpolated = system.size < len(plane.rays)  # Otherwise L is the same for every lens.
    off_diagonal = [(np.ascontiguousarray(y), u)] if is_interpolated else []
    return _Inverse(at(plane.lensing_upper), at(plane.prior.upper), off_diagonal)
