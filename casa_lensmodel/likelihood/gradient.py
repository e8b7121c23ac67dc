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


@dataclass(frozen=True)
class _Inverse:
    """What is needed of A^-1. Each pair (y, u) of `off_diagonal` adds y u^T to (C - c) L A^-1."""

    entries: list[np.ndarray]  # at those of L^T L, and at those of H, in their upper triangles
    off_diagonal: list[tuple[np.ndarray, np.ndarray]]


def ray_gradient(system: NormalEquations, source: np.ndarray, logdet: str) -> np.ndarray:
    """Return the derivative of the log evidence in each ray, per arcsec: [pixel, (dra, ddec)].

    `source` solves the `system`, and `logdet` names the evidence's method for log det A.
    """
    plane = system.plane
    inverse = _dense_inverse(system) if logdet == "exact" else _sparse_inverse(system, logdet)
    upper = plane.prior.upper
    of_source = source[rows_of(upper)] * source[upper.indices]
    weights = _symmetric(upper, system.strength * (inverse.entries[1] + of_source))
    per_weight, per_area = plane.prior.derivatives(weights)

    def per_lensing(pixels: np.ndarray, corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return X at those pixels and vertices."""
        residual = system.term.rhs - system.term.apply(plane.to_pixels(source))
        half = -residual[pixels] * source[corners]
        between = _symmetric(plane.lensing_upper, inverse.entries[0])
        for other, share in zip(corners.T, shares.T, strict=True):
            entries = between[np.repeat(other, 3), corners.ravel()]
            half += system.term.diagonal * share[:, None] * np.reshape(entries.A1, corners.shape)
        for y, u in inverse.off_diagonal:
            half += row_dots(y, pixels.ravel(), u, corners.ravel()).reshape(corners.shape)
        return 2 * half

    return -per_ray(plane, per_weight, per_area, per_lensing) / 2


def _symmetric(upper: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    """Return the symmetric matrix that has those `values` in place of the data of `upper`."""
    return whole_of(
        sparse.csr_matrix((values, upper.indices, upper.indptr), upper.shape, copy=True)
    )


def _dense_inverse(system: NormalEquations) -> _Inverse:
    plane = system.plane
    lower, _ = linalg.lapack.dpotri(system.dense_factor, lower=True)
    entries = [lower[term.indices, rows_of(term)] for term in plane.terms]
    if system.size == len(plane.rays):  # L is the identity, whatever the lens.
        return _Inverse(entries, [])
    inverse = np.ascontiguousarray(np.tril(lower) + np.tril(lower, -1).T)
    return _Inverse(entries, [(system.term.off_diagonal(plane.lensing.toarray()), inverse)])


def _sparse_inverse(system: NormalEquations, logdet: str) -> _Inverse:
    plane = system.plane
    entries = plane.pattern.inverse_entries([system.term.diagonal, system.strength])
    if logdet == "preconditioner":
        return _Inverse(entries, [])
    nprobes, _ = correction_effort(system.size, logdet)

    def run_batches(factor: Factor) -> list[_Inverse]:
        width = factor.batch_width
        batches = [range(first, min(first + width, nprobes)) for first in range(0, nprobes, width)]
        correct = partial(_correction, system, factor, 1 / nprobes)
        return list(in_threads(correct, batches, system.term.nthreads))

    off_diagonal = []
    for correction in with_enough_precision(system, run_batches):
        entries = [total + more for total, more in zip(entries, correction.entries, strict=True)]
        off_diagonal += correction.off_diagonal
    return _Inverse(entries, off_diagonal)


def _correction(system: NormalEquations, factor: Factor, share: float, numbers: range) -> _Inverse:
    """Return what the probes of those `numbers`, each with that `share`, add to P^-1."""
    plane = system.plane
    z, y = system.term.probes(numbers, factor.dtype)
    u = solve_columns(system, factor, plane.to_vertices(z)) * factor.dtype.type(share)
    w = factor.solve(plane.to_vertices(y))
    entries = []
    for term in plane.terms:
        rows = rows_of(term)
        entries.append(
            -(row_dots(u, rows, w, term.indices) + row_dots(w, rows, u, term.indices)) / 2
        )
    is_interpolated = system.size < len(plane.rays)
    return _Inverse(entries, [(np.ascontiguousarray(y), u)] if is_interpolated else [])
