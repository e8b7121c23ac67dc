"""Several planes, the sheet and the flexion, against lenstronomy."""

import numpy as np
import pytest
from astropy.cosmology import Planck18
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

from casa_lensmodel import InputError, export_lens, raytrace
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.critical import critical_curves
from casa_lensmodel.models.mass.delays import delays_days
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.ray_shifts import RayShifts
from casa_lensmodel.models.mass.tracer import Tracer

pytestmark = pytest.mark.filterwarnings("ignore:Cosmology is provided")

MAIN = {"thetaE": 1.0, "slope": 2.1, "q": 0.7, "pa": 25.0, "dra": 0.2, "ddec": -0.1, "rcore": 0.0}
MAIN |= {"shear": 0.05, "shear_pa": 70.0, "redshifts": [0.5, 3.0]}
BEHIND = {"thetaE": 0.3, "q": 0.8, "pa": 100, "dra": 0.9, "ddec": 0.6, "rcore": 0, "redshift": 1.2}
IN_FRONT = {"profile": "nfw", "mass": 3e10, "concentration": 12, "dra": -0.7, "ddec": 0.4}
IN_FRONT["redshift"] = 0.2
EXTERNAL = {"kappa_ext": 0.1, "flexion_f": 0.04, "flexion_f_pa": 200}
EXTERNAL |= {"flexion_g": 0.03, "flexion_g_pa": 35}
TWO = MAIN | {"galaxies": [BEHIND]}
THREE = TWO | {"subhalos": [IN_FRONT]} | EXTERNAL
EAST, NORTH = np.random.default_rng(0).normal(size=(2, 200))


def theirs(model):
    planes = {key: model[key] for key in ("lens_redshift_list", "z_source")}
    return LensModel(model["lens_model_list"], multi_plane=True, cosmo=Planck18, **planes)


@pytest.mark.parametrize("lens", [TWO, THREE], ids=["two", "three"])
def test_rays_equal_those_of_lenstronomy_and_survive_an_import(lens):
    model = export_lens(lens, "lenstronomy")
    expected = theirs(model).ray_shooting(EAST, NORTH, model["kwargs_lens"])
    np.testing.assert_allclose(raytrace(lens, EAST, NORTH), expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose(raytrace(model, EAST, NORTH), expected, atol=1e-6, rtol=0)


def test_a_halo_has_the_mass_that_lenstronomy_gives_it_in_its_own_plane():
    from lenstronomy.Cosmo.lens_cosmo import LensCosmo

    keywords = export_lens(THREE, "lenstronomy")["kwargs_lens"][-1]
    expected = LensCosmo(0.2, 3.0, cosmo=Planck18).nfw_physical2angle(3e10, 12)
    assert (keywords["Rs"], keywords["alpha_Rs"]) == pytest.approx(expected, rel=1e-3)


def test_images_magnifications_and_delays_equal_those_of_lenstronomy():
    model = export_lens(THREE, "lenstronomy")
    other, keywords = theirs(model), model["kwargs_lens"]
    lens, source = read_lens(THREE)[0], np.array([0.42, 0.05])
    positions, magnifications = find_images(lens, source)
    east, north = LensEquationSolver(other).image_position_from_source(
        *source, keywords, search_window=6, min_distance=0.03, magnification_limit=0.05
    )
    assert len(east) >= 4
    # Their grid misses the faint images beside the small galaxy, which their rays confirm.
    misses = np.linalg.norm(positions[:, None] - np.column_stack([east, north]), axis=2)
    assert misses.min(axis=0).max() < 1e-5
    rays = np.transpose(other.ray_shooting(*positions.T, keywords))
    assert np.abs(rays - source).max() < 1e-6
    assert magnifications == pytest.approx(other.magnification(*positions.T, keywords), rel=1e-3)
    arrivals = other.arrival_time(*positions.T, keywords)
    ours = delays_days(lens, positions, source, lens.scales)
    assert ours == pytest.approx(arrivals - arrivals[0], rel=1e-4, abs=1e-4)


def test_the_critical_curve_of_a_galaxy_behind_lies_where_that_is_seen():
    lens = MAIN | {"galaxies": [BEHIND | {"thetaE": 0.05, "dra": 1.9, "ddec": 1.6}]}
    model = export_lens(lens, "lenstronomy")
    curves = critical_curves(read_lens(lens)[0])
    (small,) = [curve for curve in curves if curve[:, 0].min() > 2]
    inverse = 1 / theirs(model).magnification(*small.T, model["kwargs_lens"])
    assert np.abs(inverse).max() < 0.02


@pytest.mark.parametrize("x_axis", ["east", "west"])
def test_external_terms_about_another_centre_give_the_same_images(x_axis):
    model = export_lens(THREE, "lenstronomy") | {"x_axis": x_axis}
    model["kwargs_lens"][1] |= {"ra_0": 0.0, "dec_0": 0.0}
    model["kwargs_lens"][2] |= {"ra_0": -0.5, "dec_0": 0.3}
    sign = 1 if x_axis == "east" else -1
    x, y = theirs(model).ray_shooting(sign * EAST, NORTH, model["kwargs_lens"])
    with pytest.warns(UserWarning, match="shifted"):
        shifts = np.array([sign * x, y]) - raytrace(model, EAST, NORTH)
    assert np.ptp(shifts, axis=1).max() < 1e-6


def test_coolest_holds_the_planes_and_the_sheet():
    lens = TWO | {"kappa_ext": 0.1}
    template = export_lens(lens, "coolest")
    template["cosmology"] = None  # Its own has no neutrinos.
    np.testing.assert_allclose(raytrace(template, EAST, NORTH), raytrace(lens, EAST, NORTH))
    # The standard's shear and sheet lie about the origin, as do these of lenstronomy.
    model = export_lens(lens, "lenstronomy")
    for keywords in model["kwargs_lens"][1:3]:
        keywords |= {"ra_0": 0.0, "dec_0": 0.0}
    behind = template["lensing_entities"][3]["mass_model"][0]["parameters"]
    x, y = (behind[key]["point_estimate"]["value"] for key in ("center_x", "center_y"))
    model["kwargs_lens"][3] |= {"center_x": -x, "center_y": y}
    rays = theirs(model).ray_shooting(EAST, NORTH, model["kwargs_lens"])
    assert np.ptp(np.subtract(rays, raytrace(lens, EAST, NORTH)), axis=1).max() < 1e-6


def test_the_first_flexion_is_the_gradient_of_the_convergence():
    plain = {"thetaE": 1.0}
    lens = plain | {"flexion_f": 0.04, "flexion_f_pa": 90}

    def deflection(east, north):
        return np.subtract(raytrace(plain, east, north), raytrace(lens, east, north))

    step = 1e-3
    along_east = deflection(2 + step, 1)[0] - deflection(2 - step, 1)[0]
    along_north = deflection(2, 1 + step)[1] - deflection(2, 1 - step)[1]
    assert (along_east + along_north) / (4 * step) == pytest.approx(0.04 * 2)


def test_a_lens_keeps_its_planes_as_a_dict():
    lens = read_lens(THREE)[0]
    assert read_lens(lens.to_dict())[0].flat() == pytest.approx(lens.flat())
    assert lens.flat()["galaxies.0.redshift"] == 1.2 and "redshift" not in lens.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"redshifts": []}, "several planes, which need redshifts"),
        ({"redshifts": [0.5, 1.0]}, "the source is at 1"),
        ({"redshift": 0.5}, "only a further galaxy or a subhalo"),
        ({"galaxies": [BEHIND | {"kappa_ext": 0.1}]}, "kappa_ext"),
    ],
)
def test_planes_that_cannot_be_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_lens(TWO | change)


def test_a_free_redshift_starts_in_the_main_plane_and_stays_before_the_source():
    lens = read_lens(MAIN | {"galaxies": [{"thetaE": 0.3, "dra": 1.5}]})[0]
    key = "galaxies.0.redshift"
    space = ParameterSpace(lens, {}, {}, free=[key])
    (prior,) = [prior for prior in space.priors if prior.key == key]
    assert space.start.get(key) == 0.5 and prior.high < 3
    with pytest.raises(InputError, match="reaches the source"):
        ParameterSpace(lens, {}, {key: [0.1, 3.5]})
    with pytest.raises(InputError, match="in front of it"):
        ParameterSpace(lens, {key: 4.0}, {})


def in_main_plane(member):
    return {key: value for key, value in member.items() if key != "redshift"}


ONE = THREE | {"m3": 0.02, "galaxies": [in_main_plane(BEHIND)]}
ONE["subhalos"] = [in_main_plane(IN_FRONT)]


@pytest.mark.parametrize("model", [ONE, THREE], ids=["one plane", "three"])
def test_the_shifts_of_rays_are_the_differences_of_whole_traces(model):
    lens = read_lens(model)[0]
    points = np.column_stack([EAST, NORTH])
    shifts = RayShifts(lens, points)
    for key in lens.keys:
        if not key.endswith(("redshift", "kappa0")):
            other = lens.changed({key: 0.99 * lens.get(key) + 0.003})
            expected = Tracer(other).trace(points) - Tracer(lens).trace(points)
            np.testing.assert_allclose(shifts.to(other), expected, atol=1e-12, err_msg=key)
