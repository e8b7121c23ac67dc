"""What the tasks do with the mesh, they do with the default source too."""

import json
import shutil
import signal
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, cells, codes, image

from casa_lensmodel import draw, lensfit, lensinvert, lensscan, raytrace
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.optimise.journal import Journal

pytestmark = pytest.mark.slow

FREE = ("thetaE", "dra", "ddec")
SHAPE = {key: value for key, value in LENS.items() if key not in FREE} | {"slope": 2}
QUICK = {"savemodel": "none", "report": False}


@pytest.fixture(scope="module")
def common(originals):
    return {"mask": originals / "lens.mask", "stride": 2, "redshifts": [0.35, 3.2], "nthreads": 1}


@pytest.fixture(scope="module")
def fit(common):
    """A fit of the size and the centre, from a rough start."""
    start = LENS | {"thetaE": 0.97}
    return lambda vis, stem, **more: lensfit(vis, stem, start, fixed=SHAPE, **common | more)


@pytest.fixture(scope="module")
def fitted(fit, originals, tmp_path_factory):
    """The folder and the result of a fit that wrote all that it can."""
    folder = tmp_path_factory.mktemp("fitted")
    vis = shutil.copytree(originals / "lens.ms", folder / "lens.ms")
    result = fit(vis, folder / "fit", residualvis=folder / "left.ms")
    assert result["source"]["model"] == "auto", "the fit was left to the mesh"
    return folder, result


def test_the_fit_finds_the_lens_and_the_source(fitted):
    result = fitted[1]
    assert result["converged"] and not codes(result) and result["lens_logodds"] > 3
    for key in FREE:
        assert abs(result["lens"][key] - LENS[key]) < 3.5 * result["errors"][key] < 0.03, key
    assert abs(result["source_flux"] - 0.013) < 3.5 * result["errors"]["source_flux"] < 0.002
    assert result["intervals"].keys() == result["errors"].keys()
    assert result["images"] == [] and len(result["excursions"]["axes"]) == len(FREE)


def test_the_columns_and_residualvis_hold_the_model_image(fitted, originals):
    folder, result = fitted
    vis = folder / "lens.ms"
    data, model, residual = (cells(vis, name) for name in ("DATA", "MODEL_DATA", "RESIDUAL_DATA"))
    np.testing.assert_array_equal(data, cells(originals / "lens.ms", "DATA"))
    np.testing.assert_allclose(model + residual, data, atol=1e-6)
    np.testing.assert_allclose(cells(folder / "left.ms", "DATA"), residual, atol=1e-6)

    sky, ra, dec = image(folder / "fit.model")
    assert sky.sum() == pytest.approx(result["lensed_flux"], rel=1e-5)
    points = np.stack(mocks.offsets(ra, dec), axis=-1)[sky != 0]
    with mocks.opened(vis) as table, table.query("DATA_DESC_ID == 0") as window:
        uv = window.getcol("UVW")[:, :2] * mocks.FREQUENCIES[0][0] / mocks.LIGHT
        written = window.getcol("MODEL_DATA")[:, 0, 0]
    np.testing.assert_allclose(written, mocks.fourier_sum(uv, points, sky[sky != 0]), atol=1e-5)


def test_the_report_and_the_figures_are_drawn(fitted):
    folder, result = fitted
    assert all(Path(path).exists() for path in result["products"].values())
    page = Path(result["products"]["html"]).read_text()
    assert "data:image/png" in page and "did not converge" not in page
    assert draw(folder / "fit", "history").axes[0].lines
    assert draw(folder / "fit", "corner").axes[1].patches
    drawn = draw(folder / "fit", "source").axes[0].images[0]
    pixels = drawn.get_array()
    west, east, south, north = drawn.get_extent()
    rows, columns = np.nonzero(pixels > 0.5 * pixels.max())
    dra = west + (east - west) * (columns.mean() + 0.5) / pixels.shape[1]
    ddec = south + (north - south) * (rows.mean() + 0.5) / pixels.shape[0]
    assert [dra, ddec] == pytest.approx(mocks.source_middle(), abs=0.04)


def test_the_strength_of_the_fit_is_the_best_for_the_mesh(fitted, vis, common):
    result = fitted[1]
    given = lensinvert(vis, "given", result["lens"], strength=result["strength"], **common | QUICK)
    best = lensinvert(vis, "best", result["lens"], sourcemodel="mesh", **common | QUICK)
    assert given["source"]["model"] == "mesh"
    assert given["logevidence"] == pytest.approx(best["logevidence"], abs=0.5)
    assert given["logevidence"] < result["logevidence"]


def test_a_scan_starts_from_the_fit(fitted, vis, common):
    scan = lensscan(vis, "scan", fitted[0] / "fit.lens.json", **common | QUICK | {"stride": 1})
    assert sorted(scan["free"]) == sorted([*FREE, "m1", "m1_pa", "m3", "m3_pa", "m4", "m4_pa"])
    assert scan["candidates"] and not any(each["significant"] for each in scan["candidates"])
    assert scan["chi2"] / scan["ndata"] == pytest.approx(1, abs=0.03)


def test_ctrl_c_keeps_the_best_lens_and_a_rerun_goes_on(fitted, fit, vis, monkeypatch):
    whole = fitted[1]
    begin = Journal.begin

    def interrupting(journal, stage):
        begin(journal, stage)
        if stage == "peak":
            signal.raise_signal(signal.SIGINT)

    before = mocks.fingerprint(vis)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "begin", interrupting)
        with pytest.raises(KeyboardInterrupt):
            fit(vis, "out", report=False)
    kept = json.loads(Path("out.lens.json").read_text())
    assert not kept["converged"] and "interrupted" in codes(kept)
    assert kept["lens"]["thetaE"] == pytest.approx(1, abs=0.02)
    assert raytrace("out.checkpoint.json", 1, 1) == pytest.approx(raytrace(kept, 1, 1))
    assert mocks.fingerprint(vis) == before

    resumed = fit(vis, "out", **QUICK)
    assert resumed["converged"]
    assert resumed["evaluations"] < whole["evaluations"] - 20
    for key in FREE:
        assert resumed["lens"][key] == pytest.approx(whole["lens"][key], abs=1e-7)
        assert resumed["errors"][key] == pytest.approx(whole["errors"][key], rel=1e-4)


def test_two_sets_share_one_source(common):
    points, flux = mocks.lensed_sky()
    sets = [
        mocks.write_ms("a.ms", times=12),
        mocks.write_ms("b.ms", (points, 1.3 * flux), times=12, seed=1, fields=[(2.0, 1.0)]),
    ]
    result = lensinvert(sets, "out", LENS, fluxscale=[1, 1.3], report=False, **common)
    assert result["source"]["model"] == "auto" and not codes(result)
    assert result["nvis"] == 2 * 91 * 12 * 5 * 2
    assert abs(result["chi2"] - result["ndata"]) < 4 * np.sqrt(2 * result["ndata"])
    assert result["lensed_flux"] == pytest.approx(flux.sum(), rel=0.03)
    for vis in sets:
        with mocks.opened(vis) as table, table.query("DATA_DESC_ID == 0") as window:
            shares = window.getcol("WEIGHT")[:, None] * np.abs(window.getcol("RESIDUAL_DATA")) ** 2
        assert shares[..., ::3].mean() == pytest.approx(2, rel=0.05)


def test_a_fixed_position_counts_from_the_origin_of_the_lens(fitted, common, originals, tmp_path):
    result = fitted[1]
    elsewhere = Direction.parse(result["lens"]["origin"], "origin").shifted(3.0, -2.0)
    lens = result["lens"] | {"origin": str(elsewhere)}
    lens |= {"dra": lens["dra"] - 3.0, "ddec": lens["ddec"] + 2.0}
    place = {key: result["source"][key] for key in ("dra", "ddec")}
    fixed = {"source.0.dra": place["dra"] - 3.0, "source.0.ddec": place["ddec"] + 2.0}
    options = common | QUICK | {"sourcemodel": "gaussian", "fixed": fixed}
    held = lensinvert(originals / "lens.ms", tmp_path / "held", lens, **options)["source"]
    assert {key: held[key] for key in place} == pytest.approx(place, abs=1e-3)


def test_the_mesh_takes_over_if_the_default_source_fails(common, originals, tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise EvaluationError("the source's matrix is not positive definite")

    monkeypatch.setattr(Fitter, "fit", fail)
    arguments = (originals / "lens.ms", tmp_path / "failed", LENS)
    assert lensinvert(*arguments, **common | QUICK)["source"]["model"] == "mesh"
    with pytest.raises(EvaluationError):
        lensinvert(*arguments, sourcemodel="gaussian", **common | QUICK)
