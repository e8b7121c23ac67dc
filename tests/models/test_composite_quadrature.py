"""The points that stand for a composite source's light, against integrals of its profile."""

from dataclasses import replace

import numpy as np
import pytest
from direct_skies import GAUSSIAN, LENS, SERSIC, brightness
from scipy import special

from casa_lensmodel.likelihood.composite.readings import light_points
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.field import Field, Lattices
from casa_lensmodel.models.source.composite.frame import Anchors
from casa_lensmodel.models.source.composite.priors import Emission, KeyConstraints
from casa_lensmodel.models.source.composite.settings import FIELD
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource
from casa_lensmodel.models.source.size import centroid, half_light_radius

ANCHORS = Anchors(np.array([[1.2, 0.1], [-0.8, 0.2], [0.1, 1.1]]), np.full(3, 1 / 3))
EMISSION = Emission(np.zeros(2), 1.2, 0.1, 0.12)


def model_of(source):
    model = LensedSource(HeldLens(Lens(**LENS)), np.zeros(0), ANCHORS)
    envelope = Envelope.at(source["profile"], source, model.frame, EMISSION, KeyConstraints())
    return model.with_component(replace(envelope, is_modulated=True))


def flux_centre_and_radius(model):
    points, fluxes = light_points(model)
    centre = centroid(points, fluxes)
    widths = 0.05 * np.linalg.norm(points - centre, axis=1)
    return fluxes.sum(), centre, half_light_radius(points, fluxes, centre, widths)


@pytest.mark.parametrize("n", [0.3, 1.0, 4.0])
def test_a_round_sersic_has_its_flux_and_its_radius(n):
    flux, centre, radius = flux_centre_and_radius(model_of(SERSIC | {"n": n, "q": 1.0}))
    assert flux == pytest.approx(SERSIC["flux"], rel=1e-6)
    assert centre == pytest.approx([SERSIC["dra"], SERSIC["ddec"]], abs=0.01 * SERSIC["radius"])
    assert radius == pytest.approx(SERSIC["radius"], rel=0.01)


@pytest.mark.parametrize("source", [SERSIC, GAUSSIAN], ids=["sersic", "gaussian"])
def test_an_ellipse_has_its_profile_and_half_its_light_within_the_circle(source):
    model = model_of(source)
    places = np.add([[0.1, 0.0], [0.05, 0.1], [-0.1, 0.1]], (source["dra"], source["ddec"]))
    drawn = model.brightness(model.frame.of(places))
    assert drawn == pytest.approx(brightness(source, *places.T), rel=1e-3)

    n = source.get("n", 0.5)
    major = source["radius"] if "radius" in source else source["fwhm"] / 2
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    circle = flux_centre_and_radius(model)[2]
    reach = circle / major / np.hypot(np.cos(angles), source["q"] * np.sin(angles))
    inside = special.gammainc(2 * n, special.gammaincinv(2 * n, 0.5) * reach ** (1 / n))
    assert inside.mean() == pytest.approx(0.5, abs=0.003)


def test_a_quadratic_field_turns_a_gaussian_into_a_known_one():
    """Quadratic B-splines with the coefficients i^2 add up to exactly x^2 + 1/4."""
    model = model_of(GAUSSIAN | {"q": 1.0})
    places = np.indices((41, 41)).reshape(2, -1).T - 20
    lattices = Lattices.of(np.column_stack([np.full(len(places), 2), places]))
    nodes = model.frame.in_arcsec(places * FIELD.coarsest_spacing / 4)
    spacing = model.frame.size * FIELD.coarsest_spacing / 4
    middle = np.array([GAUSSIAN["dra"], GAUSSIAN["ddec"]])
    tilt, curvature = np.array([8.0, -5.0]), 40.0
    offsets = nodes - middle
    coefficients = offsets @ tilt - curvature * (np.sum(offsets**2, axis=1) - spacing**2 / 2) / 2
    model = replace(model, field=Field(lattices, np.ones(FIELD.max_levels), coefficients))

    before = GAUSSIAN["fwhm"] ** 2 / (8 * np.log(2))
    variance = 1 / (1 / before + curvature)
    flux, centre, radius = flux_centre_and_radius(model)
    gain = variance / before * np.exp(variance * tilt @ tilt / 2)
    assert flux == pytest.approx(GAUSSIAN["flux"] * gain, rel=1e-3)
    assert centre == pytest.approx(middle + variance * tilt, abs=2e-4)
    assert radius == pytest.approx(np.sqrt(2 * np.log(2) * variance), rel=0.005)
