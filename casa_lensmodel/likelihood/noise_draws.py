"""Dirty images of pure noise, with the covariance C that the likelihood itself assumes.

They are C^(1/2) times white noise. The root is a Chebyshev series in C, so it takes only
convolutions. It keeps every sidelobe and every hole of the real uv coverage.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import LinearOperator, eigsh

from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.likelihood.settings import NOISE_DRAWS
from casa_lensmodel.numerics.parallel.threads import in_threads


def draw_noise(term: DataTerm, count: int, seed: int) -> np.ndarray:
    """Return `count` draws of the noise in the `rhs` of a term: [draw, masked pixel]."""
    largest = NOISE_DRAWS.eigenvalue_margin * _largest_eigenvalue(term)
    degree = math.ceil(NOISE_DRAWS.terms_per_root * math.sqrt(largest / term.diagonal))
    # The series is in x = 2 C / largest - 1, which lies between -1 and 1.
    series = Chebyshev.interpolate(np.sqrt, degree, domain=(0, 1)).coef.tolist()

    def times_x(columns: np.ndarray) -> np.ndarray:
        return term.apply(columns, single=True, less=largest / 2) * (2 / largest)

    def draw_batch(first: int) -> np.ndarray:
        random = np.random.default_rng([seed, first])
        shape = (len(term.rhs), min(NOISE_DRAWS.batch, count - first))
        earlier = random.standard_normal(shape, np.float32)
        later = times_x(earlier)
        total = series[0] * earlier + series[1] * later
        for coefficient in series[2:]:
            earlier, later = later, 2 * times_x(later) - earlier
            total += coefficient * later
        return total.T * math.sqrt(largest)

    firsts = range(0, count, NOISE_DRAWS.batch)
    return np.vstack(list(in_threads(draw_batch, firsts, term.nthreads)))


def _largest_eigenvalue(term: DataTerm) -> float:
    """Return the largest eigenvalue of C, by the Lanczos process."""
    size = len(term.rhs)
    operator = LinearOperator((size, size), lambda vector: term.apply(vector.ravel()), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(operator, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0])
