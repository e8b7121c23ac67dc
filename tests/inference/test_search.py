"""The fit, on arrays."""

import numpy as np
import pytest
from mocks import LENS, array_data
from scipy import special, stats

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.inference.fit import SearchPlan, fit_lens
from casa_lensmodel.inference.optimise.gauss_newton import linearise
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.models.mass.lens import Lens

START = Lens(thetaE=0.93, q=0.82, pa=20, dra=0.36, ddec=-0.14)


def fitted(fixed, priors, seed=0, **plan):
    inverter = inverter_from_arrays(*array_data(seed=seed))
    with blas_threads():
        fit = fit_lens(
            Objective(inverter, ParameterSpace(START, fixed, priors), None),
            SearchPlan(START, **plan),
        )
    return fit, fit.solution.system.plane.lens.to_dict()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_rough_start_reaches_the_truth(seed):
    fit, lens = fitted({"slope": 2}, {}, seed)
    assert not fit.notices
    assert (lens["slope"], fit.errors["slope"]) == (2, 0)
    for key, truth in LENS.items():
        assert abs(lens[key] - truth) < 3.5 * fit.errors[key], key
    assert fit.errors["thetaE"] < 0.01
    assert fit.errors["q"] < 0.06


@pytest.mark.slow
def test_a_flat_prior_holds_and_says_so():
    fit, lens = fitted({"slope": 2, "shear": 0.04, "shear_pa": 100}, {"q": [0.75, 0.9]})
    assert lens["q"] == pytest.approx(0.75, abs=1e-3)
    assert "at_prior_limit" in [notice.code for notice in fit.notices]


@pytest.mark.slow
def test_a_tight_gaussian_prior_sets_the_value_and_the_error():
    fit, lens = fitted({"shear": 0.04, "shear_pa": 100}, {"slope": {"mean": 2.05, "sigma": 0.002}})
    assert lens["slope"] == pytest.approx(2.05, abs=0.002)
    assert fit.errors["slope"] == pytest.approx(0.002, rel=0.1)


def test_vectors_and_lenses_are_inverses():
    lens = Lens(1.1, 1.8, 0.6, 70, 0.1, -0.2, shear=0.1, shear_pa=20)
    for fixed in ({}, {"q": 0.6}, {"kappa0": lens.kappa0, "shear_pa": 20}):
        space = ParameterSpace(START, fixed, {})
        back = space.lens(space.vector(lens)).to_dict()
        np.testing.assert_allclose(list(back.values()), list(lens.to_dict().values()))


@pytest.mark.parametrize(
    ("fixed", "priors", "message"),
    [
        ({"gamma": 2}, {}, "unknown fixed key"),
        ({"q": 2}, {}, "out of range"),
        ({}, {"q": [0.9, 0.5]}, "low below high"),
        ({}, {"q": {"mean": 0.5}}, "sigma"),
        ({"q": 0.5}, {"q": [0.2, 0.9]}, "not fitted"),
        (LENS | {"slope": 2}, {}, "use lensinvert"),
    ],
)
def test_bad_fixed_and_priors_are_refused(fixed, priors, message):
    with pytest.raises(InputError, match=message):
        ParameterSpace(START, fixed, priors)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_annealing_reaches_the_same_peak():
    usual, lens = fitted({"slope": 2}, {})
    annealed, found = fitted({"slope": 2}, {}, method="anneal", posterior="none")
    assert not annealed.notices
    for key in LENS:
        assert abs(found[key] - lens[key]) < 0.7 * usual.errors[key], key


@pytest.mark.slow
def test_a_free_key_that_the_data_ignore_is_not_converged():
    fit, _ = fitted(
        {key: value for key, value in LENS.items() if key != "shear_pa"}
        | {"slope": 2, "shear": 1e-6},
        {},
    )
    assert "not_converged" in [notice.code for notice in fit.notices]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_both_posteriors_against_a_grid_of_exact_evidences():
    fixed = {key: LENS[key] for key in ("q", "pa", "ddec", "shear", "shear_pa")} | {"slope": 2}
    priors = {"thetaE": [0.8, 1.2], "dra": {"mean": 0.3, "sigma": 0.004}}
    gaussian, lens = fitted(fixed, priors)
    nested, _ = fitted(fixed, priors, posterior="nested")
    steps = np.linspace(-4.5, 4.5, 13)
    sizes, places = (lens[key] + steps * gaussian.errors[key] for key in priors)
    problem, strength = LensProblem.from_arrays(*array_data()), nested.solution.strength
    grid = np.array(
        [
            [
                problem.invert(
                    lens | {"thetaE": size, "kappa0": Lens(size, q=0.7).kappa0, "dra": dra},
                    strength,
                ).logevidence
                for dra in places
            ]
            for size in sizes
        ]
    )
    grid += stats.norm(0.3, 0.004).logpdf(places) - np.log(0.4)
    total = special.logsumexp(grid)
    area = np.diff(sizes)[0] * np.diff(places)[0]
    assert nested.sampling.logevidence == pytest.approx(total + np.log(area), abs=0.2)
    for key, values, axis in (("thetaE", sizes, 1), ("dra", places, 0)):
        width = np.sqrt(np.exp(grid - total).sum(axis) @ (values - lens[key]) ** 2)
        for fit in (gaussian, nested):
            column = fit.keys.index(key)
            assert fit.posterior.covariance[column, column] ** 0.5 == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize(
    ("fixed", "priors"),
    [
        ({}, {}),
        ({"q": 0.7, "shear_pa": 10}, {"slope": {"mean": 2, "sigma": 0.2}}),
        ({"slope": 2}, {"pa": [150, 220], "q": [0.4, 0.9], "shear": {"mean": 0.1, "sigma": 0.1}}),
    ],
)
def test_the_volume_of_the_prior_against_random_vectors(fixed, priors):
    space, count = ParameterSpace(Lens(1.0, q=0.7), fixed, priors), 30000
    boxes = {"thetaE": (0.4, 2.1), "slope": (0.45, 1.5), "dra": (-1, 1), "ddec": (-1, 1)}
    boxes |= {"pa": (0, np.pi), "shear": (0, 0.8)} if "q" in fixed else {}
    reach = 1.3 if "shear" in priors else 0.8
    low, high = np.transpose(
        [boxes.get(key, (-reach, reach) if "shear" in key else (-0.7, 0.7)) for key in space.keys]
    )
    weights = [
        (space.slack(v) >= 0).all() * np.exp(-np.sum(space.residuals(v) ** 2) / 2)
        for v in np.random.default_rng(0).uniform(low, high, (count, len(low)))
    ]
    expected = np.log(np.mean(weights) * np.prod(high - low))
    assert log_prior_volume(space) == pytest.approx(expected, abs=0.12)


def test_a_pixel_on_the_lenss_centre_does_not_fold_the_local_coordinates():
    uv, vis, sigma, _, cell = array_data()
    disc = np.hypot(*(np.indices((32, 32)) - 16)) < 14
    lens = Lens(**LENS)
    held = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
    space = ParameterSpace(lens, held, {})
    bends = []
    for offset in (0.002, cell / 2):
        centre = (lens.dra + offset, lens.ddec + offset)
        inverter = inverter_from_arrays(uv, vis, sigma, disc, cell, centre)
        objective = Objective(inverter, space, None)
        coordinates, _ = linearise(objective, space.vector(lens), inverter.invert(lens, 40.0))
        bends.append(np.abs(coordinates.bend).max())
    assert bends[0] < 3 * bends[1]
