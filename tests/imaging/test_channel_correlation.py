"""The correlation between channels, measured on noise whose covariance is known."""

import numpy as np
import pytest
from scipy import linalg, signal

from casa_lensmodel.imaging.noise.channel_correlation import measure_channel_noise

HANNING = np.array([0.25, 0.5, 0.25])
KERNELS = {
    "hanning": HANNING,
    "hanning twice": np.convolve(HANNING, HANNING),
    "linear, half a channel": np.array([0.5, 0.5]),
    "cubic, half a channel": np.array([-1, 9, 9, -1]) / 16,
}


def white(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def filtered(kernel, seed, nrows=3000, nchannels=40):
    """Noise of unit variance in each part."""
    noise = white(seed, nrows, nchannels + len(kernel) - 1)
    return signal.convolve(noise, kernel[None] / np.linalg.norm(kernel), "valid")


def covariance(kernel, nchannels):
    lags = np.correlate(kernel, kernel, "full")[len(kernel) - 1 :] / (kernel @ kernel)
    return linalg.toeplitz(np.pad(lags, (0, nchannels))[:nchannels])


def measured(differences):
    return measure_channel_noise(differences, (differences != 0).astype(float))


def inflation(differences):
    return measured(differences).inflation(np.arange(differences.shape[1])).factor


def sky(seed, nrows, nchannels, strength, winding=0.0):
    """Of a source that is stronger, and whose fringes wind faster, in the later rows."""
    speeds = np.linspace(0, 1, nrows)[:, None]
    fringes = np.exp(1j * winding * speeds * np.arange(nchannels))
    return strength * speeds * white(seed + 1000, nrows, 1) * fringes


@pytest.mark.parametrize("nchannels", [2, 3, 4, 8, 40])
@pytest.mark.parametrize("name", KERNELS)
def test_the_inflation_is_that_of_the_covariance_matrix(name, nchannels):
    noise = filtered(KERNELS[name], 1, 160_000 // nchannels, nchannels)
    expected = covariance(KERNELS[name], nchannels).sum() / nchannels
    assert inflation(noise) == pytest.approx(expected, rel=0.04)


def test_a_selection_and_flags_count_only_the_neighbours_that_remain():
    noise, matrix = filtered(HANNING, 2), covariance(HANNING, 40)
    for channels in ([7], [7, 8], np.arange(0, 40, 2), np.r_[0:5, 20:23]):
        expected = matrix[np.ix_(channels, channels)].sum() / len(channels)
        factor = measured(noise).inflation(np.array(channels)).factor
        assert factor == pytest.approx(expected, rel=0.02)
    kept = np.random.default_rng(2).random(noise.shape) < 0.6
    expected = np.einsum("ri,ij,rj", kept, matrix, kept) / kept.sum()
    assert inflation(noise * kept) == pytest.approx(expected, rel=0.03)
    noise[:, ::2] = 0
    assert inflation(noise) == pytest.approx(1 + 2 / 6 * 19 / 20, rel=0.03)


def test_each_plane_has_the_redundancy_of_its_width():
    planes = np.array([[-1, 0, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2]])
    found = measured(filtered(HANNING, 3)).redundancies(np.arange(10, 22), planes, 4)
    assert found == pytest.approx([1, 5 / 3, 29 / 12, 1], rel=0.02)


@pytest.mark.parametrize(
    ("variance", "expected"),
    [(3 / 8, 0.98), (1.5, 1.5 * 2.617), (1e4, 2.617), (1e-4, 0.98)],
    ids=["allowed for", "too high", "on no scale", "on no scale, and low"],
)
def test_weights_are_not_corrected_twice(variance, expected):
    assert inflation(np.sqrt(variance) * filtered(HANNING, 4)) == pytest.approx(expected, rel=0.02)


def test_independent_channels_are_left_as_they_are():
    random = np.random.default_rng(5)
    for seed in range(150):
        nrows, nchannels = random.choice([3, 30, 500]), random.choice([2, 3, 5, 30])
        noise = random.choice([0.01, 1, 1.5]) * white(seed, nrows, nchannels)
        assert not measured(noise).is_correlated
    assert not measured(np.zeros((100, 8), complex)).is_correlated


@pytest.mark.parametrize("nchannels", [2, 3, 4, 8, 40])
@pytest.mark.parametrize("winding", [0.0, 0.05, 0.4])
def test_the_sky_is_not_taken_for_correlated_noise(nchannels, winding):
    for seed, strength in enumerate([0.1, 0.3, 1, 3, 30, 1000]):
        nrows = 40_000 // nchannels
        data = white(seed, nrows, nchannels) + sky(seed, nrows, nchannels, strength, winding)
        assert inflation(data) == pytest.approx(1, abs=0.08), strength


@pytest.mark.parametrize("winding", [0.0, 0.05])
@pytest.mark.parametrize("strength", [0.3, 1, 3])
def test_correlated_noise_is_found_under_the_sky(strength, winding):
    data = filtered(HANNING, 6) + sky(6, 3000, 40, strength, winding)
    assert inflation(data) == pytest.approx(2.617, rel=0.08)


def test_interference_is_left_out():
    noise = filtered(HANNING, 7)
    noise[::50] += 100 * white(8, 60, 1)
    noise[:, 11] *= 100
    assert measured(noise).correlations == pytest.approx([2 / 3, 1 / 6], abs=0.02)


def test_noise_can_be_given_a_measured_correlation():
    noise = measured(1.2 * filtered(HANNING, 9))
    drawn = noise.draw((20_000, 6, 1), np.random.default_rng(10))[..., 0]
    assert np.cov(drawn.real.T) == pytest.approx(1.44 * covariance(HANNING, 6), abs=0.05)
