"""The centroid, size, temperature and resolution of a source, against closed forms and scatter."""

import math

import mocks
import numpy as np
import pytest
from astropy import units
from mocks import LENS, array_data

from casa_lensmodel import LensProblem
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.measured_mesh import MeasuredMesh
from casa_lensmodel.likelihood.measured_source import SourceQuantities
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.resolution import source_resolution
from casa_lensmodel.models.source.size import centroid, half_light_radius
from casa_lensmodel.pipeline.source_summary import SourceSummary

BEAM = Beam(0.02, 0.01, 30.0)
KEYS = ("dra", "ddec", "half_light_radius")


def true_place_and_size():
    points = np.mgrid[-0.6:1.2:0.004, -1:0.8:0.004].reshape(2, -1)
    fluxes = mocks.source_brightness(*points)
    centre = points @ fluxes / fluxes.sum()
    distances = np.hypot(*(points.T - centre).T)
    order = distances.argsort()
    return *centre, distances[order][fluxes[order].cumsum().searchsorted(fluxes.sum() / 2)]


def measured_mesh(uv, vis, sigma, mask, cell, strength="auto"):
    inverter = inverter_from_arrays(uv, vis, sigma, mask, cell, nthreads=1)
    return MeasuredMesh(inverter, LensProblem(inverter).invert(LENS, strength))


def test_a_coarsely_sampled_gaussian_has_its_centre_and_half_its_fwhm_for_a_radius():
    points = np.mgrid[-5:5:0.4, -5:5:0.4].reshape(2, -1).T
    fluxes = np.exp(-((points - [0.13, -0.31]) ** 2).sum(axis=1) / 2)
    centre = centroid(points, fluxes)
    assert centre == pytest.approx([0.13, -0.31], abs=1e-4)
    radius = half_light_radius(points, fluxes, centre, 0.4)
    assert radius == pytest.approx(math.sqrt(2 * math.log(2)), rel=0.01)
    assert math.isnan(half_light_radius(points, -fluxes, centre))
    assert half_light_radius(centre[None], np.ones(1), centre) == 0


def test_the_radius_does_not_jump_when_noise_makes_a_second_crossing():
    points = np.array([[1.0, 0], [2, 0], [3, 0]])
    radii = [
        half_light_radius(points, np.array([first, -0.2, 1.2 - first]), np.zeros(2), 1.0)
        for first in (0.499, 0.501)
    ]
    assert radii[0] == pytest.approx(radii[1], abs=0.02)


def test_the_resolution_is_the_beam_over_the_root_of_the_magnification_but_not_on_a_caustic():
    sphere = Lens(1.0, rcore=0.0)
    # The outer image of an isothermal sphere is magnified by 1 + thetaE / beta.
    resolution = source_resolution(sphere, BEAM, np.array([0.15, 0.2]))
    assert resolution == pytest.approx(BEAM.width / math.sqrt(5), rel=1e-3)
    assert 0.01 * BEAM.width < source_resolution(sphere, BEAM, np.zeros(2)) < 0.2 * BEAM.width


def test_temperature_and_parsecs_are_derived_from_each_sample():
    def summary(radius, frequency_hz):
        best = SourceQuantities(5, 0.015, 0.003, 0.002, 0, 0, radius)
        factors = 1 + 0.01 * np.random.default_rng(0).standard_normal(2000)
        samples = [SourceQuantities(5, 0.015, 0.003, 0.002, 0, 0, radius * f) for f in factors]
        return SourceSummary("gaussian", best, samples, 0.1, frequency_hz, [], [])

    scales = Scales.parse([None, 3.0], "Planck18")
    source = summary(0.1, 3e11).to_dict(scales)["source"]
    circle = math.pi * (0.1 * units.arcsec) ** 2
    observed = (1 * units.mJy / circle).to_value("K", units.brightness_temperature(300 * units.GHz))
    assert source["brightness_temperature"] == pytest.approx(4 * observed)
    errors = summary(0.1, 3e11).uncertainties(scales).errors
    assert errors["source.brightness_temperature"] == pytest.approx(0.02 * 4 * observed, rel=0.07)
    in_parsecs = 0.01 * source["half_light_radius_pc"]
    assert errors["source.half_light_radius_pc"] == pytest.approx(in_parsecs, rel=0.05)
    for without in (summary(0.0, 3e11), summary(0.1, None)):
        assert "brightness_temperature" not in without.to_dict(scales)["source"]
        assert "source.brightness_temperature" not in without.uncertainties(scales).errors


def test_a_mesh_gives_the_true_centroid_and_radius_with_errors_like_the_scatter():
    uv, _, sigma, mask, cell = array_data(n=600, sigma=0.004)
    signal = mocks.fourier_sum(uv, *mocks.lensed_sky())
    random = np.random.default_rng(1)
    values = []
    strength = "auto"
    for _ in range(16):
        vis = signal + sigma * (random.standard_normal((len(uv), 2)) @ [1, 1j])
        measured = measured_mesh(uv, vis, sigma, mask, cell, strength)
        strength = measured.strength
        values.append([getattr(measured.quantities, key) for key in KEYS])
    errors = SourceSummary.of(measured, BEAM, None).uncertainties(None).errors
    errors = np.array([errors[f"source.{key}"] for key in KEYS])
    truth = true_place_and_size()
    # The mesh's prior dims the weakly magnified outskirts, which shrinks the source by 2 or 3%.
    assert np.mean(values, axis=0) == pytest.approx(truth, abs=0.04 * truth[2])
    ratios = errors / np.std(values, axis=0, ddof=1)
    assert ((ratios > 0.6) & (ratios < 1.6)).all()
