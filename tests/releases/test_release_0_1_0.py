"""What users stored with release 0.1.0, and the scripts that they wrote for it, still work."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from releases import script_0_1_0 as script

import casa_lensmodel as lm

ARCHIVE = Path(__file__).with_name("stored_0_1_0.tar.xz")


def unpack(folder):
    """Unpack what the release left, and return the results that it gave."""
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, **({"filter": "tar"} if hasattr(tarfile, "tar_filter") else {}))
    return json.loads((folder / "results.json").read_text())


@pytest.fixture
def old(tmp_path):
    return unpack(tmp_path)


def column(name):
    with tables.table("a.ms", ack=False) as table:
        return table.getcol(name)


def missing_keys(old, new, path=""):
    """Yield the path of each key of `old`, at any depth, that `new` lacks."""
    if isinstance(old, dict):
        for key, value in old.items():
            if key in new:
                yield from missing_keys(value, new[key], f"{path}.{key}")
            else:
                yield f"{path}.{key}"
    elif isinstance(old, list):
        for before, after in zip(old, new, strict=False):
            yield from missing_keys(before, after, path)


def test_its_lens_files_and_checkpoints_give_the_same_lens(old):
    for name in ("fit.lens.json", "fit.checkpoint.json"):
        assert lm.raytrace(name, 0.8, -0.6) == pytest.approx(old["raytrace"], abs=1e-3)
    assert lm.raytrace("fit.lens.json", 0.8, -0.6) == pytest.approx(old["raytrace"], rel=1e-12)
    exported = lm.export_lens("fit.lens.json", "lenstronomy")
    assert exported["lens_model_list"] == old["lenstronomy"]["lens_model_list"]
    for now, then in zip(exported["kwargs_lens"], old["lenstronomy"]["kwargs_lens"], strict=True):
        assert now == pytest.approx(then)


def test_its_meshes_images_and_samples_are_drawn(old):
    assert len(lm.draw("fit", "summary").axes) >= 8
    (panel, *_) = lm.draw("nested", "corner").axes
    spread_mas = 1e3 * np.std(fits.getdata("nested.samples.fits")["thetaE"])
    assert 4 * spread_mas < np.ptp(panel.get_xlim()) < 16 * spread_mas


def test_its_backups_bring_back_the_flags_the_weights_and_the_model(old, casa):
    data = column("DATA")
    assert lm.restore_model("a.ms") == 1
    assert (column("MODEL_DATA") == 3 + 4j).all()
    assert not np.array_equal(column("WEIGHT"), np.load("weights.npy"))
    lm.lensnoise("a.ms", action="restore")
    np.testing.assert_array_equal(column("WEIGHT"), np.load("weights.npy"))
    assert column("FLAG").any()
    casa.flagmanager("a.ms", mode="restore", versionname="lensflag_1")
    assert not column("FLAG").any()
    np.testing.assert_array_equal(column("DATA"), data)


@pytest.mark.slow
def test_its_fit_is_resumed_and_its_products_are_replaced(old):
    start = script.LENS | {"thetaE": 1.03}
    result = lm.lensfit(imagename="fit", lens=start, fixed=script.HELD, **script.COMMON)
    assert result["converged"]
    for key in ("thetaE", "dra", "ddec"):
        assert abs(result["lens"][key] - old["lensfit"]["lens"][key]) < 0.5 * result["errors"][key]
    lm.restore_model("a.ms")
    assert (column("MODEL_DATA") == 3 + 4j).all()


@pytest.mark.slow
def test_its_script_runs_and_finds_every_key_that_it_could_read(tmp_path):
    old = unpack(tmp_path / "old")
    del old["nested"]  # sampling takes long, and is not repeated
    new = json.loads(json.dumps(script.main()))
    assert list(missing_keys(old, new)) == []
    assert new["mesh"] == old["mesh"]
    assert new["solution"] == pytest.approx(old["solution"], rel=1e-3)
    shift = new["lensfit"]["lens"]["thetaE"] - old["lensfit"]["lens"]["thetaE"]
    assert abs(shift) < 0.5 * old["lensfit"]["errors"]["thetaE"]
