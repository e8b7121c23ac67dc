"""Rows of many channels, and wide convolutions, against direct sums."""

import numpy as np
import pytest
from mocks import ARCSEC, LIGHT
from scipy import signal

from casa_lensmodel.imaging.compress import Compressed, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.convolution import DuccConvolution
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.imaging.simd_convolution import SimdConvolution
from casa_lensmodel.imaging.stokes import Baselines, Correlations, put_model
from casa_lensmodel.numerics.phases import phasors

BANDS = {
    "narrow": np.linspace(100e9, 100.1e9, 40),
    "wide, downwards": np.linspace(120e9, 90e9, 150),
    "with a gap": np.r_[np.linspace(100e9, 101e9, 30), np.linspace(107e9, 107.2e9, 50)],
    "all alike": np.full(8, 100e9),
}
GRIDS = [Grid((16, 20), 0.2, (8, 10)), Grid((15, 12), 0.2, (-40.5, 33.0))]
HANDS = np.array([0, 2])


def observed(frequencies):
    """Cells with every kind of fault; their usable weights; and their uv and phases."""
    random, shape = np.random.default_rng(0), (50, len(frequencies), 3)
    uvw = random.normal(size=(50, 3)) * np.geomspace(5, 1200, 50)[:, None]
    uvw[7, 1] = np.nan
    cos, sin = np.cos(3 * ARCSEC), np.sin(3 * ARCSEC)
    turn = np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
    data = (random.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)
    weights, flags = (
        10 ** random.uniform(-1, 9, shape).astype(np.float32),
        random.random(shape) < 0.3,
    )
    flags[3], data[5, 2], weights[6, 1], weights[9, 3], weights[8, 4] = True, np.nan, 0, -1, np.inf
    good = ~flags & np.isfinite(data) & (weights > 0) & np.isfinite(weights)
    good[7] = good[:, :, 1] = False
    turned, per_metre = np.nan_to_num(uvw) @ turn.T, frequencies / LIGHT
    phases = np.exp(2j * np.pi * np.outer(turned[:, 2] - uvw[:, 2], per_metre))
    baselines = Baselines.rotated(uvw, frequencies, turn)
    cells = Correlations(baselines, data, flags, weights, np.arange(shape[1]), HANDS)
    uv = turned[:, None, :2] * per_metre[:, None]
    return cells, np.where(good, weights, 0).astype(float), uv, phases


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("band", BANDS)
def test_the_images_are_the_direct_sums_over_every_channel(band, grid, tapered):
    cells, weights, uv, phases = observed(BANDS[band])
    data, chunk = (
        np.nan_to_num(cells.data).astype(complex),
        cells.stokes_i().for_grid(grid, tapered),
    )
    found = compress([chunk], grid, DuccGridder())
    assert found.sums.nvis == np.count_nonzero(weights)
    assert found.sums.power == pytest.approx((weights * np.abs(data) ** 2).sum(), rel=1e-12)
    assert found.sums.log_weights == pytest.approx(np.log(weights[weights > 0]).sum(), rel=1e-12)
    assert len(chunk.uv) < 0.8 * uv.size / 2

    turns = uv * grid.cell_arcsec * ARCSEC
    if tapered:
        squares = (turns**2).sum(axis=2, keepdims=True)
        weights *= np.exp(-10 * squares) * (squares < 0.25)
    assert found.aliased_weight == pytest.approx(weights[np.abs(turns).max(axis=2) > 0.5].sum())
    lags = Grid(found.beam.shape, grid.cell_arcsec, grid.shape)
    for image, on, values in (
        (found.dirty, grid, (weights * data).sum(axis=2) * phases.conj()),
        (found.beam, lags, weights.sum(axis=2)),
    ):
        waves = np.exp(-2j * np.pi * ARCSEC * uv.reshape(-1, 2) @ on.all_positions().T)
        direct = (values.ravel() @ waves).real
        assert np.abs(image.ravel() - direct).max() < 1e-8 * direct.max()


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("band", BANDS)
def test_the_model_and_its_chi2_are_the_direct_sums(band, grid):
    cells, weights, uv, phases = observed(BANDS[band])
    image, model = np.random.default_rng(1).random(grid.shape) / 100, np.ones_like(cells.data)
    parallel = np.array([True, False, True])
    put_model(model, cells.baselines, cells.channels, parallel, image, grid, DuccGridder())
    direct = np.exp(2j * np.pi * ARCSEC * uv @ grid.all_positions().T) @ image.ravel() * phases
    direct[7] = 0
    assert np.abs(model - direct[..., None] * parallel).max() < 1e-7 * image.sum()
    chi2 = (weights * np.abs(np.nan_to_num(cells.data) - direct[..., None]) ** 2).sum()
    assert cells.subtract(model) == pytest.approx(chi2, rel=1e-6)


def test_phasors():
    turns = np.r_[np.linspace(-1, 1, 1001), 1e6 + 0.125]
    assert np.abs(phasors(turns) - np.exp(2j * np.pi * (turns % 1))).max() < 2e-14


@pytest.mark.parametrize("kind", [SimdConvolution, DuccConvolution])
@pytest.mark.parametrize("nthreads", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (97, 33), (430, 460)])
def test_convolutions_of_columns_in_both_precisions(shape, nthreads, kind):
    random = np.random.default_rng(2)
    lags = random.normal(size=[2 * n - 1 for n in shape])
    lags = lags + lags[::-1, ::-1]
    data = Compressed(Grid(shape, 1.0, (0, 0)), np.zeros(shape), np.pad(lags, (1, 0)), Sums())
    mask = random.random(shape) < 0.7
    mask[0, 0] = mask[-1, -1] = True
    images = random.normal(size=(3, *shape)) * mask
    direct = np.array([(2 * signal.fftconvolve(lags, x, "valid") - 5 * x)[mask] for x in images]).T
    for single, tolerance in ((False, 1e-13), (True, 2e-6)):
        found = kind(data, mask, nthreads)(images[:, mask].T, single, 2.0, 5.0)
        assert np.abs(found - direct).max() < tolerance * np.abs(direct).max()
