"""The gradient of the evidence, against differences of the evidence itself."""

import numpy as np
import pytest
from direct_skies import GAUSSIAN, LENS, POINT, arrays, extended_vis, point_vis

from casa_lensmodel import InputError, LensProblem

KEYS = ["thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa"]
OFF_PEAK = LENS | {"thetaE": 1.01, "slope": 2.07, "q": 0.72}


@pytest.fixture(scope="module")
def data():
    return arrays(extended_vis(GAUSSIAN), 60, seed=1)


def difference(problem, strength, lens_at, step):
    ahead, behind = (problem.invert(lens_at(x), strength).logevidence for x in (step, -step))
    return (ahead - behind) / (2 * step)


def differences(problem, strength, keys):
    return [
        difference(
            problem,
            strength,
            lambda x, key=key: OFF_PEAK | {key: OFF_PEAK[key] + x},
            2e-4 if key.endswith("pa") else 2e-6,
        )
        for key in keys
    ]


def in_degrees_or_units(values):
    """An angle's derivative is for each radian, so that all are of one size."""
    return np.array(list(values)) * [np.degrees(1) if key.endswith("pa") else 1 for key in KEYS]


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("regularization", ["curvature", "gradient", "magnitude"])
def test_it_is_the_derivative_of_the_exact_evidence(data, regularization, stride):
    options = {"regularization": regularization, "stride": stride, "nthreads": 1}
    problem = LensProblem.from_arrays(*data, logdet="exact", solver="dense", **options)
    solution = problem.invert(OFF_PEAK)
    gradient = solution.gradient()
    assert list(gradient) == KEYS
    expected = in_degrees_or_units(differences(problem, solution.strength, KEYS))
    found = in_degrees_or_units(gradient.values())
    assert found == pytest.approx(expected, abs=0.005 * np.abs(expected).max())


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("solver", ["scipy", "superlu"])
def test_the_probes_give_the_exact_gradient_and_the_papers_log_det_does_not(data, stride, solver):
    def gradient(logdet):
        problem = LensProblem.from_arrays(*data, logdet=logdet, stride=stride, solver=solver)
        return in_degrees_or_units(problem.invert(OFF_PEAK, strength).gradient(KEYS).values())

    strength = LensProblem.from_arrays(*data, stride=stride).invert(OFF_PEAK).strength
    exact = gradient("exact")
    of_probes, of_paper = (
        np.abs(gradient(x) - exact).max() for x in ("corrected", "preconditioner")
    )
    assert of_probes < 0.01 * np.abs(exact).max() and of_probes < of_paper / 5


def test_further_members_and_kappa0_have_derivatives_too(data):
    halo = {"profile": "nfw", "mass": 3e9, "concentration": 15, "dra": 0.9, "ddec": 0.5}
    lens = OFF_PEAK | {"subhalos": [halo], "redshifts": [0.35, 3.2], "m4": 0.01}
    problem = LensProblem.from_arrays(*data, logdet="exact", solver="dense")
    solution = problem.invert(lens)
    gradient = solution.gradient(["subhalos.0.mass", "m4", "kappa0", "thetaE"])

    def with_mass(change):
        return lens | {"subhalos": [halo | {"mass": 3e9 + change}]}

    of_mass = difference(problem, solution.strength, with_mass, 1e6)
    of_m4 = difference(problem, solution.strength, lambda x: lens | {"m4": 0.01 + x}, 2e-6)
    assert gradient["subhalos.0.mass"] == pytest.approx(of_mass, rel=0.02)
    assert gradient["m4"] == pytest.approx(of_m4, rel=0.02)
    kappa0 = solution.system.plane.lens.kappa0  # It goes as thetaE^(slope - 1).
    assert gradient["kappa0"] * kappa0 * 1.07 == pytest.approx(gradient["thetaE"] * 1.01, rel=1e-4)
    by_kappa0 = {key: value for key, value in lens.items() if key != "thetaE"} | {"kappa0": kappa0}
    of_slope = difference(
        problem, solution.strength, lambda x: by_kappa0 | {"slope": 2.07 + x}, 2e-6
    )
    assert solution.gradient(["kappa0", "slope"])["slope"] == pytest.approx(of_slope, rel=0.02)
    with pytest.raises(InputError, match="thetaE"):
        solution.gradient(["theta_E"])


@pytest.mark.parametrize("sourcemodel", ["gaussian", "auto"])
def test_a_composite_source_has_the_gradient_of_its_fitted_evidence(data, sourcemodel):
    problem = LensProblem.from_arrays(*data, sourcemodel=sourcemodel, nthreads=1)
    lens = LENS | {"thetaE": 1.008, "q": 0.71}
    solution = problem.invert(lens)
    assert solution.source["model"] == sourcemodel
    for key, found in solution.gradient(["thetaE", "q"]).items():
        expected = difference(problem, "auto", lambda x, key=key: lens | {key: lens[key] + x}, 2e-3)
        assert found == pytest.approx(expected, rel=0.05)


def test_a_source_on_the_limit_of_its_size_stays_there():
    problem = LensProblem.from_arrays(*arrays(point_vis(POINT), 60, seed=1), sourcemodel="gaussian")
    solution = problem.invert(LENS)
    assert solution._measured._curvature.evaluation.slack.min() < 0
    for key, step in (("thetaE", 5e-4), ("slope", 5e-3)):
        expected = difference(problem, "auto", lambda x, key=key: LENS | {key: LENS[key] + x}, step)
        assert solution.gradient(key)[key] == pytest.approx(expected, rel=0.1, abs=0.05 / step)
