"""The population's prior on the slope, and the warning that a prior decides a key."""

import math

import numpy as np
import pytest
from scipy import stats

from casa_lensmodel.inference.checks.prior_dominance import prior_dominance
from casa_lensmodel.inference.parameters.priors import KeyPrior
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.models.mass.lens import Lens, Subhalo


def residuals_at(space, values):
    return space.residuals(space.vector(space.start.changed(values))).tolist()


def warned_keys(priors, errors, lens=None):
    notices = prior_dominance(priors, errors, lens)
    assert all(notice.code == "prior_dominated" for notice in notices)
    return [notice.message.split()[0] for notice in notices]


def test_each_free_slope_has_the_populations_prior_once():
    lens = Lens(1.0, q=0.7, galaxies=(Lens(0.3, dra=1.0),))
    space = ParameterSpace(lens, {}, {}, free=["galaxies.0.slope"])
    slopes = {"slope": 2.45, "galaxies.0.slope": 1.85}
    for each in (space, space.around(lens, []).around(lens, [])):
        assert residuals_at(each, slopes) == pytest.approx([2, -1])
        assert each.given_priors == {}
    assert residuals_at(space.holding(lens, ["slope"]), slopes) == pytest.approx([-1])


@pytest.mark.parametrize(
    ("fixed", "priors", "expected"),
    [
        ({"slope": 2.45}, {}, []),
        ({}, {"slope": [1.5, 2.5]}, []),
        ({}, {"slope": {"mean": 2.4, "sigma": 0.1}}, [0.5]),
    ],
)
def test_the_user_replaces_the_populations_prior(fixed, priors, expected):
    space = ParameterSpace(Lens(1.0, q=0.7), fixed, priors)
    for each in (space, space.around(space.start, [])):
        assert residuals_at(each, {"slope": 2.45}) == pytest.approx(expected)


def test_the_populations_prior_moves_no_start():
    steep = Lens(1.0, q=0.7, slope=2.85)
    space = ParameterSpace(steep, {}, {})
    assert space.start.slope == space.admitted(steep).slope == 2.85
    assert space.around(steep, []).start.slope == 2.85


def test_the_volume_counts_the_populations_prior():
    lens = Lens(1.0, q=0.7)
    flat = ParameterSpace(lens, {}, {"slope": [1.3, 2.7]})
    share = np.diff(stats.norm(2.05, 0.2).cdf([1.3, 2.7]))[0] * 0.2 * math.sqrt(2 * math.pi) / 1.4
    difference = log_prior_volume(ParameterSpace(lens, {}, {})) - log_prior_volume(flat)
    assert difference == pytest.approx(math.log(share), abs=1e-4)


@pytest.mark.parametrize(
    ("data_sigma", "expected"), [(0.18, []), (0.22, ["slope"]), (9, ["slope"])]
)
def test_a_gaussian_prior_dominates_once_it_is_narrower_than_the_data(data_sigma, expected):
    priors = ParameterSpace(Lens(1.0, q=0.7), {}, {}).priors
    error = (data_sigma**-2 + 0.2**-2) ** -0.5
    assert warned_keys(priors, {"slope": error, "q": 0.05}) == expected


@pytest.mark.parametrize(("data_sigma", "expected"), [(0.03, []), (0.1, ["q"])])
def test_a_flat_prior_dominates_once_it_cuts_deep_into_the_likelihood(data_sigma, expected):
    error = stats.truncnorm(-0.1 / data_sigma, 0.1 / data_sigma, scale=data_sigma).std()
    assert warned_keys([KeyPrior("q", 0.6, 0.8)], {"q": error}) == expected


def test_the_angle_of_a_round_lens_is_blamed_only_on_a_prior_that_prefers_one():
    errors = {"q": 0.03, "pa": 52.0, "shear": 0.01, "shear_pa": 52.0}
    for priors in ({}, {"pa": [0, 180]}, {"pa": {"mean": 10, "sigma": 60}}):
        assert warned_keys(ParameterSpace(Lens(1.0), {}, priors).priors, errors) == []
    narrow = ParameterSpace(Lens(1.0), {}, {"pa": [20, 50]}).priors
    assert warned_keys(narrow, errors | {"pa": 8.5}) == ["pa"]


def test_a_mass_is_judged_by_its_relative_error():
    key = "subhalos.0.mass"
    priors = [KeyPrior(key, 1e6, 1e10)]
    assert warned_keys(priors, {key: 2e9}) == []  # as for 8e9 +- 2e9
    lens = Lens(1.0, subhalos=(Subhalo("pjaffe", 1e8, 1.0, 0.0, rt=0.1),))
    assert warned_keys(priors, {key: 2e9}, lens) == [key]
    assert warned_keys(priors, {key: 5e7}, lens) == []
