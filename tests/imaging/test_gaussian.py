"""The one elliptical Gaussian, against its definitions."""

import numpy as np
import pytest

from casa_lensmodel.imaging.gaussian import EllipticalGaussian

SHAPE = EllipticalGaussian(fwhm=0.3, q=0.4, pa=30.0)


def test_the_profile_is_a_half_at_half_of_each_fwhm_and_pa_runs_east_of_north():
    major = 0.15 * np.array([np.sin(np.pi / 6), np.cos(np.pi / 6)])
    minor = 0.4 * np.array([major[1], -major[0]])
    assert SHAPE.profile(np.array([[0, 0], major, minor])) == pytest.approx([1, 0.5, 0.5])


def test_the_area_and_the_covariance_are_moments_of_the_profile():
    cell = 0.01
    offsets = cell * (np.indices((201, 201)).reshape(2, -1).T - 100)
    profile = SHAPE.profile(offsets)
    assert profile.sum() * cell**2 == pytest.approx(SHAPE.area)
    assert (profile * offsets.T) @ offsets / profile.sum() == pytest.approx(SHAPE.covariance)


@pytest.mark.parametrize("pa", [10.0, 90.0, 150.0])
def test_a_covariance_gives_its_shape_back(pa):
    shape = EllipticalGaussian.from_covariance(EllipticalGaussian(0.3, 0.4, pa).covariance)
    assert (shape.fwhm, shape.q, shape.pa) == pytest.approx((0.3, 0.4, pa))


def test_a_negative_variance_gives_a_minute_width():
    shape = EllipticalGaussian.from_covariance(np.diag([0.01, -0.01]))
    assert 0 < shape.q < 1e-5
    assert shape.pa == pytest.approx(90)
