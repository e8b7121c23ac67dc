"""lensscan, on a lens of few beams, whose subhaloes must be heavy to be seen."""

from dataclasses import replace
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, codes, image, offsets

from casa_lensmodel import InputError, draw, lensfit, lensscan, raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.inference.optimise.gauss_newton import LinearisedSky
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.substructure import linear
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.splines import Splines
from casa_lensmodel.likelihood.response import MarginalisedChanges, sky_gradient
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.rays import halo_deflection

Z = [0.35, 3.2]
SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
SHAPE |= {"m1": 0, "m3": 0}
HALO = {"profile": "pjaffe", "mass": 4e9, "rt": 0.2, "dra": 1.3, "ddec": -0.5}


@pytest.fixture(scope="module")
def haloed(tmp_path_factory):
    sky = mocks.sky_behind(LENS | {"subhalos": [HALO], "redshifts": Z})
    return mocks.write_ms(tmp_path_factory.mktemp("haloed") / "halo.ms", sky, sigma=0.003)


@pytest.fixture
def scan(originals):
    usual = {"imagename": "out", "lens": LENS, "redshifts": Z, "fixed": SHAPE, "nthreads": 1}
    usual["mask"] = originals / "lens.mask"
    usual["sourcemodel"] = "mesh"
    return lambda vis, **more: lensscan(vis=vis, **usual | more)


def within(radius):
    """The mass of the subhalo within a radius."""
    return HALO["mass"] * (radius + HALO["rt"] - np.hypot(radius, HALO["rt"])) / HALO["rt"]


def peak_of(path):
    pixels, ra, dec = image(path)
    return np.array(offsets(ra, dec))[
        (slice(None), *np.unravel_index(np.nanargmax(pixels), ra.shape))
    ]


def test_a_subhalo_is_found_and_weighed(scan, haloed, monkeypatch):
    held = SHAPE | {"m4": 0}
    result = scan(haloed, rt=0.2, fixed=held)
    best, *others = result["candidates"]
    assert best["significant"] and not any(each["significant"] for each in others)
    assert best["mass"] == pytest.approx(4e9, rel=0.3)
    assert np.hypot(best["dra"] - 1.3, best["ddec"] + 0.5) < 0.14
    for key in ("mass", "dra", "ddec"):
        assert abs(best[key] - HALO[key]) < 4 * best["errors"][key] < 0.6 * abs(HALO[key])
    assert best["false_alarm"] < 1e-3 < others[0]["false_alarm"]
    assert {"multipoles_fixed", "mesh_scan"} <= set(codes(result)) and result["lens"] == best[
        "lens"
    ]
    assert "subhalos.0.mass" in result["free"] and result["unlensed"] == []
    assert np.hypot(*peak_of(result["products"]["evidence"]) - [1.3, -0.5]) < 0.3
    assert raytrace(result, 1.0, 1.0) != raytrace(LENS, 1.0, 1.0)
    assert "Significant candidates: 1" in Path(result["products"]["html"]).read_text()
    assert len(draw("out", "subhalo").axes) == 4

    monkeypatch.setattr(linear.LinearScan, "run", None)
    assert scan(haloed, rt=0.2, fixed=held, report=False)["candidates"] == result["candidates"]
    assert not Path(result["products"]["html"]).exists()


@pytest.mark.parametrize(
    "sourcemodel", [["gaussian", "gaussian"], pytest.param("auto", marks=pytest.mark.slow)]
)
def test_a_composite_source_finds_and_weighs_a_subhalo(scan, haloed, sourcemodel):
    result = scan(haloed, sourcemodel=sourcemodel, massfunction={"fraction": 0.02})
    best, *others = result["candidates"]
    assert best["significant"] and not any(each["significant"] for each in others)
    assert np.hypot(best["dra"] - 1.3, best["ddec"] + 0.5) < 0.1
    error = best["errors"]["aperture_mass"]
    assert abs(best["aperture_mass"] - within(best["aperture"])) < 3 * error
    assert error / best["aperture_mass"] < 0.7 * best["errors"]["mass"] / best["mass"]
    assert best["aperture_pc"] == pytest.approx(best["aperture"] * 5100, rel=0.03)
    assert best["false_alarm"] < 1e-6 and best["profile_logodds"]["point"] < -3
    assert result["threshold"] > result["simulations"]["location"] + 6.9
    assert result["sourcemodel"] != "mesh" and result["expected_haloes"] > 0
    assert result["injections"]["found"] >= 0.75 * result["injections"]["tried"] > 0
    assert " pc</td>" in Path(result["products"]["html"]).read_text()


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_fit_keeps_a_heavy_subhalo_and_the_scan_weighs_it(haloed, originals):
    usual = {"vis": haloed, "imagename": "out", "mask": originals / "lens.mask", "report": False}
    fit = lensfit(**usual, fixed={"slope": 2}, posterior="none")
    assert "perturber_found" in codes(fit) and fit["ngalaxies"] == 1
    assert fit["found_members"] == ["subhalos.0"]
    scan = lensscan(**usual, lens=fit, redshifts=Z)
    (halo,) = scan["lens"]["subhalos"]
    assert halo["profile"] == "pjaffe" and {"m1", "m3", "m4"} <= set(scan["free"])
    assert np.hypot(halo["dra"] - 1.3, halo["ddec"] + 0.5) < 0.1


@pytest.mark.parametrize(
    "massfunction", [{"fraction": 2}, {"masses": [1e9, 1e6]}, {"masses": 1e6}, {"fracton": 0.1}]
)
def test_a_bad_mass_function_is_refused(scan, vis, massfunction):
    with pytest.raises(InputError, match="massfunction"):
        scan(vis, massfunction=massfunction)


def test_no_subhalo_is_found_where_there_is_none(scan, vis):
    result = scan(vis, profile="nfw", report=False)
    assert "m4" in result["free"] and "m3" not in result["free"]
    assert result["candidates"] and not any(each["significant"] for each in result["candidates"])
    assert not codes(result) and "subhalos" not in result["lens"]
    least = image(result["products"]["sensitivity"])[0]
    assert np.isnan(least).any() and 1e8 < np.nanmin(least) < 1e11
    for more, message in (({"redshifts": []}, "redshifts"), ({"lens": ""}, "lens is empty")):
        with pytest.raises(InputError, match=message):
            scan(vis, **more)


@pytest.mark.slow
def test_the_potential_peaks_at_the_subhalo(scan, haloed):
    result = scan(haloed, mode="potential", fixed={})
    best = result["candidates"][0]
    assert best["significant"] and np.hypot(best["dra"] - 1.3, best["ddec"] + 0.5) < 0.3
    np.testing.assert_allclose(peak_of(result["products"]["kappa"]), [best["dra"], best["ddec"]])
    assert not best["mass_is_lower_limit"]
    assert abs(best["mass"] - within(best["aperture"])) < 3 * best["errors"]["mass"] < best["mass"]


def test_the_potential_stays_flat_without_one(scan, vis):
    result = scan(vis, mode="potential", fixed={}, report=False)
    assert result["delta_logevidence"] < result["threshold"]
    assert not any(each["significant"] for each in result["candidates"])


def test_what_a_scan_takes_from_a_fit():
    lens = Lens(**LENS | {"shear": 0.0}, m4=0.01)
    fit = {"free": ["thetaE", "q", "pa", "m4", "m4_pa"], "priors": {"pa": [0, 90]}}

    def keys(**asked):
        asked = {"free": [], "fixed": {}, "priors": {}} | asked
        return ScanFreedom.choose(lens, lens, fit, **asked).space(lens, []).keys

    assert keys() == fit["free"]
    assert keys(fixed={"m4": 0, "q": 1}, free=["shear"]) == ["thetaE", "shear", "shear_pa"]
    with pytest.raises(InputError, match="at least one key"):
        keys(fixed={"m4": 0, "q": 1, "kappa0": 1})


def test_the_simulated_variance_is_that_of_direct_solves(monkeypatch):
    monkeypatch.setattr(linear, "MAP", replace(linear.MAP, draws=600, draws_per_batch=600))
    inverter, lens = inverter_from_arrays(*mocks.array_data()), Lens(**LENS)
    solution, space = inverter.invert(lens, None), ParameterSpace(lens, {}, {})
    family = SubhaloFamily("pjaffe", 0.0, 0.0, 1.0, Scales.parse(Z, "Planck18"))
    found = linear.LinearScan.run(
        Objective(inverter, space, None), space.vector(lens), solution, family, lambda _: None
    )
    pixels, rung = np.argsort(-found.expected[3])[:200:40], MASSES.index(1e8)
    halos = [replace(family.halo(1e8), dra=x, ddec=y) for x, y in inverter.pixels[pixels]]
    bends = [halo_deflection(halo, family.scales, inverter.pixels) for halo in halos]
    whole, plane = sky_gradient(solution.system, solution.brightness), solution.system.plane
    changes = np.vstack(
        [
            (linear.trusted_gradient(solution) * bends).sum(axis=2),
            whole.T,
            (whole * plane.rays).sum(axis=1),
            LinearisedSky(inverter, space, space.vector(lens), solution).jacobian,
        ]
    )
    c = MarginalisedChanges.of(inverter, solution.system, changes, 1e-6).curvature
    exact = np.diag(c[:5, :5] - c[:5, 5:] @ np.linalg.solve(c[5:, 5:] + 25 * np.eye(11), c[5:, :5]))
    np.testing.assert_allclose(found.expected[rung, pixels], np.sqrt(exact), rtol=0.12)


def test_splines_hold_a_cubic_potential_on_a_turned_grid():
    grid, mask = Grid((40, 36), 0.1, (20, 18), (0.2, 0.0), 0.3), np.ones((40, 36), bool)
    mask[10:30, 12:25] = False
    splines, (x, y) = Splines(mask, grid, 0.33, 1.0), grid.positions(np.argwhere(mask)).T
    psi = np.linalg.lstsq(splines.potential.toarray(), x**3 + x * y + y**2, rcond=None)[0]
    np.testing.assert_allclose(splines.convergence @ psi, 3 * x + 1, atol=1e-5)
    bends = [each @ psi for each in splines.deflections]
    np.testing.assert_allclose(bends, [3 * x**2 + y, x + 2 * y], atol=1e-5)
