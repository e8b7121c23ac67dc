"""Lenses to and from other programs, judged by those programs."""

import json
from pathlib import Path

import numpy as np
import pytest
import regions
from astropy.coordinates import SkyCoord

from casa_lensmodel import InputError, export_lens, raytrace
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.io.file import read_lens

LENS = {
    "thetaE": 1.1,
    "slope": 2.15,
    "q": 0.6,
    "pa": 115.0,
    "dra": 0.3,
    "ddec": -0.2,
    "rcore": 0.0,
    "shear": 0.07,
    "shear_pa": 20.0,
    "origin": "ICRS 23:59:59.99123456 -00.16.31.4123456",
}
CENTRE = SkyCoord("23h59m59.99123456s", "-00d16m31.4123456s")
EAST, NORTH = np.random.default_rng(0).normal(size=(2, 40))


def shoot(model, x, y):
    from lenstronomy.LensModel.lens_model import LensModel

    return np.array(LensModel(model["lens_model_list"]).ray_shooting(x, y, model["kwargs_lens"]))


def test_lenstronomy_gives_the_same_deflections():
    model = export_lens(LENS, "lenstronomy", "model.json")
    np.testing.assert_allclose(shoot(model, EAST, NORTH), raytrace(LENS, EAST, NORTH), atol=1e-6)
    lens, notices = read_lens("model.json")
    assert not notices and {key: vars(lens)[key] for key in LENS} == pytest.approx(LENS)


@pytest.mark.parametrize("axis", ["east", "west", None])
@pytest.mark.parametrize(
    ("names", "keywords"),
    [
        (["SIS"], [{"theta_E": 0.9}]),
        (
            ["SHEAR_GAMMA_PSI", "SIE"],
            [
                {"gamma_ext": 0.05, "psi_ext": 0.4},
                {"theta_E": 0.9, "e1": 0.1, "e2": -0.2, "center_x": 0.2, "center_y": 0.1},
            ],
        ),
    ],
)
def test_a_model_of_lenstronomy_is_read(names, keywords, axis):
    model = {"lens_model_list": names, "kwargs_lens": keywords} | ({"x_axis": axis} if axis else {})
    (lens, notices), sign = read_lens(model), -1 if axis == "west" else 1
    shifts = shoot(model, sign * EAST, NORTH) * [[sign], [1]] - raytrace(lens, EAST, NORTH)
    assert np.ptp(shifts, axis=1).max() < 1e-5
    codes = ["shear_centre"] * (len(names) > 1) + ["axis_assumed"] * (axis is None)
    assert [each.code for each in notices] == codes
    assert len(names) == 1 or f"{np.hypot(*shifts[:, 0]):.2g} arcsec" in notices[0].message


def test_coolest_reads_it_back_and_we_read_what_it_writes(tmp_path):
    from coolest.api.profiles import mass
    from coolest.template.json import JSONSerializer

    export_lens({"lens": LENS, "errors": {"q": 0.02}, "redshifts": [0.4, 2]}, "coolest", "a.json")
    template = JSONSerializer(str(tmp_path / "a"), check_external_files=False).load(verbose=False)
    rays = np.array([-EAST, NORTH])
    for entity in template.lensing_entities:
        profile = entity.mass_model[0]
        values = {name: each.point_estimate.value for name, each in profile.parameters.items()}
        rays -= getattr(mass, profile.type)().deflection(-EAST, NORTH, **values)
        assert entity.redshift == 0.4 and all(-90 < value <= 90 for value in values.values())
    assert np.ptp(rays * [[-1], [1]] - raytrace(LENS, EAST, NORTH), axis=1).max() < 1e-6
    statistics = template.lensing_entities[0].mass_model[0].parameters["q"].posterior_stats
    assert statistics.percentile_84th == pytest.approx(0.62)
    origin = template.coordinates_origin
    assert SkyCoord(origin.ra, origin.dec).separation(CENTRE).arcsec < 1e-6

    JSONSerializer(str(tmp_path / "b"), template).dump_simple()
    lens = read_lens("b.json")[0].to_dict()
    assert {key: lens[key] for key in LENS if key != "origin"} == pytest.approx(
        {k: v for k, v in LENS.items() if k != "origin"}
    )
    assert lens["origin"].startswith("ICRS 23h59m59.99123456s -00d16m31.41234")


@pytest.mark.parametrize("form", ["crtf", "ds9"])
def test_region_files_put_the_curves_on_the_sky(form):
    export_lens(LENS, form, "curves")
    curves, caustics = curves_and_caustics(read_lens(LENS)[0])
    shapes = regions.Regions.read("curves", format=form)
    assert len(shapes) == 2
    for shape, line in zip(shapes, curves + caustics, strict=True):
        offsets = np.transpose(
            [each.arcsec for each in CENTRE.spherical_offsets_to(shape.vertices)]
        )
        assert np.linalg.norm(offsets[:, None] - line, axis=2).min(axis=1).max() < 1e-5
        assert np.ptp(offsets, axis=0) == pytest.approx(np.ptp(line, axis=0), rel=0.01)


def test_what_cannot_be_carried_is_said():
    with pytest.warns(UserWarning, match="no core"):
        template = export_lens({"thetaE": 1.0}, "coolest", "a.json")
    assert read_lens("a.json")[0].origin == ""
    template["lensing_entities"][0]["mass_model"][0]["type"] = "NFW"
    Path("b.json").write_text(json.dumps(template))
    for call, message in (
        (lambda: read_lens("b.json"), "NFW"),
        (lambda: read_lens({"lensing_entities": [{}]}), "lacks a part"),
        (lambda: read_lens({"kwargs_lens": [{}]}), "give lens_model_list"),
        (lambda: read_lens({"kwargs_lens": [{}, {}], "lens_model_list": ["SIS", "NIE"]}), "NIE"),
        (lambda: read_lens({"kwargs_lens": [{}], "lens_model_list": ["SIS"]}), "theta_E"),
        (lambda: export_lens({"thetaE": 1.0}, "crtf"), "origin"),
        (lambda: export_lens(LENS, "coolest", "a.json"), "overwrite=True"),
        (lambda: export_lens(LENS, "colest"), "did you mean 'coolest'"),
    ):
        with pytest.raises(InputError, match=message):
            call()


GALAXIES = {
    "lens_model_list": ["SIE", "SIS"],
    "kwargs_lens": [
        {"theta_E": 1.1, "e1": 0.2, "e2": -0.1},
        {"theta_E": 0.3, "center_x": 1.0, "center_y": 1.0},
    ],
    "x_axis": "east",
}


def test_planes_at_one_redshift_are_read_exactly():
    from astropy.cosmology import FlatLambdaCDM
    from lenstronomy.LensModel.lens_model import LensModel

    settings = {"multi_plane": True, "lens_redshift_list": [0.4, 0.4], "z_source": 3.0}
    settings["cosmo"] = FlatLambdaCDM(70, 0.3)
    theirs = LensModel(["SIE", "SIS"], **settings).ray_shooting(
        EAST, NORTH, GALAXIES["kwargs_lens"]
    )
    lens, notices = read_lens(GALAXIES | {"kwargs_model": settings, "kwargs_source": [{}]})
    np.testing.assert_allclose(raytrace(lens, EAST, NORTH), theirs, atol=1e-5)
    assert not notices
    assert lens.scales.to_dict() == {"redshifts": [0.4, 3], "cosmology": {"H0": 70, "Om0": 0.3}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"multi_plane": True, "lens_redshift_list": [0.3, 1.5]}, "several planes need redshifts"),
        ({"kwargs_model": {"lens_redshift_list": np.array([0.3, 1.5])}}, "one plane"),
        ({"multi_plane": True}, "lens_redshift_list"),
        ({"z_lens": 0.3, "z_source": 2, "z_source_convention": 3}, "rescales"),
        ({"source_deflection_scaling_list": [0.8]}, "scales its deflections"),
        ({"decouple_multi_plane": True}, "cannot convert"),
        ({"z_lens": 0.3, "redshifts": [0.4, 2]}, "remove one"),
        ({"kwargs_lens": [{"theta_E": 1, "e1": 0, "e2": 0, "gamma": 2.2}, {}]}, "SIE has no"),
        ({"kwargs_lens": [{}, {"theta_E": 1, "centre_x": 1}]}, "no parameter 'centre_x'"),
    ],
)
def test_what_would_change_the_deflections_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        read_lens(GALAXIES | settings)


def test_an_unknown_setting_is_named():
    (notice,) = read_lens(GALAXIES | {"index_lens_model_list": [[0]], "use_jax": True})[1]
    assert notice.code == "import_ignored" and "ignores index_lens_model_list of" in notice.message


@pytest.mark.parametrize("order", [1, 3])
def test_a_multipoles_radius_only_shifts_the_source(order):
    multipole = {"m": order, "a_m": 0.05, "phi_m": 0.4, "r_E": 2.5}
    model = {"lens_model_list": ["SIS", "MULTIPOLE"], "kwargs_lens": [{"theta_E": 1}, multipole]}
    lens, notices = read_lens(model | {"x_axis": "East"})
    shifts = shoot(model, EAST, NORTH) - raytrace(lens, EAST, NORTH)
    assert np.ptp(shifts, axis=1).max() < 1e-9
    if order == 1:
        assert f"by {np.hypot(*shifts[:, 0]):.2g} arcsec" in notices[0].message
    else:
        assert not notices and np.abs(shifts).max() < 1e-9


def test_coolests_planes_and_cosmology():
    lens = LENS | {"galaxies": [{"thetaE": 0.2, "dra": 2, "rcore": 0}], "redshifts": [0.4, 2]}
    template = export_lens(lens | {"cosmology": {"H0": 65, "Om0": 0.25}}, "coolest")
    entities = template["lensing_entities"]
    entities.append({"type": "Galaxy", "redshift": 2.0, "mass_model": []})
    scales = read_lens(template)[0].scales
    assert scales.to_dict() == {"redshifts": [0.4, 2], "cosmology": {"H0": 65, "Om0": 0.25}}
    entities[2]["redshift"] = 0.9
    assert read_lens(template)[0].galaxies[0].redshift == 0.9
    del entities[-1]
    with pytest.raises(InputError, match="one source behind them all"):
        read_lens(template)
    entities[0]["mass_model"][0]["parameters"]["r_core"] = {"point_estimate": {"value": 0.1}}
    with pytest.raises(InputError, match="PEMD has no parameter 'r_core'"):
        read_lens(template)
