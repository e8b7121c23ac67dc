"""A new mass profile takes one file and one line. A cored isothermal sphere stands for the file."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from mocks import LENS, array_data, fourier_sum, lensed_sky, sky_behind

from casa_lensmodel import InputError, LensProblem, export_lens, raytrace
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.critical import critical_curves
from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.parameter import POSITION, Parameter, within_factor
from casa_lensmodel.models.mass.registry import SUBHALO_PROFILES
from casa_lensmodel.models.mass.tracer import Tracer
from casa_lensmodel.products.lens_file import write_lens_file


class CoredIsothermal:
    """kappa = b / (2 sqrt(r^2 + core^2))."""

    def __init__(self):
        self.parameters = {
            "b": Parameter("arcsec", 0.0, default_prior=within_factor(5.0)),
            "core": Parameter("arcsec", 1e-6, 10.0, within_factor(10.0), logarithmic=True),
            **POSITION,
        }

    def deflection(self, values, east, north, scales):
        core = values.get("core")
        mean_convergence = values.get("b") / (np.sqrt(east**2 + north**2 + core**2) + core)
        return east * mean_convergence, north * mean_convergence


class Rotation:
    """A pure curl. No single plane of mass has one, but two planes do."""

    def __init__(self):
        self.parameters = {"omega": Parameter(default_prior=within_factor(2.0)), **POSITION}

    def deflection(self, values, east, north, scales):
        return -values.get("omega") * north, values.get("omega") * east


HALO = {"profile": "cored", "b": 0.15, "core": 0.1, "dra": 1.3, "ddec": 0.3}
CLUMPY = LENS | {"subhalos": [HALO]}
CURL = {"profile": "rotation", "omega": 0.3, "dra": 0.0, "ddec": 0.0}
TWISTED = {"thetaE": 1.2, "rcore": 0.0, "subhalos": [CURL]}
POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 2))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SUBHALO_PROFILES, "cored", CoredIsothermal())
    monkeypatch.setitem(SUBHALO_PROFILES, "rotation", Rotation())


def test_its_deflection_is_the_closed_form():
    added = np.subtract(raytrace(LENS, *POINTS.T), raytrace(CLUMPY, *POINTS.T))
    offsets = (POINTS - (HALO["dra"], HALO["ddec"])).T
    radii = np.hypot(*offsets)
    size = HALO["b"] * (np.hypot(radii, HALO["core"]) - HALO["core"]) / radii
    np.testing.assert_allclose(added, size * offsets / radii, atol=1e-12)


def test_it_is_fitted_fixed_saved_and_read_back(tmp_path):
    uv, vis, sigma, mask, cell = array_data()
    vis += fourier_sum(uv, *sky_behind(CLUMPY)) - fourier_sum(uv, *lensed_sky())
    start = LENS | {"subhalos": [HALO | {"b": 0.1, "core": 0.3}]}
    fixed = LENS | {"slope": 2.0, "subhalos.0.core": HALO["core"]}
    # Worker processes would know only the profiles that registry.py itself lists.
    problem = LensProblem.from_arrays(uv, vis, sigma, mask, cell, nthreads=1)
    result = problem.fit(start, fixed=fixed, free=["subhalos.0.b"])
    (halo,) = result.lens["subhalos"]
    assert halo == HALO | {"b": pytest.approx(HALO["b"], abs=0.01)}
    assert 0 < result.errors["subhalos.0.b"] < 0.01
    assert result.errors["subhalos.0.core"] == 0

    path = tmp_path / "fit.lens.json"
    write_lens_file(path, "lensfit", result.to_dict(), {})
    lens, _ = read_lens(path)
    assert lens.to_dict() == result.lens
    assert "subhalos.0.core 0.1" in lens.summary()


def test_it_has_default_priors_and_takes_the_users():
    lens, _ = read_lens(CLUMPY)
    space = ParameterSpace(lens, {}, {"subhalos.0.b": [0.1, 0.2]}, free=["subhalos.0.core"])
    ends = {prior.key: (prior.low, prior.high) for prior in space.priors}
    assert ends["subhalos.0.b"] == (0.1, 0.2)
    assert ends["subhalos.0.core"] == pytest.approx((0.01, 1.0))
    assert space.lens(space.vector(lens)).flat() == pytest.approx(lens.flat())


def test_its_values_are_checked():
    with pytest.raises(InputError, match=r"'subhalos\.0\.core' is 20, out of range"):
        read_lens(LENS | {"subhalos": [HALO | {"core": 20}]})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"size": Parameter(default_prior=within_factor(2.0))}, "has no centre"),
        ({"size": Parameter(), **POSITION}, "needs a default_prior"),
        ({"rt": Parameter(default_prior=within_factor(2.0)), **POSITION}, "another name"),
    ],
)
def test_a_faulty_profile_is_refused(parameters, message):
    SUBHALO_PROFILES["cored"].parameters = parameters
    with pytest.raises(TypeError, match=message):
        read_lens(CLUMPY)


def test_it_survives_a_checkpoint():
    lens, _ = read_lens(CLUMPY)
    restored = Lens.from_state(json.loads(json.dumps(asdict(lens))))
    assert restored == lens and hash(restored) == hash(lens)


def test_the_state_of_a_released_checkpoint_is_read():
    halo = {"profile": "pjaffe", "mass": 1e9, "dra": 1, "ddec": 0, "rt": 0.2, "concentration": 0}
    lens = Lens.from_state(asdict(Lens(1.0)) | {"subhalos": [halo]})
    assert lens.subhalos == (Subhalo("pjaffe", 1e9, 1, 0, 0.2),)


def test_the_export_to_lenstronomy_refuses_it():
    with pytest.raises(InputError, match="cannot hold a subhalo of the profile 'cored'"):
        export_lens(CLUMPY, "lenstronomy")


def test_the_jacobian_is_the_analytic_one_and_need_not_be_symmetric():
    radii = np.hypot(*POINTS.T)
    tangents = POINTS[:, ::-1] * (-1, 1) / radii[:, None]
    sphere = (1.2 / radii)[:, None, None] * tangents[:, :, None] * tangents[:, None, :]
    expected = np.eye(2) - sphere - np.array([[0, -0.3], [0.3, 0]])
    np.testing.assert_allclose(Tracer(read_lens(TWISTED)[0]).jacobian(POINTS), expected, atol=1e-7)


@pytest.mark.parametrize("omega", [0.3, 1.5])
def test_critical_curves_allow_for_a_curl(omega):
    """The determinant is 1 - thetaE / r + omega^2.

    With the larger curl the trace is 0 on another circle, where the eigenvalues are complex.
    """
    lens, _ = read_lens(TWISTED | {"subhalos": [CURL | {"omega": omega}]})
    (curve,) = critical_curves(lens)
    np.testing.assert_allclose(np.hypot(*curve.T), 1.2 / (1 + omega**2), rtol=2e-3)


def test_the_export_to_coolest_says_that_it_is_left_out():
    with pytest.warns(UserWarning, match=r"cannot hold subhalos\.0, so the .* lacks them\.$"):
        export_lens(CLUMPY | {"rcore": 0.0}, "coolest")
