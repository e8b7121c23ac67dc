"""The fast transforms against direct sums."""

import numpy as np
import pytest
from mocks import ARCSEC, array_data, fourier_sum

from casa_lensmodel.fourier.compress import Chunk, Sums, compress
from casa_lensmodel.fourier.convolution import BeamConvolution
from casa_lensmodel.fourier.grid import Grid
from casa_lensmodel.fourier.gridder import DuccGridder

GRIDS = [Grid((32, 32), 0.1, (16, 16)), Grid((31, 40), 0.13, (12.4, 23))]


def compressed(grid):
    uv, vis, sigma, *_ = array_data(800)
    parts = [slice(0, 300), slice(300, None)]
    weights = sigma**-2
    chunks = [Chunk(uv[p], (weights * vis)[p], weights[p], Sums(len(uv[p]))) for p in parts]
    waves = np.exp(2j * np.pi * ARCSEC * uv @ grid.all_positions().T)
    return compress(chunks, grid, DuccGridder()), waves, vis, weights


@pytest.mark.parametrize("grid", GRIDS)
def test_the_dirty_image_is_the_direct_sum(grid):
    data, waves, vis, weights = compressed(grid)
    direct = ((weights * vis) @ waves.conj()).real
    assert np.abs(data.dirty.ravel() - direct).max() < 1e-8 * direct.max()


@pytest.mark.parametrize("grid", GRIDS)
def test_visibilities_are_the_direct_sum(grid):
    uv, image = array_data(500)[0], np.random.default_rng(1).random(grid.shape)
    direct = fourier_sum(uv, grid.all_positions(), image.ravel())
    assert (
        np.abs(DuccGridder().to_visibilities(uv, image, grid) - direct).max() < 1e-8 * image.sum()
    )


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("box", [np.s_[:, :], np.s_[3:20, 9:14], np.s_[7:8, 2:30]])
def test_the_convolution_is_the_noise_covariance(grid, box):
    data, waves, _, weights = compressed(grid)
    random, mask = np.random.default_rng(2), np.zeros(grid.shape, bool)
    mask[box] = random.random(mask[box].shape) < 0.6
    waves, values = waves[:, mask.ravel()], random.standard_normal(mask.sum())
    direct, convolution = ((waves.conj().T * weights) @ waves).real, BeamConvolution(data, mask)
    assert np.abs(convolution.matrix - direct).max() < 1e-8 * direct.max()
    np.testing.assert_allclose(convolution(values), direct @ values, atol=1e-7 * direct.max())
