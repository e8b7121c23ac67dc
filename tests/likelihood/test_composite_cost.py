"""The cost of a composite source, its derivatives and its evidence, against slow and plain sums."""

from dataclasses import replace

import numpy as np
import pytest
from direct_skies import (
    ARCSEC,
    GAUSSIAN,
    LENS,
    POINT,
    SERSIC,
    UV,
    arrays,
    extended_vis,
    grown_behind_lens,
    images_of,
    point_vis,
)
from scipy import special, stats

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite.lenses import FreeLenses
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.composite.linearised import Linearised
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.field import Field, Lattices
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.priors import KeyConstraints, UserPrior
from casa_lensmodel.models.source.composite.settings import FIELD
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource

FREE = KeyConstraints()


def observed_and_empty(data):
    observed = Observed(inverter_from_arrays(*data, nthreads=1))
    return observed, LensedSource(HeldLens(Lens(**LENS)), np.zeros(0), observed.anchors)


def envelope_of(source, observed, model, constraints=FREE):
    return Envelope.at(source["profile"], source, model.frame, observed.emission, constraints)


def point_of(observed, model, constraints=FREE):
    places, magnifications = images_of(POINT)
    images = np.column_stack([places, POINT["flux"] * np.abs(magnifications)])
    return Point.at(POINT, images, 0.01, model.frame, observed.emission, constraints)


def evaluated(observed, model):
    return observed.likelihood.evaluate(model, observed.likelihood.sampling_for(model))


def test_a_sersic_narrower_than_a_pixel_has_the_chi2_of_the_direct_sum():
    source = SERSIC | {"radius": 0.05}
    vis = extended_vis(source)
    _, noisy, sigma, _, _ = data = arrays(vis, snr=100, seed=1)
    observed, model = observed_and_empty(data)
    model = model.with_component(envelope_of(source, observed, model))
    direct = np.sum(np.abs(noisy - vis) ** 2) / sigma**2
    assert evaluated(observed, model).chi2 == pytest.approx(direct, abs=2)
    # With no noise, chi2 is the error of the drawing. That of an empty sky is 10000. The six taps
    # leave about 1e-4 of that, and the choice of the rays may leave 0.5 more.
    assert evaluated(observed_and_empty(arrays(vis, snr=100))[0], model).chi2 < 2


def test_points_between_the_pixels_have_the_chi2_of_the_direct_sum():
    vis = point_vis(POINT)
    wide = np.ones((44, 44), bool)  # It holds all the pixels over which a point is spread.
    _, noisy, sigma, _, _ = data = arrays(vis, snr=1000, seed=1, mask=wide)
    observed, model = observed_and_empty(data)
    model = model.with_component(point_of(observed, model))
    direct = np.sum(np.abs(noisy - vis) ** 2) / sigma**2
    assert evaluated(observed, model).chi2 == pytest.approx(direct, abs=0.5)
    assert evaluated(observed_and_empty(arrays(vis, snr=1000, mask=wide))[0], model).chi2 < 0.05


@pytest.fixture(scope="module")
def linearised():
    """A free lens, a Sersic under a field, a Gaussian and a point with fixed keys; off the peak."""
    observed, model = observed_and_empty(arrays(extended_vis(SERSIC) + point_vis(POINT), 50, 1))
    lens = Lens(**LENS)
    space = ParameterSpace(lens, {}, {}, lens, ()).around(lens, [lens])
    model = replace(model, lenses=FreeLenses(space), lens_entries=space.vector(lens))
    held = KeyConstraints({"dra": 0.0, "fwhm": 0.3}, {"q": UserPrior(0.5, 0.7, gaussian=True)})
    components = (
        replace(envelope_of(SERSIC, observed, model), is_modulated=True),
        envelope_of(GAUSSIAN | {"flux": 0.003}, observed, model, held),
        point_of(observed, model, KeyConstraints({"flux": POINT["flux"]})),
    )
    places = np.indices((6, 6)).reshape(2, -1).T - 3
    nodes = np.array([[level, *place] for level in (0, 1) for place in places])
    field = Field(Lattices.of(nodes), np.linspace(0.5, 0.2, FIELD.max_levels), np.zeros(len(nodes)))
    model = replace(model, components=components, field=field)
    scatter = np.where(np.arange(len(model.vector)) < model.nparametric, 0.01, 0.3)
    model = model.moved(np.random.default_rng(2).normal(model.vector, scatter))
    return Linearised(observed.likelihood, evaluated(observed, model))


def test_the_derivatives_are_the_differences_of_the_cost_and_of_the_sky(linearised):
    here = linearised.evaluation
    assert len(here.model.lens_entries) == 8 and (here.slack > 0).all()
    half_gradient = linearised.half_gradient(here)
    size = 1e-5
    for entry, unit in enumerate(np.eye(linearised.size)):
        ahead, behind = (
            linearised.likelihood.evaluate(
                here.model.moved(here.model.vector + step), here.sampling
            )
            for step in (size * unit, -size * unit)
        )
        slope = (ahead.cost - behind.cost) / (2 * size)
        assert 2 * half_gradient[entry] == pytest.approx(slope, rel=2e-3, abs=1e-3), entry
        change = (ahead.sky - behind.sky) / (2 * size)
        error = np.linalg.norm(linearised.sky_change(unit) - change)
        assert error < 1e-3 * np.linalg.norm(change) + 1e-9, entry
        if entry < linearised.nparametric:
            of_slack = (ahead.slack - behind.slack) / (2 * size)
            assert linearised.slack_jacobian[:, entry] == pytest.approx(of_slack, 1e-3, 1e-4)


def test_the_matrix_is_that_of_its_products_and_of_the_direct_sum(linearised):
    units = np.eye(linearised.size)
    products = np.array([linearised.apply(unit) for unit in units])
    scales = np.outer(*2 * [np.sqrt(np.diag(products))])
    matrix = linearised.with_priors(linearised.data_matrix)
    assert np.abs((matrix - products) / scales).max() < 1e-5

    pixels = linearised.likelihood.pixels
    fluxes = pixels.area * np.array([linearised.sky_change(unit) for unit in units])
    changes = fluxes @ np.exp(2j * np.pi * ARCSEC * pixels.pixels @ UV.T)
    weight = linearised.likelihood.inverter.data.total_weight / len(UV)
    direct = weight * (changes @ changes.conj().T).real
    assert np.abs((linearised.data_matrix - direct) / scales).max() < 1e-4


def log_likelihoods(data, shapes, fluxes):
    """Of the visibilities `shapes` [shape, visibility] of 1 Jy, at each flux: [shape, flux]."""
    _, vis, sigma, _, _ = data
    overlaps = (shapes.conj() @ vis).real[:, None]
    powers = np.sum(np.abs(shapes) ** 2, axis=1)[:, None]
    chi2 = (np.vdot(vis, vis).real - 2 * fluxes * overlaps + fluxes**2 * powers) / sigma**2
    return -chi2 / 2 - len(vis) * np.log(2 * np.pi * sigma**2)


@pytest.fixture(scope="module", params=["fwhm", "dra"])
def shapes(request):
    """A key, values that span its posterior, and the visibilities of 1 Jy at each."""
    key = request.param
    values = GAUSSIAN[key] + np.linspace(-1, 1, 11) * {"fwhm": 0.07, "dra": 0.03}[key]
    return key, values, np.array([extended_vis(GAUSSIAN | {key: x, "flux": 1.0}) for x in values])


@pytest.mark.parametrize("kind", ["default", "flat", "gaussian"])
def test_the_evidence_is_the_integral_over_two_free_keys(shapes, kind):
    key, values, unit_vis = shapes
    data = arrays(GAUSSIAN["flux"] * unit_vis[len(values) // 2], snr=25, seed=3)
    fixed = {
        f"source.0.{name}": value
        for name, value in GAUSSIAN.items()
        if name not in ("profile", "flux", key)
    }
    priors = {
        "default": {},
        "flat": {"source.0.flux": [0.002, 0.03], f"source.0.{key}": [0.05, 0.4]},
        "gaussian": {
            "source.0.flux": {"mean": 0.011, "sigma": 0.001},
            f"source.0.{key}": {"mean": 0.17, "sigma": 0.03},
        },
    }[kind]
    grown = grown_behind_lens(data, "gaussian", fixed, priors)

    fluxes = np.linspace(0.006, 0.014, 81)
    if kind == "flat":
        of_flux, of_key = stats.uniform(0.002, 0.028), stats.uniform(0.05, 0.35)
    elif kind == "gaussian":
        of_flux, of_key = stats.norm(0.011, 0.001), stats.norm(0.17, 0.03)
    else:
        default_prior = grown.fitter.observed.emission.default_prior
        mean, sigma = default_prior("flux", grown.lens.thetaE)
        of_flux = stats.lognorm(sigma, scale=np.exp(mean))
        mean, sigma = default_prior(key, grown.lens.thetaE)
        of_key = stats.norm(mean, sigma)
        if key == "fwhm":  # Its prior is on the mean half-light radius.
            of_key = stats.lognorm(sigma, scale=2 * np.exp(mean) / np.sqrt(GAUSSIAN["q"]))
    integrand = log_likelihoods(data, unit_vis, fluxes)
    integrand += of_key.logpdf(values)[:, None] + of_flux.logpdf(fluxes)
    assert integrand[[0, -1]].max() < integrand.max() - 4
    area = (values[1] - values[0]) * (fluxes[1] - fluxes[0])
    direct = special.logsumexp(integrand) + np.log(area)
    laplace = grown.fitter.final_fit(grown.best).curvature.logevidence
    assert laplace == pytest.approx(direct, abs=0.15)
