"""lensinvert's images and results, against direct sums, tclean and ft."""

import json
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy import cosmology
from astropy.io import fits
from conftest import SOURCE_MODELS
from mocks import ARCSEC, LENS, LIGHT, cells, codes, image, offsets, opened

from casa_lensmodel import (
    InputError,
    LensProblem,
    export_lens,
    lensfit,
    lensinvert,
    lensscan,
    raytrace,
)
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.ms.directions import converted


def samples(vis):
    """uv, data and weights of each usable parallel hand, one row at a time."""
    found = []
    with opened(vis) as table:
        for row in table:
            for channel, frequency in enumerate(mocks.FREQUENCIES[row["DATA_DESC_ID"]]):
                for hand in (0, 3):
                    value, weight = row["DATA"][channel, hand], row["WEIGHT"][hand]
                    flagged = row["FLAG"][channel, hand] or row["FLAG_ROW"]
                    if not flagged and np.isfinite(value) and weight > 0:
                        found.append((*row["UVW"][:2] * frequency / LIGHT, value, weight))
    u, v, data, weights = np.array(found).T
    return np.column_stack([u.real, v.real]), data, weights.real


@pytest.mark.parametrize("sourcemodel", SOURCE_MODELS)
def test_a_whole_run_recovers_the_source(vis, tmp_path, sourcemodel):
    result = lensinvert(vis, "out", LENS, sourcemodel=sourcemodel)
    assert result["source"]["model"] == sourcemodel
    assert not result["warnings"]
    assert result["backends"]["solver"] == ("petsc" if mocks.HAS_PETSC else "scipy")
    assert (result["backends"]["factor"], result["backends"]["fft"]) == ("own", "own")
    assert json.loads(json.dumps(result)) == result
    assert result["ndata"] == 2 * result["nvis"] == 2 * 91 * 24 * 5 * 2
    assert abs(result["chi2"] - result["ndata"]) < 4 * np.sqrt(2 * result["ndata"])
    assert result["residual_peak"] < 5
    assert result["residual_rms_out"] == pytest.approx(1, abs=0.15)
    assert result["lensed_flux"] == pytest.approx(mocks.lensed_sky()[1].sum(), rel=0.03)
    assert result["source_flux"] == pytest.approx(0.013, rel=0.05)
    assert result["source_flux"] * result["magnification"] == pytest.approx(result["lensed_flux"])
    assert all(
        (tmp_path / f"out.{name}").samefile(path) for name, path in result["products"].items()
    )

    source, ra, dec = image("out.source")
    truth = mocks.source_brightness(*offsets(ra, dec)) * ((dec[0, 1] - dec[0, 0]) / ARCSEC) ** 2
    bright = truth > 0.05 * truth.max()
    assert np.sqrt(np.mean((source - truth)[bright] ** 2)) < 0.06 * truth.max()
    pulls = (source - truth)[bright] / image("out.source.sigma")[0][bright]
    assert 0.3 < pulls.std() < 2
    assert image("out.model")[0].sum() == pytest.approx(result["lensed_flux"], rel=1e-5)

    vertices = fits.getdata("out.mesh.fits", "VERTICES")
    cast = raytrace("out.lens.json", vertices["IMAGE_DRA"], vertices["IMAGE_DDEC"])
    np.testing.assert_allclose(cast, [vertices["DRA"], vertices["DDEC"]], atol=1e-6)
    assert fits.getdata("out.mesh.fits", "TRIANGLES")["VERTICES"].max() == len(vertices) - 1
    if sourcemodel == "mesh":
        assert len(vertices) == result["nsource"]
    saved = json.loads((tmp_path / "out.lens.json").read_text())
    assert saved["format"] == fits.getval("out.mesh.fits", "FORMAT") == 1
    assert {key: saved[key] for key in result} == result
    with opened(vis / "HISTORY") as history:
        assert "taskname=lensinvert" in history.getcol("MESSAGE")


def test_the_dirty_image_and_chi2_are_direct_sums_over_the_usable_data(vis, invert):
    random = np.random.default_rng(0)
    with opened(vis, write=True) as table:
        for row in random.choice(table.nrows(), 400, replace=False):
            column = ("FLAG", "DATA", "WEIGHT")[row % 3]
            cell = table.getcell(column, row)
            cell[random.random(cell.shape) < 0.4] = (True, np.nan, 0.0)[row % 3]
            table.putcell(column, row, cell)
        table.putcell("FLAG_ROW", [3, 500], True)
    result = invert(vis, phasecenter="0", imsize=[61, 56])
    uv, data, weights = samples(vis)
    assert result["nvis"] == len(data)
    dirty, ra, dec = image("out.dirty")
    points = np.column_stack([each.ravel() for each in offsets(ra, dec)])
    direct = mocks.fourier_sum(points[::7], -uv, weights * data).real / weights.sum()
    assert np.abs(dirty.ravel()[::7] - direct).max() < 2e-7 * direct.max()  # single precision
    sky = image("out.model")[0].ravel()
    model = mocks.fourier_sum(uv, points[sky != 0], sky[sky != 0])
    assert result["chi2"] == pytest.approx(weights @ np.abs(data - model) ** 2, abs=0.05)


@pytest.mark.parametrize(
    ("imsize", "centre"), [([64, 64], ""), ([75, 60], "J2000 114.5917deg -28.6481deg")]
)
def test_images_are_on_the_pixels_of_tclean(vis, invert, casa, imsize, centre):
    grid = {"imsize": imsize, "cell": "0.14arcsec", "phasecenter": centre or 0}
    invert(vis, **grid)
    casa.tclean(str(vis), imagename="theirs", datacolumn="data", niter=0, pblimit=-1e-3, **grid)
    for ours, theirs in (("out.dirty", "theirs.residual"), ("out.psf", "theirs.psf")):
        (mine, *places), (expected, *their_places) = image(ours), image(theirs)
        np.testing.assert_allclose(places, their_places, rtol=0, atol=1e-5 * ARCSEC)
        assert np.abs(mine - expected)[8:-8, 8:-8].max() < 0.01 * expected.max()
        assert mine.argmax() == expected.argmax()
    beams = [casa.imhead(name)["restoringbeam"] for name in ("out.psf", "theirs.psf")]
    for key in ("major", "minor"):
        assert beams[0][key]["value"] == pytest.approx(beams[1][key]["value"], rel=0.03)


def test_ft_and_tclean_take_the_model_and_the_mask(vis, invert, casa):
    grid = {"imsize": 128, "cell": "0.07arcsec", "phasecenter": 0}
    invert(vis, stride=2, **grid)
    ours = cells(vis, "MODEL_DATA")
    casa.ft(str(vis), model="out.model", usescratch=True)
    assert 0 < np.abs(cells(vis, "MODEL_DATA") - ours).max() < 0.01 * np.abs(ours).max()
    casa.tclean(
        str(vis),
        imagename="theirs",
        startmodel="out.model",
        mask="out.mask",
        niter=1,
        gain=1e-6,
        datacolumn="data",
        pblimit=-1e-3,
        **grid,
    )
    difference = image("theirs.residual")[0] - image("out.residual")[0]
    assert np.abs(difference)[16:-16, 16:-16].max() < 0.01 * image("out.dirty")[0].max()
    np.testing.assert_array_equal(image("theirs.mask")[0], image("out.mask")[0])


def test_a_returned_lens_is_right_with_another_phase_centre_and_frame(vis, invert, casa):
    first = invert(vis, savemodel="none")
    casa.phaseshift(
        str(vis), "moved.ms", phasecenter="J2000 114.5925deg -28.6470deg", datacolumn="data"
    )
    with opened("moved.ms/FIELD") as field:
        centre = converted(Direction("J2000", *field.getcell("PHASE_DIR", 0)[0]), "ICRS")
    with opened("moved.ms/FIELD", write=True) as field:
        field.putcell("PHASE_DIR", 0, np.array([[centre.longitude, centre.latitude]]))
        field.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": "ICRS"})
    second = invert("moved.ms", lens=first)
    assert second["lens"]["origin"].startswith("ICRS")
    assert second["lens"]["dra"] < -2
    assert second["logevidence"] == pytest.approx(first["logevidence"], abs=1)


def test_sets_and_fields_add_up(invert):
    parts = [
        mocks.write_ms(f"{k}.ms", seed=k, fields=[(3 * k, -k), (-2, k)], times=12) for k in (0, 1)
    ]
    both = invert(parts, spw=["0", "1"])
    assert both["nvis"] == 91 * 12 * 5 * 2
    assert abs(both["chi2"] - both["ndata"]) < 4 * np.sqrt(2 * both["ndata"])
    assert both["residual_peak"] < 5
    assert not both["warnings"]


def test_datacolumn_picks_the_data_and_their_weights(vis, invert, casa):
    plain = invert(vis, savemodel="none")
    casa.clearcal(str(vis))
    with opened(vis, write=True) as table:
        for row in range(table.nrows()):
            table.putcell("CORRECTED_DATA", row, 2 * table.getcell("DATA", row))
        table.putcol("WEIGHT", table.getcol("WEIGHT") / 4)
    raw, corrected = invert(vis, datacolumn="data"), invert(vis, strength=40 / 4)
    assert raw["chi2"] == pytest.approx(plain["chi2"]) == corrected["chi2"]
    assert corrected["lensed_flux"] == pytest.approx(2 * raw["lensed_flux"])


def test_from_ms_is_the_same_problem_and_writes_nothing(vis, invert, originals):
    before = mocks.fingerprint(vis)
    options = {"mask": originals / "lens.mask", "spw": "0", "regularization": "gradient"}
    solution = LensProblem.from_ms(vis, **options).invert(LENS, strength=40)
    assert mocks.fingerprint(vis) == before
    result = invert(vis, **options)
    for key in ("logevidence", "strength", "chi2", "nsource"):
        assert getattr(solution, key) == pytest.approx(result[key], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"maxiter": 2}, "cg_not_converged"),
        ({"lens": LENS | {"thetaE": 0.7}, "strength": 1e6}, "residual_peak"),
        ({"lens": LENS | {"dra": 9.0}}, "single_image"),
        ({"cell": 0.4}, "cell_too_large"),
    ],
)
def test_doubts_are_warnings(vis, invert, change, code):
    assert code in codes(invert(vis, savemodel="none", **change))


def test_a_source_that_absorbs_much_of_the_noise_is_not_taken_for_wrong_weights(invert):
    few = mocks.write_ms("few.ms", sigma=1e-4, times=4, frequencies=((105e9,),), correlations=(9,))
    result = invert(few, strength="auto", savemodel="none")
    assert result["chi2"] / result["ndata"] < 1 - 5 * (2 / result["ndata"]) ** 0.5
    assert "chi2_off" not in [each["code"] for each in result["warnings"]]


def test_wrong_weights_are_a_warning(vis, invert):
    with opened(vis, write=True) as table:
        table.putcol("WEIGHT", 2 * table.getcol("WEIGHT"))
    assert codes(invert(vis)) == ["chi2_off", "excess_noise"]


@pytest.mark.slow
def test_fixed_and_priors_count_from_the_origin_of_the_start(vis, invert, originals):
    lens = invert(vis, savemodel="none")["lens"]
    fixed = {key: lens[key] for key in ("slope", "q", "pa", "dra", "shear", "shear_pa")}
    fit = lensfit(
        mocks.write_ms("moved.ms", fields=[(0.5, 0.3)]),
        "fit",
        lens,
        mask=originals / "lens.mask",
        fixed=fixed,
        priors={"ddec": [-0.3, -0.1]},
        sourcemodel="mesh",
    )
    assert fit["converged"]
    assert fit["lens"]["dra"] == pytest.approx(LENS["dra"] - 0.5, abs=1e-5)
    assert fit["lens"]["ddec"] == pytest.approx(LENS["ddec"] - 0.3, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "sourcemodel"),
    [(0.0, "mesh"), (40.0, "mesh"), pytest.param(40.0, "auto", marks=pytest.mark.slow)],
)
def test_far_from_the_phase_centre_the_w_term_is_exact_and_smearing_is_a_warning(
    offset, sourcemodel
):
    points, flux = mocks.lensed_sky()
    vis = mocks.write_ms("far.ms", (np.add(points, [offset, 0]), flux), size_metres=1600)
    with opened(vis, write=True) as table:
        table.putcol("INTERVAL", np.full(table.nrows(), 30.0))
        # Seen from the phase centre, the lens's w-term is a sizeable phase.
        depth = np.abs(table.getcol("UVW")[:, 2]).max() * 1e11 / LIGHT
    assert not offset or np.pi * depth * (offset * ARCSEC) ** 2 > 0.05
    centre = "J2000 {}rad {}rad".format(*mocks._direction(offset, 0))
    lens = LENS | {"dra": LENS["dra"] + offset}
    grid = {"phasecenter": centre, "cell": 0.06, "imsize": 100}
    result = lensinvert(vis, "out", lens, stride=2, sourcemodel=sourcemodel, **grid)
    assert result["source"]["model"] == sourcemodel
    assert codes(result) == (["primary_beam", "smearing"] if offset else [])
    assert result["lensed_flux"] == pytest.approx(flux.sum(), rel=0.03)


def test_an_unknown_lens_redshift_gives_what_needs_only_the_sources(vis, invert):
    universe = cosmology.FlatLambdaCDM(70, 0.3)
    result = invert(vis, redshifts=[None, 5.656], cosmology=universe, savemodel="none")
    parsecs = universe.kpc_proper_per_arcmin(5.656).to_value("pc / arcsec")
    assert result["source_pc_per_arcsec"] == pytest.approx(parsecs)
    assert not {"einstein_mass", "einstein_radius_pc"} & result.keys()
    call = json.loads(Path("out.lens.json").read_text())["inputs"]
    assert (call["redshifts"], call["cosmology"]) == ([None, 5.656], {"H0": 70, "Om0": 0.3})
    with pytest.warns(UserWarning, match="no core"):
        assert export_lens("out.lens.json", "COOLEST")["cosmology"]["H0"] == 70
    for needs_both in (
        lambda: lensscan(vis, "scan", "out.lens.json"),
        lambda: raytrace(
            {"thetaE": 1, "subhalos": [{"profile": "point", "mass": 1e9, "dra": 0.5, "ddec": 0}]},
            1,
            1,
            [np.nan, 3],
        ),
    ):
        with pytest.raises(InputError, match="both the lens and the source"):
            needs_both()
