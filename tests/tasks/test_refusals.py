"""Bad input stops before the long work, and changes nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, fingerprint, opened

from casa_lensmodel import InputError, lensfit, lensinvert, lensmask
from casa_lensmodel.casa.images.sky_images import open_image
from casa_lensmodel.casa.startup import tools


@pytest.fixture
def refused(vis, invert, monkeypatch):
    """Checks that lensinvert refuses with this message, without solving or writing anything."""

    def check(message, **options):
        with monkeypatch.context() as patch:
            patch.setattr("casa_lensmodel.likelihood.inverter.Inverter.invert", None)
            before = fingerprint(vis.parent)
            with pytest.raises(InputError, match=message):
                invert(**({"vis": vis} | options))
            assert fingerprint(vis.parent) == before

    return check


def edit_mask(path, change):
    with open_image(Path(path)) as image:
        image.putchunk(change(image.getchunk()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vis": "absent.ms"}, "does not exist"),
        ({"vis": "."}, "not a Measurement Set"),
        ({"vis": ["lens.ms", "lens.ms/"]}, "twice"),
        ({"field": "J0751"}, "is empty.*0 'field0'"),
        ({"spw": "7"}, "is empty"),
        ({"uvrange": ">1000km"}, "is empty"),
        ({"lens": {"thetaE": 1, "shaer": 0.1}}, "did you mean 'shear'"),
        ({"lens": {"thetaE": 1, "q": 0}}, "out of range"),
        ({"lens": ""}, "lens is empty"),
        ({"imsize": 200000}, "GB of memory"),
        ({"cell": "1uas"}, "GB of memory"),
        ({"cell": "1.5Jy"}, "cell is"),
        ({"imsize": 16}, "falls outside the grid"),
        ({"mask": "absent.mask"}, "does not exist"),
        ({"residualvis": "out.residual"}, "another product"),
        ({"imagename": ""}, "imagename is"),
        ({"imagename": "lens.ms/table.dat/x"}, "cannot write"),
        ({"regularization": "smooth"}, "one of 'curvature'"),
        ({"strength": -1}, "positive number"),
        ({"nthreads": 1.5}, "whole number"),
        ({"regularisation": "gradient"}, "did you mean 'regularization'"),
    ],
)
def test_bad_parameters(refused, options, message):
    refused(message, **options)


def test_a_read_only_set(vis, refused, invert):
    for path in (vis, *vis.rglob("*")):
        path.chmod(0o555)
    try:
        refused("read-only.*savemodel='none'")
        before = fingerprint(vis)
        assert invert(vis, savemodel="none")["nvis"]
        assert fingerprint(vis) == before
    finally:
        for path in (vis, *vis.rglob("*")):
            path.chmod(0o755)


def test_a_set_that_is_open_in_a_casa_tool(vis, refused):
    table = tools().table()
    table.open(str(vis))
    try:
        refused(r"tb\.close")
    finally:
        table.close()


def test_a_set_that_another_process_has_locked(vis, refused):
    code = "from casacore.tables import table; t = table('lens.ms', readonly=False, "
    code += "lockoptions='permanent'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1, text=True) as holder:
        holder.stdout.readline()
        refused("close it in any other program")
        holder.communicate("\n")


def test_a_full_disk(refused, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    refused("GB of disk")


def test_everything_flagged(vis, refused):
    with opened(vis, write=True) as table:
        table.putcol("FLAG_ROW", np.ones(table.nrows(), bool))
    refused("no selected visibility is usable")


def test_fields_that_do_not_overlap(refused):
    refused("0 'field0'.*1 'field1'", vis=mocks.write_ms("two.ms", fields=[(0, 0), (900, 0)]))


def test_an_empty_mask_and_a_mask_of_noise(originals, refused, invert):
    edit_mask(shutil.copytree(originals / "lens.mask", "empty.mask"), np.zeros_like)
    refused("is empty", mask="empty.mask")
    noise = mocks.write_ms("noise.ms", (np.zeros((1, 2)), np.zeros(1)))
    refused("holds no emission", vis=noise, strength="auto", sourcemodel="auto")
    refused("nothing is detected", vis=noise, mask="")
    assert "no_emission" in mocks.codes(invert(noise))


def test_a_name_that_is_too_long_for_a_file_is_refused(vis, invert):
    with pytest.raises(InputError, match="too long for a file"):
        invert(vis, imagename="x" * 300)


@pytest.mark.slow
def test_what_a_task_may_replace(vis, invert, refused, casa):
    invert(vis)
    invert(vis, strength=20)
    lensfit(
        vis,
        "out",
        LENS | {"thetaE": 1.02},
        fixed={k: v for k, v in LENS.items() if k != "thetaE"} | {"slope": 2},
        sourcemodel="mesh",
    )
    refused("is a product of lensfit; use overwrite=True")
    invert(vis, overwrite=True)

    edit_mask("out.mask", lambda pixels: np.roll(pixels, 1, axis=0))
    refused("out.mask exists, and was edited")
    with pytest.raises(InputError, match="was edited"):
        lensmask(vis, "out")
    edited = mocks.image("out.mask")[0]
    lensinvert(vis, "out", LENS, strength=40, overwrite=True)
    np.testing.assert_array_equal(mocks.image("out.mask")[0], edited)

    path = Path("out.lens.json")
    path.write_text(path.read_text().replace('"q": 0.7', '"q": 0.75'))
    refused("lens.json exists, and was edited", mask="")

    casa.tclean(
        str(vis), imagename="theirs", imsize=64, cell="0.1arcsec", niter=0, datacolumn="data"
    )
    refused("was not made by casa_lensmodel", imagename="theirs")
    assert invert(vis, imagename="theirs", overwrite=True)["nvis"]
    Path("folder.model/notes").mkdir(parents=True)
    refused("remove it yourself", imagename="folder", overwrite=True)
