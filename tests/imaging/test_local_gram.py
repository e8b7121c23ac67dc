"""J^T C J, tile by tile and by FFTs, against a direct Fourier sum."""

from dataclasses import replace

import numpy as np
import pytest
from direct_skies import ARCSEC, CELL, UV, arrays

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging import convolution
from casa_lensmodel.imaging.local_gram import LocalColumns


@pytest.mark.parametrize("operations", [0.0, 1e9], ids=["by FFTs", "by tiles"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-5)])
def test_the_gram_matrix_is_the_direct_sum(operations, dtype, tolerance, monkeypatch):
    settings = replace(convolution.TRANSFORMS, operations_per_box_pixel=operations)
    monkeypatch.setattr(convolution, "TRANSFORMS", settings)
    random = np.random.default_rng(0)
    mask = random.random((50, 43)) < 0.8  # It has more tiles than are taken at once.
    _, _, sigma, _, _ = data = arrays(np.ones(len(UV), complex), snr=30, mask=mask)
    inverter = inverter_from_arrays(*data, nthreads=2)
    centres = random.choice(inverter.pixels, 70)
    is_near = np.linalg.norm(inverter.pixels[:, None] - centres, axis=2) < 1.5
    columns = (is_near * random.standard_normal(is_near.shape)).astype(dtype)
    columns[:, 3] = 0.0
    assert LocalColumns(columns, np.argwhere(mask)).operations > 70 * columns.size / 2

    vis = CELL**2 / sigma * np.exp(2j * np.pi * ARCSEC * UV @ inverter.pixels.T) @ columns
    direct = (vis.conj().T @ vis).real
    assert np.abs(inverter.term.gram(columns) - direct).max() < tolerance * direct.max()
