"""What is written into a Measurement Set, and what is kept."""

import shutil

import mocks
import numpy as np
import pytest
from mocks import LENS, by_cell, cells, codes, column_names, opened

from casa_lensmodel import InputError, lensnoise, restore_model


def assert_adds_up(vis):
    total = cells(vis, "MODEL_DATA") + cells(vis, "RESIDUAL_DATA")
    np.testing.assert_allclose(total, cells(vis, "DATA"), atol=1e-6)


def point_source(casa, vis, flux, **options):
    from casa_lensmodel.casa.startup import tools

    components = tools().componentlist()
    components.addcomponent(flux=flux, dir="J2000 114.5917deg -28.6481deg")
    components.rename(name := f"point{flux}.cl")
    components.close(log=False)
    casa.ft(str(vis), complist=name, **options)


def model_as_casa_sees_it(casa, vis):
    shutil.rmtree("seen.ms", ignore_errors=True)
    casa.uvsub(str(shutil.copytree(vis, "seen.ms")))
    return cells(vis, "DATA") - cells("seen.ms", "CORRECTED_DATA"), by_cell(vis, "SCAN_NUMBER")


def test_model_and_residual_add_up_to_the_untouched_data(vis, invert):
    kept = {name: cells(vis, name) for name in ("DATA", "FLAG", "WEIGHT", "SIGMA", "UVW")}
    columns = column_names(vis)
    for lens in (LENS | {"q": 0.8}, LENS):
        result = invert(vis, lens=lens)
        assert not {"model_replaced", "chi2_mismatch"} & set(codes(result))
        assert_adds_up(vis)
    assert column_names(vis) - columns == {"MODEL_DATA", "RESIDUAL_DATA"}
    for name, values in kept.items():
        np.testing.assert_array_equal(cells(vis, name), values)
    model = cells(vis, "MODEL_DATA").reshape(-1, 4)
    assert not model[:, 1:3].any()
    np.testing.assert_array_equal(model[:, 0], model[:, 3])


def test_outside_the_selection_the_model_is_kept_or_is_the_default(vis, invert):
    invert(vis, scan="1~2", spw="0:0~1")
    model, scans = cells(vis, "MODEL_DATA"), by_cell(vis, "SCAN_NUMBER")
    assert (model[scans > 2].reshape(-1, 4) == [1, 0, 0, 1]).all()
    with opened(vis) as table:
        assert (np.abs(table.getcell("MODEL_DATA", 0)[:, 0]) < 0.5).tolist() == [True, True, False]
    for _ in range(2):
        assert "model_replaced" not in codes(invert(vis, scan="3~4"))
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA")[scans <= 2], model[scans <= 2])
    assert np.abs(cells(vis, "MODEL_DATA")[scans > 2]).max() < 0.5
    assert_adds_up(vis)


def test_another_programs_column_is_kept_and_comes_back(vis, invert, casa):
    models = []
    for flux in (2.0, 3.0):
        point_source(casa, vis, flux, usescratch=True)
        models.append(cells(vis, "MODEL_DATA"))
        message = invert(vis)["warnings"][0]["message"]
        assert f"restore_model({str(vis)!r}, version={len(models)})" in message
        assert not invert(vis)["warnings"]
    assert restore_model(vis, version=1) == 1
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA"), models[0])
    assert "RESIDUAL_DATA" not in column_names(vis)
    assert restore_model(vis) == 2
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA"), models[1])
    restore_model(vis)  # the first model, which the last call displaced
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA"), models[0])
    with pytest.raises(InputError, match="no such backup"):
        restore_model(vis, version=9)


def test_casas_default_model_needs_no_backup(vis, invert, casa):
    casa.clearcal(str(vis), addmodel=True)
    assert not invert(vis)["warnings"]


@pytest.mark.parametrize("source", [False, True])
@pytest.mark.parametrize("scan", ["", "2~4"])
def test_a_virtual_model_gives_way_and_comes_back(invert, casa, source, scan):
    vis = mocks.write_ms("virtual.ms", source=source)
    point_source(casa, vis, 2.0, usescratch=False)
    theirs, scans = model_as_casa_sees_it(casa, vis)
    assert np.abs(theirs).max() == pytest.approx(2)
    assert codes(invert(vis, scan=scan)) == ["model_replaced"]
    seen, outside = model_as_casa_sees_it(casa, vis)[0], (scans == 1) & bool(scan)
    assert np.abs(seen[~outside]).max() < 0.5
    np.testing.assert_allclose(seen[outside], theirs[outside], atol=1e-6)
    restore_model(vis)
    np.testing.assert_array_equal(model_as_casa_sees_it(casa, vis)[0], theirs)


@pytest.mark.slow
def test_a_multi_ms_gets_the_columns_in_each_part(vis, invert, casa):
    casa.partition(str(vis), "multi.ms", separationaxis="scan", numsubms=2, flagbackup=False)
    plain = invert(vis)
    for _ in range(2):
        result = invert("multi.ms")
        assert not result["warnings"]
    assert result["chi2"] == pytest.approx(plain["chi2"])
    assert_adds_up("multi.ms")
    point_source(casa, "multi.ms", 2.0, usescratch=True)
    assert codes(invert("multi.ms")) == ["model_replaced"]
    restore_model("multi.ms")
    assert np.abs(cells("multi.ms", "MODEL_DATA")).max() == pytest.approx(2)


def test_one_part_of_a_multi_ms_is_read_but_gets_no_column(vis, invert, casa):
    casa.partition(str(vis), "multi.ms", separationaxis="scan", numsubms=2, flagbackup=False)
    part, columns = "multi.ms/SUBMSS/multi.ms.0000.ms", column_names("multi.ms")
    for write in (lambda: invert(part), lambda: lensnoise(part, plotfile="")):
        with pytest.raises(InputError, match="one part of the multi-MS"):
            write()
    assert invert(part, savemodel="none")["nvis"] > 0
    assert column_names("multi.ms") == column_names(part) == columns


def test_a_failed_write_leaves_no_column(vis, invert, monkeypatch):
    from casa_lensmodel.casa.passes.prediction import Predictor

    columns = column_names(vis)
    monkeypatch.setattr(Predictor, "subtract", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        invert(vis)
    assert column_names(vis) == columns


def test_residualvis_images_to_the_residual(vis, invert, casa):
    grid = {"imsize": 64, "cell": "0.14arcsec", "phasecenter": 0}
    with opened(vis, write=True) as table:
        table.putcol("SIGMA", np.ones((table.nrows(), 4)))
    for _ in range(2):
        result = invert(
            vis, residualvis="left.ms", savemodel="none", spw="0:1~2", scan="2~4", **grid
        )
    assert not result["warnings"]
    assert "MODEL_DATA" not in column_names(vis)
    np.testing.assert_allclose(
        cells("left.ms", "SIGMA") ** -2, cells("left.ms", "WEIGHT"), rtol=1e-5
    )
    casa.tclean("left.ms", imagename="theirs", datacolumn="data", niter=0, pblimit=-1e-3, **grid)
    theirs, ours = (mocks.image(f"{name}.residual")[0][8:-8, 8:-8] for name in ("theirs", "out"))
    assert np.abs(theirs - ours).max() < 0.03 * np.abs(ours).max()
    casa.flagdata("left.ms", antenna="A3", flagbackup=False)
    with pytest.raises(InputError, match="was edited"):
        invert(vis, residualvis="left.ms")


@pytest.mark.parametrize("name", ["lens.ms", "lens.ms/inner.ms", "other.ms", "."])
def test_residualvis_never_replaces_an_observation(vis, invert, name):
    shutil.copytree(vis, "other.ms")
    with pytest.raises(InputError, match="choose another residualvis"):
        invert(vis, residualvis=name, overwrite=True)
