"""`LensProblem` with a `sourcemodel`, on direct Fourier sums."""

import json

import numpy as np
import pytest
from direct_skies import (
    GAUSSIAN,
    LENS,
    POINT,
    arrays,
    brightness,
    extended_vis,
    images_of,
    point_vis,
    pulls,
)

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.inference.composite import nested as composite_nested

ROUGH = LENS | {"thetaE": 1.02, "dra": 0.06}
DIMMED = np.array([0.6, 1.0, 1.0, 1.0])  # in the order of `images_of`
TWO_GALAXIES = """
import json, sys
from casa_lensmodel import LensProblem
from direct_skies import GAUSSIAN, arrays, extended_vis

first = GAUSSIAN | {"dra": 1.0, "ddec": 0.3, "fwhm": 0.4, "pa": 60.0}
second = GAUSSIAN | {"dra": -0.7, "ddec": -0.4, "fwhm": 0.3, "flux": 0.005, "pa": 10.0}
data = arrays(extended_vis(first, second, lensed=False), 40, seed=1)
problem = LensProblem.from_arrays(*data, sourcemodel="auto", stride=2, nthreads=1)
result = problem.fit(fixed={"slope": 2})
casa = [name for name in sys.modules if name.startswith(("casacore", "casatools", "casatasks"))]
print(json.dumps(result.to_dict() | {"casa": casa}))
"""


def problem_of(data, sourcemodel, **options):
    return LensProblem.from_arrays(*data, sourcemodel=sourcemodel, nthreads=1, **options)


def all_but(*keys):
    return {key: value for key, value in LENS.items() if key not in keys}


def codes(result):
    return [warning["code"] for warning in result.warnings]


@pytest.fixture(scope="module")
def ring():
    return arrays(extended_vis(GAUSSIAN), 60, seed=1)


def test_a_solution_has_the_attributes_of_the_mesh_and_a_source(ring):
    mesh = LensProblem.from_arrays(*ring, nthreads=1).invert(LENS)
    solution = problem_of(ring, "gaussian").invert(LENS)
    assert solution.logevidence > mesh.logevidence + 10
    assert solution.strength == pytest.approx(mesh.strength, rel=0.1)
    _, vis, sigma, _, _ = ring
    of_truth = np.sum(np.abs(vis - extended_vis(GAUSSIAN)) ** 2) / sigma**2
    assert of_truth - 20 < solution.chi2 < of_truth
    assert (solution.nsource, solution.warnings, solution.images) == (6, [], [])
    assert np.array_equal(solution.vertices, mesh.vertices)
    assert np.array_equal(solution.triangles, mesh.triangles)
    truth = brightness(GAUSSIAN, *solution.vertices.T)
    assert np.abs(solution.brightness - truth).max() < 0.1 * truth.max()
    assert solution.source["model"] == "gaussian"
    assert max(map(abs, pulls(solution.source["components"][0], GAUSSIAN).values())) < 3.5


def test_auto_means_the_mesh_with_its_options(ring):
    released = LensProblem.from_arrays(*ring, stride=2, nthreads=1).invert(LENS, 300)
    solution = problem_of(ring, "auto", stride=2).invert(LENS, 300)
    assert (solution.source["model"], solution.logevidence) == ("mesh", released.logevidence)
    assert np.array_equal(solution.brightness, released.brightness)
    gradient = problem_of(ring, "auto", stride=2, regularization="gradient")
    assert gradient.invert(LENS).source["model"] == "mesh"


def test_auto_means_the_mesh_for_absorption(ring):
    uv, vis, *rest = ring
    assert problem_of((uv, -vis, *rest), "auto", stride=2).invert(LENS).source["model"] == "mesh"


@pytest.fixture(scope="module")
def quad():
    return arrays(point_vis(POINT, DIMMED), 200, seed=1)


@pytest.fixture(scope="module")
def quad_fit(quad):
    fixed = all_but("thetaE", "q", "pa", "dra", "ddec")
    return problem_of(quad, "point").fit(ROUGH | {"redshifts": [0.5, 2.0]}, fixed=fixed)


def matches(images):
    """For each reported image, the number of the true one that is nearest."""
    places, _ = images_of(POINT)
    return [np.hypot(*(places - (image["dra"], image["ddec"])).T).argmin() for image in images]


def test_a_dimmed_image_is_measured_and_does_not_bend_the_lens(quad_fit):
    assert quad_fit.converged
    for key in ("thetaE", "q", "pa", "dra", "ddec"):
        assert abs(quad_fit.lens[key] - LENS[key]) < 3 * quad_fit.errors[key], key
    assert quad_fit.errors["q"] < 0.02
    places, magnifications = images_of(POINT)
    numbers = matches(quad_fit.images)
    assert sorted(numbers) == [0, 1, 2, 3]
    for image, number in zip(quad_fit.images, numbers, strict=True):
        flux = POINT["flux"] * abs(magnifications[number]) * DIMMED[number]
        truth = {"dra": places[number, 0], "ddec": places[number, 1], "flux": flux}
        for key, value in truth.items():
            assert abs(image[key] - value) < 3.5 * image["errors"][key], key
    # The source's own flux is not known, so the anomalies have a geometric mean of 1.
    anomalies = [image["anomaly"] for image in quad_fit.images]
    assert anomalies == pytest.approx(DIMMED[numbers] / 0.6**0.25, rel=0.05)
    assert quad_fit.to_dict()["images"] == quad_fit.solution.images == quad_fit.images


def test_the_images_arrive_in_order_with_the_magnifications_and_delays_of_lenstronomy(quad_fit):
    lens_model = pytest.importorskip("lenstronomy.LensModel.lens_model")
    from astropy.cosmology import Planck18

    lens = quad_fit.lens
    # Its x is north and its y east.
    ellipticity = (1 - lens["q"]) / (1 + lens["q"]) * np.exp(2j * np.radians(lens["pa"]))
    galaxy = {"theta_E": lens["thetaE"], "gamma": 2, "e1": ellipticity.real, "e2": ellipticity.imag}
    shear = {"gamma_ext": lens["shear"], "psi_ext": np.radians(lens["shear_pa"])}
    values = [
        galaxy | {"center_x": lens["ddec"], "center_y": lens["dra"]},
        shear | {"ra_0": lens["ddec"], "dec_0": lens["dra"]},
    ]
    model = lens_model.LensModel(["EPL", "SHEAR_GAMMA_PSI"], 0.5, 2.0, cosmo=Planck18)
    north, east, magnifications, delays = (
        np.array([image[key] for image in quad_fit.images])
        for key in ("ddec", "dra", "magnification", "delay_days")
    )
    assert magnifications == pytest.approx(model.magnification(north, east, values), rel=1e-5)
    assert np.sign(magnifications).tolist() == [1, 1, -1, -1]
    source = {"x_source": quad_fit.source["ddec"], "y_source": quad_fit.source["dra"]}
    arrivals = model.arrival_time(north, east, values, **source)
    assert delays == pytest.approx(arrivals - arrivals[0], rel=1e-5)
    assert (np.diff(delays) > 0).all()


def test_with_no_fluxscatter_the_fluxes_follow_the_lens(quad):
    tied = {"profile": "point", "fluxscatter": 0}
    solution = problem_of(quad, [tied], stride=2).invert(LENS)
    assert [image["anomaly"] for image in solution.images] == pytest.approx(np.ones(4), abs=2e-3)
    assert "residual_peak" in codes(solution)

    solution = problem_of(arrays(point_vis(POINT), 200, seed=1), [tied], stride=2).invert(LENS)
    (point,) = solution.source["components"]
    assert max(map(abs, pulls(point, POINT).values())) < 3.5
    assert point["errors"]["flux"] == pytest.approx(POINT["flux"] / 200, rel=0.3)


def test_auto_notices_a_point(quad):
    source = problem_of(quad, "auto", stride=2).invert(LENS).source
    assert [component["profile"] for component in source["components"]] == ["point"]


def test_a_fit_obeys_the_constraints_on_the_source_and_needs_no_posterior(ring):
    fixed = all_but("thetaE") | {"source.0.n": 0.5}
    priors = {"source.0.radius": [0.12, 0.2]}
    problem = problem_of(ring, "sersic", stride=2)
    result = problem.fit(ROUGH, fixed=fixed, priors=priors, posterior="none")
    (sersic,) = result.source["components"]
    assert sersic["n"] == 0.5 and sersic["radius"] == pytest.approx(0.12, abs=1e-4)
    assert "source_at_limit" in codes(result)
    assert result.lens["thetaE"] == pytest.approx(LENS["thetaE"], abs=0.01)
    assert result.errors == {} and result.to_dict()["lens_logodds"] > 5


@pytest.mark.slow
def test_two_galaxies_are_not_taken_for_a_lens_and_no_casa_is_imported(python):
    run = python("-c", TWO_GALAXIES)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert not result["converged"] and result["lens_logodds"] < 3
    assert result["casa"] == [] and result["source"]["model"] == "auto"


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["importance", "nautilus"])
def test_nested_sampling_agrees_with_the_default_errors_and_total_evidence(
    ring, sampler, monkeypatch
):
    if sampler == "nautilus":
        monkeypatch.setattr(composite_nested, "importance_sample", lambda *_: None)
    problem = problem_of(ring, "gaussian", stride=2)
    fixed = all_but("thetaE", "dra", "ddec")
    default = problem.fit(ROUGH, fixed=fixed).to_dict()
    nested = problem.fit(ROUGH, fixed=fixed, posterior="nested").to_dict()
    assert nested["converged"] and nested["effective_samples"] > 500
    assert nested["errors"] == pytest.approx(default["errors"], rel=0.1)
    assert nested["total_logevidence"] == pytest.approx(default["total_logevidence"], abs=0.15)


@pytest.mark.parametrize(
    ("sourcemodel", "options", "words"),
    [
        ("sersik", {}, "did you mean 'sersic'"),
        (None, {}, "unknown sourcemodel"),
        ([], {}, "give from 1 to"),
        (["auto", "point"], {}, "stands alone"),
        ([{"profile": "gaussian", "n": 2}], {}, "belongs to 'sersic'"),
        ([{"profile": "sersic", "q": 1.4}], {}, "use 1/q"),
        ("sersic", {"adaptive": True}, "adaptive=True needs the mesh"),
    ],
)
def test_a_bad_sourcemodel_is_refused(ring, sourcemodel, options, words):
    with pytest.raises(InputError, match=words):
        problem_of(ring, sourcemodel, **options)


def test_a_strength_is_refused_for_components(ring):
    with pytest.raises(InputError, match="a numeric strength needs the mesh"):
        problem_of(ring, "sersic").invert(LENS, 300)


@pytest.mark.parametrize(
    ("sourcemodel", "fixed", "priors", "words"),
    [
        ("mesh", {"source.0.n": 1}, {}, "names no component"),
        ("auto", {}, {"source.0.n": [1, 2]}, "names no component"),
        ("sersic", {"source.1.n": 1}, {}, "did you mean 'source.0.n'"),
        ("sersic", {"source.0.n": 20}, {}, "from 0.2 to 8"),
        ("sersic", {"source.0.n": 1}, {"source.0.n": [1, 2]}, "is not fitted"),
        ("sersic", {"source.0.q": 1}, {"source.0.pa": [0, 20]}, "is not fitted"),
        ("sersic", {}, {"source.0.n": [2, 1]}, "low below high"),
        ("sersic", {}, {"source.0.n": [9, 12]}, "inside the key's range"),
        ("sersic", {}, {"source.0.q": [1, 2]}, "inside the key's range"),
        ("sersic", {}, {"source.0.n": {"mean": 1, "sigma": 0}}, "s above 0"),
        ("point", {"source.0.fluxscatter": 0}, {}, "'fluxscatter': 0"),
    ],
)
def test_bad_constraints_on_the_source_are_refused(ring, sourcemodel, fixed, priors, words):
    with pytest.raises(InputError, match=words):
        problem_of(ring, sourcemodel).fit(fixed=fixed, priors=priors)
