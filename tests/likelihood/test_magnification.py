"""The magnification is that of the true source, or carries a warning, with any prior."""

from dataclasses import replace

import mocks
import numpy as np
import pytest
from mocks import LENS, array_data, measure

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.likelihood import lanczos
from casa_lensmodel.models.mass.lens import Lens

TRUTH = mocks.lensed_sky()[1].sum() / sum(each[3] for each in mocks.SOURCE)


@pytest.mark.slow
def test_a_magnitude_prior_on_a_fine_mesh_is_measured_over_the_whole_source():
    """No single vertex is significant there."""
    uv, vis, sigma, mask, cell = array_data(n=1000, sigma=0.02)
    fine = np.kron(mask, np.ones((2, 2)))
    inverter = inverter_from_arrays(uv, vis, sigma, fine, cell / 2, regularization="magnitude")
    measured, warnings = measure(inverter)
    assert (measured.solution.brightness / measured.sigma).max() < 4
    inside = measured.solution.brightness * measured.region
    assert measured.photometry(measured.plane).lensed_flux(inside) > 0.85 * measured.lensed_flux
    assert abs(measured.magnification - TRUTH) < 2 * measured.flux_errors()["magnification"]
    assert measured.reference_fluxes[0] == pytest.approx(TRUTH, rel=0.07)
    assert warnings or measured.magnification == pytest.approx(TRUTH, rel=0.07)


@pytest.mark.parametrize("regularization", ["curvature", "gradient", "magnitude"])
def test_a_well_measured_source_has_the_true_magnification_and_no_warning(regularization):
    inverter = inverter_from_arrays(*array_data(), regularization=regularization)
    measured, warnings = measure(inverter)
    assert measured.magnification == pytest.approx(TRUTH, rel=0.05) and not warnings


@pytest.mark.parametrize("regularization", ["curvature", "magnitude"])
def test_a_source_in_the_noise_is_warned_of_and_has_an_error(regularization):
    inverter = inverter_from_arrays(*array_data(n=300, sigma=0.4), regularization=regularization)
    measured, warnings = measure(inverter)
    assert "reaches only" in warnings["magnification_uncertain"]
    assert measured.flux_errors()["magnification"] > 0.03 * measured.magnification


def test_a_source_that_one_vertex_holds_is_warned_of():
    uv, vis, sigma, mask, cell = array_data(n=1000)
    inverter = inverter_from_arrays(uv, vis, sigma, mask, cell, stride=2)
    plane = inverter.plane(Lens(**LENS))
    vertex = np.linalg.norm(plane.mesh.points - [0.6, 0.0], axis=1).argmin()
    vis = mocks.fourier_sum(uv, inverter.pixels, 0.05 * plane.lensing[:, [vertex]].toarray()[:, 0])
    measured, warnings = measure(inverter_from_arrays(uv, vis, sigma, mask, cell, stride=2))
    assert "does not resolve" in warnings["magnification_uncertain"]
    assert measured.region.sum() >= 7


def test_draws_that_run_out_of_steps_are_warned_of(monkeypatch):
    monkeypatch.setattr(lanczos, "LANCZOS", replace(lanczos.LANCZOS, max_steps=3))
    _, warnings = measure(inverter_from_arrays(*array_data()), strength=40)
    assert "too small" in warnings["cg_not_converged"]
