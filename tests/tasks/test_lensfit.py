"""lensfit as a task: no start, the mask, errors, physical units, and resuming."""

import json
import signal
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.table import Table
from conftest import SOURCE_MODELS
from mocks import LENS, codes, image

from casa_lensmodel import InputError, lensfit, lensinvert, lensmask, raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.likelihood.counterimages import arcs_beyond_mask
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.products.checkpoint import Checkpoint

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}


@pytest.fixture
def fit(vis, originals):
    """A quick fit of the size and the centre, with the mesh."""
    usual = {"vis": vis, "imagename": "out", "fixed": SHAPE, "mask": originals / "lens.mask"}
    return lambda **more: lensfit(**usual | {"savemodel": "none", "sourcemodel": "mesh"} | more)


def test_from_the_data_alone_with_errors_on_all_that_follows(fit, invert, vis):
    result = fit(fixed={"slope": 2}, redshifts=[0.35, 3.2])
    lens, errors = result["lens"], result["errors"]
    assert result["converged"]
    for key, truth in LENS.items():
        assert abs(lens[key] - truth) < 3.5 * errors[key], key
    assert abs(result["source_flux"] - 0.013) < 3.5 * errors["source_flux"] < 0.005
    # The critical density is that of the shared mocks, for these redshifts.
    assert result["einstein_mass"] == pytest.approx(np.pi * lens["thetaE"] ** 2 * 5.214e10, 1e-3)
    assert errors["einstein_mass"] / result["einstein_mass"] == pytest.approx(
        2 * errors["thetaE"] / lens["thetaE"]
    )
    keys, matrix = result["covariance"].values()
    assert sorted(keys) == sorted(LENS)
    np.testing.assert_allclose(np.sqrt(np.diag(matrix)), [errors[key] for key in keys])
    assert all(errors[key] >= abs(result["prior_shift"][key]) for key in keys)

    held = invert(vis, imagename="held", lens=result["lens"], strength=result["strength"])
    assert held["logevidence"] == pytest.approx(result["logevidence"], abs=0.01)
    source, loose, tight = (
        image(f"{name}")[0] for name in ("out.source", "out.source.sigma", "held.source.sigma")
    )
    assert (loose >= 0.999 * tight).all()
    assert (loose / np.maximum(tight, 1e-30))[source > 0.3 * source.max()].max() > 1.3


def test_arcs_that_run_past_the_mask_are_noticed():
    uv, vis, sigma, mask, cell = mocks.array_data()
    cut = mask & (np.indices(mask.shape)[0] < 33)
    for each, count in ((mask, range(1)), (cut, range(1, 500))):
        inverter = inverter_from_arrays(uv, vis, sigma, each, cell)
        points = arcs_beyond_mask(
            inverter, inverter.invert(Lens(**LENS), None), fit_beam(inverter.data)
        )
        assert len(points) in count and (points[:, 0] > 1.2).all()


def test_scales_against_a_direct_integral():
    # Planck 2018, less radiation and neutrinos.
    z = np.linspace(0, 2, 2001)
    steps = 299792.458 / 67.66 * 1e6 / np.sqrt(0.3111 * (1 + z) ** 3 + 0.6889) * 1e-3
    parsecs = (steps.sum() - (steps[0] + steps[-1]) / 2) / 3 * mocks.ARCSEC
    assert Scales.parse([0.5, 2], "Planck18").source_parsecs == pytest.approx(parsecs, rel=1e-3)
    assert Scales.parse([0.5, 2], "WMAP9").source_parsecs != pytest.approx(parsecs, rel=1e-3)


def test_the_mass_of_a_cored_lens_against_a_sum_of_its_convergence():
    a, b = np.mgrid[-2:2:0.004, -2:2:0.004] + 0.002
    radii2 = 0.6 * a**2 + b**2 / 0.6
    kappa = 0.4 * (1.1**2 / (radii2 + 0.6 * 0.15**2)) ** 0.6
    lens, expected = Lens(1.1, 2.2, 0.6, rcore=0.15), kappa[radii2 < 1.1**2].sum() * 0.004**2
    assert Scales(1.0, 1.0, 1.0).einstein_mass(lens) == pytest.approx(expected, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_annealing_from_a_wrong_start_does_not_end_there(fit):
    start, fixed = {"thetaE": 0.9, "dra": -0.2, "ddec": 0.3}, SHAPE
    result = fit(lens=start, fixed=fixed, method="anneal", stride=2, posterior="none")
    assert result["lens"]["dra"] == pytest.approx(LENS["dra"], abs=0.02)


def test_a_narrow_range_bounds_its_error_and_a_poor_strength_is_a_warning(fit):
    result = fit(priors={"dra": [0.29999, 0.30001]}, strength=2000, stride=2)
    assert 3e-6 < result["errors"]["dra"] < 2e-5
    assert "strength_off" in codes(result)
    assert "prior_dominated" in codes(result)


@pytest.mark.slow
def test_point_images_on_a_coarse_mesh_are_not_converged():
    vis = mocks.write_ms("two.ms", (np.array([[0.9, 0.3], [-0.7, -0.5]]), np.array([0.02, 0.008])))
    fixed = {"slope": 2, "q": 1, "shear": 0}
    result = lensfit(
        vis, "two", cell=0.14, stride=2, fixed=fixed, savemodel="none", sourcemodel="mesh"
    )
    assert "rough_evidence" in codes(result)
    assert not result["converged"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"redshifts": [2, 0.5]}, "0 < lens < source"),
        ({"redshifts": [0.5]}, "lens, source"),
        ({"cosmology": "planck2018"}, "did you mean 'Planck18'"),
        ({"posterior": "mcmc"}, "one of 'gaussian'"),
        ({"seed": -1}, "at least 0"),
    ],
)
def test_bad_choices_are_refused(fit, change, message):
    with pytest.raises(InputError, match=message):
        fit(**change)


@pytest.mark.slow
def test_nested_samples_are_written_and_go_with_their_fit(fit):
    fixed = SHAPE | {"dra": LENS["dra"], "ddec": LENS["ddec"]}
    result = fit(fixed=fixed, posterior="nested", nthreads=1, stride=2)
    samples = Table.read(result["products"]["samples.fits"])
    misses = samples["thetaE"] - result["lens"]["thetaE"]
    width = np.sqrt(np.average(misses**2, weights=samples["weight"]))
    assert np.hypot(width, result["prior_shift"]["thetaE"]) == pytest.approx(
        result["errors"]["thetaE"]
    )
    assert result["effective_samples"] > 500
    assert -12 < result["total_logevidence"] - result["logevidence"] < -2
    assert fit(fixed=fixed, posterior="none", stride=2)["errors"] == {}
    assert not Path("out.samples.fits").exists()


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_lens_and_a_rerun_goes_on(fit, vis, monkeypatch):
    whole = fit(imagename="whole")
    note, seen = Journal.note, []

    def interrupting(journal, lens, logevidence):
        note(journal, lens, logevidence)
        seen.append(journal.stage)
        if seen.count("peak") == 10:
            signal.raise_signal(signal.SIGINT)

    before = mocks.fingerprint(vis)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "note", interrupting)
        with pytest.raises(KeyboardInterrupt):
            fit(savemodel="modelcolumn")
    kept = json.loads(Path("out.lens.json").read_text())
    assert (kept["converged"], codes(kept)) == (False, ["interrupted"])
    assert kept["lens"]["thetaE"] == pytest.approx(1, abs=0.02)
    assert raytrace("out.checkpoint.json", 1, 1) == pytest.approx(raytrace(kept, 1, 1))
    assert mocks.fingerprint(vis) == before

    saved, save = [], Checkpoint.save
    monkeypatch.setattr(
        Checkpoint, "save", lambda own, journal: (saved.append(journal.best), save(own, journal))
    )
    resumed = fit()
    assert {best.stage for best in saved} == {"peak", "errors"}
    assert resumed["converged"]
    assert resumed["evaluations"] < whole["evaluations"] - 20
    for key in ("thetaE", "dra", "ddec"):
        assert resumed["lens"][key] == pytest.approx(whole["lens"][key], abs=1e-7)
        assert resumed["errors"][key] == pytest.approx(whole["errors"][key], rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_checkpoint_serves_only_the_inputs_that_made_it(fit, vis):
    quick = {"posterior": "none", "stride": 2}
    first = fit(**quick)
    assert fit(**quick)["evaluations"] < first["evaluations"] / 3
    assert fit(**quick, restart=False)["evaluations"] == first["evaluations"]
    assert fit(**quick, seed=1)["evaluations"] > first["evaluations"] / 2
    with mocks.opened(vis, write=True) as table:
        table.putcol("UVW", 1.03 * table.getcol("UVW"))
    assert fit(**quick, seed=1)["lens"]["thetaE"] == pytest.approx(1 / 1.03, abs=0.01)
    Path("out.checkpoint.json").write_text("{")
    with pytest.raises(InputError, match="overwrite=True"):
        fit(**quick)
    assert fit(**quick, overwrite=True)["converged"]


@pytest.fixture
def one_arc():
    """A set with a bright arc, and a counter-image that is faint; and where that lies."""
    dra, ddec = np.mgrid[-2:2.5:0.03, -2.5:2.5:0.03].reshape(2, -1) + 0.013
    east, north = raytrace(LENS, dra, ddec)
    flux = np.exp(-((east - 0.62) ** 2 + (north - 0.3) ** 2) / (2 * 0.08**2))
    points, flux = np.column_stack([dra, ddec])[flux > 1e-3], flux[flux > 1e-3]
    behind = (points - [LENS["dra"], LENS["ddec"]]) @ [0.25, 0.35] < -0.15
    counter = np.average(points[behind], axis=0, weights=flux[behind])
    share, array = flux / flux.sum(), {"size_metres": 1600}
    return lambda total: (mocks.write_ms("arc.ms", (points, total * share), **array), counter)


def covers(mask, point):
    pixels, ra, dec = image(mask)
    dra, ddec = mocks.offsets(ra, dec)
    return bool(pixels[np.hypot(dra - point[0], ddec - point[1]) < 0.1].any())


def drop_the_matched_filters(monkeypatch):
    """Without them, only the lens can tell that a faint counter-image is there."""
    monkeypatch.setattr(
        "casa_lensmodel.pipeline.masking._matched_emission",
        lambda data, _: np.zeros(data.grid.shape, bool),
    )


@pytest.mark.slow
def test_a_bright_image_outside_the_mask_is_a_warning(one_arc):
    vis, counter = one_arc(0.03)
    lensmask(vis, "arc", nsigma=45, padding=1)
    assert not covers("arc.mask", counter)
    result = lensinvert(vis, "arc", LENS, savemodel="none")
    assert "image_outside_mask" in codes(result)
    lensmask(vis, "both", padding=1.5)
    assert not codes(lensinvert(vis, "both", LENS, savemodel="none"))


@pytest.mark.parametrize("sourcemodel", SOURCE_MODELS)
def test_lensinvert_grows_its_own_mask_but_not_the_users(one_arc, sourcemodel, monkeypatch):
    drop_the_matched_filters(monkeypatch)
    vis, counter = one_arc(0.0045)
    options = {"savemodel": "none", "report": False, "stride": 2, "sourcemodel": sourcemodel}
    lensmask(vis, "given")
    lensinvert(vis, "given", LENS, **options)
    assert not covers("given.mask", counter)
    result = lensinvert(vis, "own", LENS, **options)
    assert result["source"]["model"] == sourcemodel
    assert covers("own.mask", counter)
    assert "image_outside_mask" not in codes(result)


@pytest.mark.slow
def test_an_automatic_mask_grows_to_hold_a_counter_image_below_its_threshold(one_arc, monkeypatch):
    vis, counter = one_arc(0.0045)
    lensmask(vis, "filtered")
    assert covers("filtered.mask", counter)
    drop_the_matched_filters(monkeypatch)
    lensmask(vis, "first")
    assert not covers("first.mask", counter)
    fixed = LENS | {"slope": 2}
    del fixed["shear"]
    options = {"fixed": fixed, "priors": {"shear": [0.02, 0.06]}, "posterior": "none", "stride": 2}
    options["sourcemodel"] = "mesh"
    first = lensfit(vis, "out", **options)
    assert covers("out.mask", counter)
    assert "image_outside_mask" not in codes(first)
    assert first["lensed_flux"] == pytest.approx(0.0045, rel=0.3)
    assert lensfit(vis, "out", **options)["evaluations"] < first["evaluations"] / 3


@pytest.mark.slow
def test_an_adaptive_fit(vis, originals, invert):
    fixed = {"slope": 2, "shear": 0.04, "shear_pa": 100}
    fit = lensfit(vis, "fit", mask=originals / "lens.mask", fixed=fixed, adaptive=True)
    assert fit["converged"]
    assert not any(fit["prior_shift"].values())
    for key in LENS.keys() - fixed:
        assert abs(fit["lens"][key] - LENS[key]) < 3.5 * fit["errors"][key], key
    same = invert(vis, lens=fit, strength="auto", adaptive=True)
    assert same["logevidence"] == pytest.approx(fit["logevidence"], abs=0.01)


@pytest.mark.slow
def test_lensfit_adds_no_core_to_a_start(vis, originals):
    held = {key: value for key, value in mocks.LENS.items() if key != "thetaE"}
    quick = {"posterior": "none", "report": False, "savemodel": "none", "unlensed": "none"}
    fit = lensfit(vis, "fit", mocks.LENS, fixed=held, mask=originals / "lens.mask", **quick)
    assert "rcore" not in mocks.LENS and fit["lens"]["rcore"] == 0
