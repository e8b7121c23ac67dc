"""The fit, on arrays."""

import numpy as np
import pytest
from mocks import LENS, array_data

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.lens.model import Lens
from casa_lensmodel.resources import blas_threads
from casa_lensmodel.search.fit import Plan, fit_lens
from casa_lensmodel.search.objective import Objective
from casa_lensmodel.search.space import ParameterSpace

START = Lens(thetaE=0.93, q=0.82, pa=20, dra=0.36, ddec=-0.14)


def fitted(fixed, priors, seed=0):
    inverter = LensProblem.from_arrays(*array_data(seed=seed))._inverter
    with blas_threads():
        fit = fit_lens(Objective(inverter, ParameterSpace(START, fixed, priors), None), Plan(START))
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


def test_a_flat_prior_holds_and_says_so():
    fit, lens = fitted({"slope": 2, "shear": 0.04, "shear_pa": 100}, {"q": [0.75, 0.9]})
    assert lens["q"] == pytest.approx(0.75, abs=1e-3)
    assert "at_prior_limit" in [notice.code for notice in fit.notices]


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
