"""Importance sampling, against densities whose integrals and moments are known."""

import numpy as np
import pytest
from scipy import stats

from casa_lensmodel.inference.posterior.importance import importance_sample


@pytest.mark.parametrize("nkeys", [1, 8])
def test_a_density_near_the_unit_gaussian_gives_its_integral_and_moments(nkeys):
    widths = np.linspace(1.15, 0.9, nkeys)

    def log_density(points):
        return 7.0 + stats.norm(0.1, widths).logpdf(points).sum(axis=1)

    draws = importance_sample(log_density, nkeys, seed=3)
    assert draws.effective >= 2300
    assert draws.log_integral == pytest.approx(7.0, abs=0.04)
    assert draws.weights @ draws.points == pytest.approx(np.full(nkeys, 0.1), abs=0.08)
    assert np.sqrt(draws.weights @ (draws.points - 0.1) ** 2) == pytest.approx(widths, rel=0.06)


@pytest.mark.parametrize(("mean", "width"), [(0.0, 0.3), (0.0, 3.0), (1.5, 1.0)])
def test_a_density_far_from_it_is_left_to_nested_sampling(mean, width):
    def log_density(points):
        return stats.norm(mean, width).logpdf(points).sum(axis=1)

    assert importance_sample(log_density, 4, seed=3) is None


def test_a_density_that_is_zero_at_every_draw_is_left_too():
    assert importance_sample(lambda points: np.full(len(points), -np.inf), 2, seed=0) is None
