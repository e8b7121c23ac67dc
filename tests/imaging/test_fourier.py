"""The fast transforms against direct sums."""

import numpy as np
import pytest
from mocks import ARCSEC, array_data, fourier_sum

from casa_lensmodel.imaging.compress import Chunk, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.imaging.smearing import smearing_loss, smearing_tensor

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
    direct, convolution = ((waves.conj().T * weights) @ waves).real, cpu_convolution(data, mask)
    assert np.abs(convolution.matrix - direct).max() < 1e-8 * direct.max()
    np.testing.assert_allclose(convolution(values), direct @ values, atol=1e-7 * direct.max())


@pytest.mark.parametrize(("seconds", "width"), [(60.0, 1.0), (1e-3, 4e8), (40.0, 3e8)])
def test_the_smearing_is_that_of_averaged_fringes(seconds, width):
    baselines, dec = np.random.default_rng(0).normal(0, 800, (40, 3)), 0.6
    offset, point = np.array([6.0, -3.0]) * ARCSEC, np.array([[1.0, -2.0]]) * ARCSEC

    def uvw(time):
        hour = 0.4 + 7.2921e-5 * time
        east = np.array([np.sin(hour), np.cos(hour), 0])
        towards = np.array([np.cos(dec) * np.cos(hour), -np.cos(dec) * np.sin(hour), np.sin(dec)])
        return baselines @ np.column_stack([east, np.cross(towards, east), towards])

    steps = (np.arange(21) - 10) / 21
    paths = [uvw(seconds * t)[:, :2] @ (offset + point[0]) / 299792458 for t in steps]
    fringes = np.exp(2j * np.pi * np.multiply.outer(paths, 1e11 + width * steps)).mean(axis=(0, 2))
    tensor = smearing_tensor(
        uvw(0),
        np.full(40, seconds),
        np.ones((40, 1)),
        np.array([1e11]),
        np.array([width]),
        dec,
        offset,
    )
    assert smearing_loss(tensor, point) == pytest.approx(1 - np.abs(fringes).mean(), rel=0.03)
