"""Multipoles, further galaxies and subhaloes: against lenstronomy, in files, and in a fit."""

import json
from dataclasses import replace
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.cosmology import Planck18
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel

from casa_lensmodel import InputError, LensProblem, export_lens, raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.ms.directions import moved
from casa_lensmodel.inference.fit import SearchPlan, fit_lens
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters import space as space_module
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.models.mass.critical import critical_curves
from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast

Z = [0.35, 3.2]
MAIN = mocks.LENS | {"rcore": 0}
PLACE = {"dra": 0.9, "ddec": 0.5}
GALAXY = {"thetaE": 0.2, "q": 0.8, "pa": 70, "dra": -1.5, "ddec": 1, "rcore": 0, "m3": 0.01}
HALOS = [
    {"profile": "pjaffe", "mass": 1e9, "rt": 0.1} | PLACE,
    {"profile": "nfw", "mass": 1e10, "concentration": 12, "dra": -0.4, "ddec": 0.3},
    {"profile": "point", "mass": 1e8, "dra": 0.2, "ddec": -1.3},
]
RICH = MAIN | {"m1": 0.02, "m1_pa": 300, "m3": -0.01, "m3_pa": 100, "m4": 0.015, "m4_pa": 20}
RICH |= {"galaxies": [GALAXY], "subhalos": HALOS, "redshifts": Z}
EAST, NORTH = np.random.default_rng(0).uniform(-2, 2, (2, 300))


def added(more):
    return np.subtract(raytrace(MAIN, EAST, NORTH), raytrace(MAIN | more, EAST, NORTH, Z))


def theirs(name, centre, **keywords):
    """With x north and y east, lenstronomy's angles are position angles."""
    keywords |= {"center_x": centre["ddec"], "center_y": centre["dra"]}
    return np.array(LensModel([name]).alpha(NORTH, EAST, [keywords]))[::-1]


@pytest.mark.parametrize("m", [1, 3, 4])
def test_multipoles(m):
    expected = theirs("MULTIPOLE", MAIN, m=m, a_m=0.02, phi_m=np.radians(50))
    np.testing.assert_allclose(added({f"m{m}": 0.02, f"m{m}_pa": 50}), expected, atol=1e-12)


def test_subhaloes_in_physical_units():
    cosmos = LensCosmo(*Z, cosmo=Planck18)
    rs, alpha = cosmos.nfw_physical2angle(1e10, 12)
    sigma0 = 1e9 / (2 * np.pi * 1e-7 * 0.1 * cosmos.sigma_crit_angle)
    for halo, expected in zip(
        HALOS,
        (
            theirs("PJAFFE", HALOS[0], sigma0=sigma0, Ra=1e-7, Rs=0.1),
            theirs("NFW", HALOS[1], Rs=rs, alpha_Rs=alpha),
            theirs("POINT_MASS", HALOS[2], theta_E=np.sqrt(1e8 / np.pi / cosmos.sigma_crit_angle)),
        ),
        strict=True,
    ):
        np.testing.assert_allclose(added({"subhalos": [halo]}), expected, rtol=1e-3)
        centre = raytrace(MAIN | {"subhalos": [halo]}, halo["dra"], halo["ddec"], Z)
        np.testing.assert_allclose(centre, raytrace(MAIN, halo["dra"], halo["ddec"]))


def test_exports_carry_them_or_say_so():
    rays, model = raytrace(RICH, EAST, NORTH), export_lens(RICH, "lenstronomy", "model.json")
    shot = LensModel(model["lens_model_list"]).ray_shooting(EAST, NORTH, model["kwargs_lens"])
    np.testing.assert_allclose(shot, rays, atol=1e-6)
    np.testing.assert_allclose(raytrace("model.json", EAST, NORTH), rays, atol=1e-9)
    with pytest.warns(UserWarning, match="cannot hold m1, m3, m4, galaxies.0.m3, subhalos.0, "):
        export_lens(RICH, "coolest", "template.json")
    smooth = MAIN | {"galaxies": [GALAXY | {"m3": 0}]}
    np.testing.assert_allclose(raytrace("template.json", 1, 1), raytrace(smooth, 1, 1))


def test_a_rich_lens_survives_a_file_and_another_origin():
    lens = read_lens(RICH | {"origin": "J2000 10:00:00 +80.00.00"})[0]
    Path("lens.json").write_text(json.dumps(lens.to_dict()).replace("nfw", " NFW"))
    np.testing.assert_allclose(raytrace("lens.json", EAST, NORTH), raytrace(RICH, EAST, NORTH))
    assert lens.to_dict()["m1_pa"] == 300 and "m4" not in Lens(1.0).to_dict()
    there = moved(lens, other := Direction.parse(lens.origin, "").shifted(200.0, 0.0))
    turn = there.pa - lens.pa
    assert abs(turn) > 0.2 and there.galaxies[0].m3_pa == pytest.approx(turn)
    for halo, given in zip(there.subhalos, HALOS, strict=True):
        alone = moved(Lens(1.0, dra=given["dra"], ddec=given["ddec"], origin=lens.origin), other)
        assert (halo.dra, halo.ddec) == pytest.approx((alone.dra, alone.ddec), abs=1e-5)


def test_members_have_critical_curves():
    halo = {"profile": "point", "mass": 1e8, "dra": 30.0, "ddec": 0.0}
    lens = read_lens({"thetaE": 1, "rcore": 0, "subhalos": [halo], "redshifts": Z})[0]
    own = critical_curves(lens)[-1]
    radius = np.hypot(*(own - [30, 0]).T).mean()
    assert radius == pytest.approx(np.sqrt(1e8 / np.pi / 5.214e10), rel=0.02)


@pytest.mark.parametrize(
    ("lens", "choices", "message"),
    [
        ({"subhalos": HALOS}, {}, "need redshifts"),
        ({"subhalos": HALOS[0]}, {}, "a list of dicts"),
        ({"subhalos": [HALOS[0] | {"profile": "pjafe"}]}, {}, "did you mean 'pjaffe'"),
        ({"subhalos": [HALOS[2] | {"profile": "nfw"}]}, {}, "subhalos.0.concentration"),
        ({"subhalos": [HALOS[0] | {"mass": -1}]}, {}, "'subhalos.0.mass' is -1"),
        ({"galaxies": [GALAXY | {"shear": 0.1}]}, {}, "unknown lens key 'shear'"),
        ({}, {"free": ["subhalos.0.mass"]}, "must be in lens"),
        ({}, {"free": ["m4"], "fixed": {"m4": 0.1}}, "both free and fixed"),
        ({}, {"priors": {"m4": [-0.02, -0.01]}}, "is negative"),
        ({}, {"free": ["m4_pa"]}, "free its size"),
    ],
)
def test_refusals(lens, choices, message):
    with pytest.raises(InputError, match=message):
        start = read_lens(MAIN | lens)[0]
        ParameterSpace(
            start,
            choices.get("fixed", {}),
            choices.get("priors", {}),
            None,
            choices.get("free", []),
        )


def test_every_key_can_be_fitted(monkeypatch):
    lens = read_lens(RICH | {"rcore": 0.01})[0]
    free = [key for key in lens.keys if "kappa0" not in key and key != "galaxies.0.rcore"]
    free = [key for key in free if not key.endswith("redshift")]  # test_planes.py has those
    monkeypatch.setattr(space_module, "PARAMETERS", replace(PARAMETERS, max_free_keys=50))
    space = ParameterSpace(lens, {}, {}, None, free)
    back = space.lens(space.vector(space.start))
    np.testing.assert_allclose(raytrace(back, EAST, NORTH), raytrace(lens, EAST, NORTH), atol=1e-9)
    assert space.keys == free and (space.slack(space.vector(back)) > 0).all()
    # A disc of radius 0.2 for the multipole, and 4 decades in units of 8 e-folds for the mass.
    usual = log_prior_volume(ParameterSpace(lens, {}, {}))
    for key, volume in (("m4", np.pi * 0.2**2), ("subhalos.1.mass", np.log(1e4) / 8)):
        more = log_prior_volume(ParameterSpace(lens, {}, {}, None, [key])) - usual
        assert more == pytest.approx(np.log(volume), abs=0.01)


@pytest.mark.parametrize("m4", [0.0, 0.06])
@pytest.mark.slow
def test_the_evidence_asks_for_a_multipole_only_if_there_is_one(m4):
    uv, _, sigma, mask, cell = mocks.array_data(sigma=0.002)
    noise = sigma * (np.random.default_rng(3).standard_normal((len(uv), 2)) @ [1, 1j])
    vis = mocks.fourier_sum(uv, *mocks.sky_behind(MAIN | {"m4": m4, "m4_pa": 20})) + noise
    inverter, totals = inverter_from_arrays(uv, vis, sigma, mask, cell), []
    fixed = {key: MAIN[key] for key in ("q", "pa", "shear", "shear_pa", "dra", "ddec")}
    for free in ([], ["m4"]):
        space = ParameterSpace(Lens(1.1, rcore=0), fixed | {"slope": 2}, {}, None, free)
        fit = fit_lens(Objective(inverter, space, None), SearchPlan())
        totals.append(fit.solution.logevidence + fit.posterior.log_occam_factor)
    assert totals[1] > totals[0] + 5 if m4 else totals[1] < totals[0]
    assert abs(fit.lens.m4 - m4) < 3.5 * fit.errors["m4"]
    assert fit.errors["m4"] == pytest.approx(0.012, rel=0.3)  # the width of the exact evidence
    assert not m4 or abs(fit.lens.m4_pa - 20) < 3.5 * fit.errors["m4_pa"] < 15


@pytest.mark.parametrize("shape", [{"profile": "pjaffe", "rt": 0.2}, {"profile": "point"}])
def test_a_ray_that_stands_for_a_cell_is_near_the_mean_of_the_cell(shape):
    cell, given = 0.1, MAIN | {"redshifts": Z, "subhalos": [shape | PLACE | {"mass": 4e9}]}
    lens = read_lens(given)[0]
    offsets = np.random.default_rng(0).uniform(-1.5, 1.5, (400, 2)) * cell
    points = offsets + np.array([PLACE["dra"], PLACE["ddec"]])
    within = (np.mgrid[:40, :40].reshape(2, -1).T - 19.5) / 40 * cell
    means = np.mean(raytrace(given, *np.moveaxis(points[:, None] + within, -1, 0)), axis=2).T
    rounded, sharp = cast(lens, points, cell), cast(lens, points)
    assert np.abs(rounded - means).max() < 0.5 * np.abs(sharp - means).max()
    beyond = np.hypot(*offsets.T) > cell
    assert np.array_equal(rounded[beyond], sharp[beyond])


def test_the_mesh_evidence_has_no_jump_as_a_subhalo_crosses_a_ray():
    problem = LensProblem.from_arrays(*mocks.array_data())
    dra, ddec = min(
        problem.invert(MAIN, 1.0).system.plane.recipe.pixels,
        key=lambda place: np.hypot(*place - (1.3, -0.5)),
    )

    def logevidence(shift):
        halo = {"profile": "pjaffe", "mass": 4e9, "rt": 0.2, "dra": dra + shift, "ddec": ddec}
        return problem.invert(MAIN | {"redshifts": Z, "subhalos": [halo]}, 1.0).logevidence

    assert logevidence(1e-7) == pytest.approx(logevidence(-1e-7), abs=0.01)
