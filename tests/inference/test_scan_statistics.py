"""The maps, the simulations and the numbers of a scan, against slow and obvious sums."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from direct_skies import CELL, GAUSSIAN, LENS, POINT, arrays, extended_vis, point_vis
from scipy import integrate, stats

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.substructure.abundance import MassFunction
from casa_lensmodel.inference.substructure.candidate import Weighed, enclosed_masses
from casa_lensmodel.inference.substructure.composite_maps import CompositeFilter
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.templates import Templates
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.likelihood.noise_draws import draw_noise
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.tracer import Tracer
from casa_lensmodel.models.source.composite.request import parse_sourcemodel

SCALES = Scales.parse([0.35, 3.2], "Planck18")
FAMILY = SubhaloFamily("pjaffe", 0.0, 0.0, 1.0, SCALES)
SMOOTH = Lens(**LENS, scales=SCALES)


def fitted_to(vis, sourcemodel, lens=SMOOTH, seed=1):
    """The fitter, and the fit of the lens and the source, for data with new noise."""
    inverter = inverter_from_arrays(*arrays(vis, 300, seed), nthreads=1)
    grown = composite.invert(inverter, parse_sourcemodel(sourcemodel, {}, {}), lens)
    space = ParameterSpace(lens, {"slope": 2}, {})
    return grown.fitter, grown.fitter.fit(behind_free(grown.best.model, space, lens), closely=True)


def places_of(fitter, fitted):
    return Tracer(fitted.model.lens).in_main_plane(fitter.likelihood.pixels.pixels)[0]


def filter_of(fitter, fitted):
    perturbations = Perturbations(fitter.likelihood, fitted.curvature)
    return perturbations, CompositeFilter(
        perturbations, Templates(fitter.observed.inverter, FAMILY, places_of(fitter, fitted))
    )


def test_drawn_noise_has_the_covariance_of_the_likelihood():
    term = inverter_from_arrays(*arrays(extended_vis(GAUSSIAN), 60), nthreads=1).term
    values, vectors = np.linalg.eigh(term.area**2 * term.precision.matrix)
    variances = np.mean((draw_noise(term, 400, seed=0) @ vectors) ** 2, axis=0)
    is_measured = values > term.diagonal
    ratios = variances[is_measured] / values[is_measured]
    assert ratios.mean() == pytest.approx(1, abs=0.02) and np.abs(ratios - 1).max() < 0.3
    assert variances[values < 1e-3 * term.diagonal].mean() < 0.02 * term.diagonal


def maps_against_exact_skies(case):
    """At 40 pixels, most sensitive first: the maps' signal over the exact, and their offset."""
    vis = extended_vis(GAUSSIAN) + (point_vis(POINT) if case == "core" else 0)
    lens = SMOOTH
    if case == "behind":  # A wide, shallow galaxy acts as a sheet would.
        sheet = Lens(0.2, slope=1.1, rcore=3.0, redshift=0.8)
        lens = replace(SMOOTH, thetaE=0.6, galaxies=(sheet,))
    if case == "in front":  # A distant galaxy shifts the rays by two cells.
        distant = Lens(2 * CELL / SCALES.share(0.1, 0.35), dra=30.0, redshift=0.1)
        lens = replace(SMOOTH, dra=SMOOTH.dra + 2 * CELL, galaxies=(distant,))
    sourcemodel = ["gaussian"]
    if case == "core":  # The flux of an image is left out of the maps, so it is tied loosely.
        sourcemodel.append({"profile": "point", "fluxscatter": 5})
    fitter, fitted = fitted_to(vis, sourcemodel, lens)
    perturbations, matched = filter_of(fitter, fitted)
    maps = matched.maps(draw_noise(fitter.likelihood.term, 600, seed=0), lambda _: None)
    template = MASSES.index(1e10)
    places = places_of(fitter, fitted)
    ratios = []
    offsets = []
    for pixel in np.argsort(-maps.expected[template])[:400:10]:
        halo = replace(FAMILY.halo(1e10, *places[pixel]), mass=1e6)
        exact = perturbations.response(partial(Lens.with_member, member=halo))
        sigma = np.sqrt(exact.curvature)
        ratios.append(maps.expected[template, pixel] / (1e4 * sigma))
        offsets.append(maps.measured[template, pixel] - exact.slope / sigma)
    return np.array(ratios), np.array(offsets)


@pytest.mark.parametrize("case", ["ring", "core", "behind", "in front"])
def test_the_maps_are_the_gains_of_light_subhaloes_with_their_exact_skies(case):
    ratios, offsets = maps_against_exact_skies(case)
    assert ratios == pytest.approx(1, rel=0.1)
    assert offsets == pytest.approx(0, abs=0.2)


@pytest.mark.slow
def test_simulated_scans_gain_what_whole_fits_of_new_data_do():
    vis = extended_vis(GAUSSIAN)
    real = []
    for seed in range(40):
        fitter, fitted = fitted_to(vis, "gaussian", seed=seed)
        _, matched = filter_of(fitter, fitted)
        if seed == 0:
            noise = draw_noise(fitter.likelihood.term, 400, seed=0)
        maps = matched.maps(noise[:100], lambda _: None)
        real.append(maps.gain.max())
    assert stats.ks_2samp(real, matched.null_gains(maps, noise[100:])).pvalue > 0.01


def test_the_tail_is_that_of_the_highest_of_many_gains():
    random = np.random.default_rng(0)
    alarms = FalseAlarms.of(random.standard_normal((2000, 500)).max(axis=1) ** 2 / 2)
    for sigmas in (3.0, 4.0, 5.0):
        exact = 1 - stats.norm.cdf(sigmas) ** 500
        assert 0.8 * exact < alarms.chance(sigmas**2 / 2) < 2 * exact
    assert alarms.chance(alarms.threshold) == pytest.approx(1e-3)
    assert alarms.chance(-1e4) == 1 and alarms.chance(1e5) == 0


def test_the_aperture_is_where_the_samples_agree():
    def with_mass_inside(rt):
        mass = 1e8 * rt / (0.1 + rt - np.hypot(0.1, rt))
        return Subhalo("pjaffe", mass * scatter.pop(), 1.0, 0.0, rt)

    random = np.random.default_rng(0)
    scatter = [*random.lognormal(0, 0.01, 500), 1.0]
    best = with_mass_inside(0.1)
    samples = [with_mass_inside(rt) for rt in random.lognormal(np.log(0.1), 0.5, 500)]
    weighed = Weighed.of(SMOOTH.with_member(best), samples, beam_width=0.02)
    assert weighed.radius_arcsec == pytest.approx(0.1, rel=0.1)
    assert weighed.errors["aperture_mass"] / weighed.mass < 0.02
    assert enclosed_masses(best, SCALES, np.array([0.1])) == pytest.approx(1e8)


@pytest.mark.parametrize("halfmode", [0.0, 1e8])
def test_the_expected_number_against_an_integral(halfmode):
    pixels = np.mgrid[-2:2:0.02, -2:2:0.02].reshape(2, -1).T + 0.01
    radii = np.hypot(*pixels.T)
    sensitivity = np.where((radii > 0.5) & (radii < 1.5), 3e7, np.nan)
    count = MassFunction(halfmode=halfmode).expected_count(
        Lens(1.0, scales=SCALES), pixels, 0.02, sensitivity
    )
    mass_in_ring = np.pi * (1.5 - 0.5) * SCALES.critical_density
    normalisation = 0.01 * mass_in_ring * 0.1 / (1e10**0.1 - 1e6**0.1)

    def per_log_mass(log_mass):
        return np.exp(-0.9 * log_mass) * (1 + halfmode / np.exp(log_mass)) ** -1.3

    expected = normalisation * integrate.quad(per_log_mass, *np.log([3e7, 1e10]), epsabs=0)[0]
    assert count == pytest.approx(expected, rel=0.01)
