"""Finding a ring that is faint in each beam, and refusing noise."""

import numpy as np
import pytest

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Compressed, Sums
from casa_lensmodel.imaging.finder import find_emission
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.mask import padded, require_emission
from casa_lensmodel.imaging.matched_filter import MatchedFilters

SIDE = 96
GRID = Grid((SIDE, SIDE), 0.1, (SIDE // 2, SIDE // 2))
EVERYWHERE = np.ones(GRID.shape, bool)
EAST, NORTH = np.indices(GRID.shape) - SIDE // 2


def uv_weights():
    """The weight in each cell of the uv plane, for a beam of 3 pixels and no zero spacing."""
    turns = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(2 * SIDE)]))
    return np.exp(-((turns / 0.18) ** 2)) * (turns > 0.008)


WEIGHTS = uv_weights()
BEAM = np.fft.fftshift(np.fft.ifft2(WEIGHTS).real)


def seen(sky):
    return np.fft.ifft2(WEIGHTS * np.fft.fft2(sky, WEIGHTS.shape)).real[:SIDE, :SIDE]


def observed(seed, sky=None, snr=0.0, weight_error=1.0):
    """Noise and a sky of that total signal-to-noise, with weights `weight_error` times too high."""
    white = np.random.default_rng(seed).standard_normal(WEIGHTS.shape)
    dirty = np.fft.ifft2(np.sqrt(WEIGHTS) * np.fft.fft2(white)).real[:SIDE, :SIDE]
    if sky is not None:
        dirty += snr * seen(sky) / np.sqrt(np.vdot(sky, seen(sky)))
    sums = Sums(nvis=10**6, power=weight_error * (2e6 + snr**2))
    return Compressed(GRID, weight_error * dirty, weight_error * BEAM, sums)


BEAM_PIXELS = fit_beam(observed(0)).width / GRID.cell_arcsec


def ring(radius):
    return np.exp(-(((np.hypot(EAST, NORTH) - radius) / 4) ** 2) / 2)


def test_each_filter_has_unit_noise_and_the_threshold_has_its_false_alarm_rate():
    filters = MatchedFilters(observed(0, weight_error=7.0), BEAM_PIXELS)
    images = np.array(
        [filters.significance(observed(seed, weight_error=7.0).dirty) for seed in range(300)]
    )
    assert images.shape[1] >= 4
    assert images[:, :, SIDE // 2, SIDE // 2].std(axis=0) == pytest.approx(1, abs=0.12)
    passed = images.max(axis=(1, 2, 3)) > filters.threshold(SIDE**2, 0.3)
    # The filters overlap, and pixels miss the tops of peaks, so the rate is below the nominal one.
    assert 0.3 / 4 < passed.mean() < 0.3


def test_noise_is_refused():
    for seed in range(40):
        with pytest.raises(InputError, match="nothing is detected"):
            find_emission([observed(seed)], 15.0, 1)


def test_a_stripe_of_interference_is_no_source():
    data = observed(0, np.cos(EAST / 5), snr=60)
    filters = MatchedFilters(data, BEAM_PIXELS)
    assert filters.significance(data.dirty).max() > filters.threshold(SIDE**2, 1e-3)
    assert not filters.blobs(EVERYWHERE, 1e-3)


@pytest.mark.parametrize("radius", [8, 20])
def test_a_ring_of_signal_to_noise_25_is_found_and_masked(radius):
    sky = ring(radius)
    for seed in range(4):
        data = observed(seed, sky, snr=25)
        emission = find_emission([data], 15.0, 1)
        assert emission.is_faint
        assert (np.ptp(emission.offsets, axis=0) > 2 * radius * GRID.cell_arcsec).all()
        filters = MatchedFilters(data, BEAM_PIXELS)
        mask = padded(filters.footprint(filters.blobs(EVERYWHERE, 1e-3)), 3 * BEAM_PIXELS)
        assert sky[mask].sum() > 0.95 * sky.sum()
        assert require_emission(data, mask) == []


def test_a_bright_ring_is_left_to_clean():
    assert not find_emission([observed(0, ring(8), snr=300)], 15.0, 1).is_faint
