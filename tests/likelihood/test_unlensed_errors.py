"""The errors of an unlensed Gaussian's shape, against a Fisher matrix of the visibilities."""

from dataclasses import replace

import numpy as np
import pytest
from mocks import ARCSEC, fourier_sum

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent

UV = np.random.default_rng(0).normal(0, 1.5e5, (1500, 2)).clip(-5e5, 5e5)
SIGMA = 0.05
KEYS = ("flux", "dra", "ddec", "fwhm", "q", "pa")
GALAXY = UnlensedComponent(0.13, -0.21, fwhm=0.8, q=0.5, pa=178.0, flux=0.3)


def visibilities(component):
    sin, cos = np.sin(np.radians(component.pa)), np.cos(np.radians(component.pa))
    along = UV * ARCSEC @ [[sin, component.q * cos], [cos, -component.q * sin]]
    envelope = np.exp(-((np.pi * component.fwhm * along) ** 2).sum(axis=1) / np.log(16))
    return component.flux * envelope * fourier_sum(UV, component.place[None], np.ones(1))


def derivative(component, key):
    stepped = replace(component, **{key: getattr(component, key) + 1e-6})
    return (visibilities(stepped) - visibilities(component)) / 1e-6


def reported_errors(component, sky_error=0.0):
    """The errors, with a lensed sky of one pixel that has that error in Jy; and its place."""
    data = inverter_from_arrays(UV, visibilities(component), SIGMA, np.ones((96, 96)), 0.1).data
    mask = np.zeros(data.grid.shape, bool)
    mask[51, 49] = True
    light = UnlensedLight(data, mask, [component], fit_beam(data))
    (row,) = light.report(np.zeros(1), np.array([[sky_error], [-sky_error]]))
    return row["errors"], data.grid.positions(np.argwhere(mask))


@pytest.mark.parametrize("sky_error", [0.0, 0.01])
def test_the_errors_are_those_of_the_fisher_matrix(sky_error):
    errors, pixel = reported_errors(GALAXY, sky_error)
    jacobian = np.array([derivative(GALAXY, key) for key in KEYS]) / SIGMA
    covariance = np.linalg.inv((jacobian.conj() @ jacobian.T).real)
    blended = fourier_sum(UV, pixel, np.array([sky_error])) / SIGMA
    shift = covariance @ (jacobian.conj() @ blended).real
    expected = np.sqrt(np.diag(covariance) + shift**2)
    assert [errors[key] for key in KEYS] == pytest.approx(expected, rel=0.07)


def test_a_round_gaussian_has_any_angle_and_a_point_has_no_shape():
    errors, _ = reported_errors(replace(GALAXY, q=1.0))
    assert errors["pa"] == pytest.approx(180 / 12**0.5, rel=0.1)
    assert 0 < errors["q"] < 0.1
    for held in (replace(GALAXY, fwhm=0.0), replace(GALAXY, fixed=True)):
        errors, _ = reported_errors(held)
        assert errors["fwhm"] == errors["q"] == errors["pa"] == 0
