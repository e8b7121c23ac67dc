"""The choice between our own FFT and that of ducc0, for the convolution with the dirty beam."""

from __future__ import annotations

from functools import cache

import numpy as np

from casa_lensmodel.imaging.compress import Compressed, Sums
from casa_lensmodel.imaging.convolution import BeamConvolution, DuccConvolution
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.numerics.self_test import is_trusted


def cpu_convolution(data: Compressed, mask: np.ndarray, nthreads: int = 1) -> BeamConvolution:
    """Return the convolution by our own FFT, which is the faster, if that works."""
    return _usual_kind()(data, mask, nthreads)


@cache
def _usual_kind() -> type[BeamConvolution]:
    return _own() if is_trusted("FFT", _error_of_own) else DuccConvolution


def _own() -> type[BeamConvolution]:
    from casa_lensmodel.imaging.simd_convolution import SimdConvolution  # Its import may fail.

    return SimdConvolution


def _error_of_own() -> float:
    """Return the largest relative error of our convolution, against the dense matrix."""
    random = np.random.default_rng(0)
    shape = (37, 14)
    lags = np.indices((2 * shape[0], 2 * shape[1])).T - shape
    beam = np.cos(lags @ random.uniform(-3, 3, (2, 9))).sum(axis=2).T
    data = Compressed(Grid(shape, 1.0, (0, 0)), np.zeros(shape), beam, Sums(9))
    convolution = _own()(data, random.random(shape) < 0.5)
    columns = random.standard_normal((len(convolution.pixels), 17))
    exact = convolution.matrix @ columns
    errors = [np.abs(convolution(columns, single) - exact).max() for single in (False, True)]
    return float(np.max(errors) / np.abs(exact).max())
