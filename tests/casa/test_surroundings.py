"""Odd paths, old names, unfilled columns, and folders that are full or forbidden."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import mocks
import numpy as np
import pytest
from casacore import tables
from mocks import LENS, cells, opened

from casa_lensmodel import InputError, lensflag, lensmask, lensnoise, lenssim, restore_model

SOURCE = {"fwhm": 0.2, "flux": 0.01}
ODD = """it's a "set" $no_such_name; `x` (1) & *~ é"""


def test_shell_characters_in_a_path_stay_text(vis, invert, originals, casa, monkeypatch):
    folder = Path(ODD).absolute()
    odd = shutil.copytree(vis, folder / f"{ODD}.ms")
    mask = shutil.copytree(originals / "lens.mask", folder / f"{ODD}.mask")
    before = set(Path().iterdir())
    assert lensflag(odd, commands=["antenna='A1'"], scan="1")["flagged_after"] > 0
    lensnoise(odd, timebin="8h", plotfile="")
    lensnoise(odd, action="restore")
    result = invert(
        odd, imagename=folder / ODD, mask=mask, residualvis=folder / "it's.ms", selfcal="p"
    )
    np.testing.assert_array_equal(cells(folder / "it's.ms", "DATA"), cells(odd, "RESIDUAL_DATA"))
    with opened(Path(result["products"]["gcal"]) / "ANTENNA") as antennas:
        assert antennas.nrows() == 14
    restore_model(odd)
    assert set(Path().iterdir()) == before


@pytest.mark.slow
def test_shell_characters_in_the_paths_of_mocks_masks_and_cubes(vis, invert, casa):
    folder = Path(ODD).absolute()
    casa.setjy(str(vis), standard="manual", fluxdensity=[3, 0, 0, 0], usescratch=False)
    odd = shutil.copytree(vis, folder / "it's.ms")
    cube = invert(odd, imagename=folder / "it's", specmode="cube", scan="1~3")
    assert "model_replaced" in mocks.codes(cube)
    assert lenssim(folder / "a'.ms", LENS, SOURCE, template=odd)["nvis"]
    plan = {"array": "alma_small", "duration": "2min", "integration": "60s", "snr": 50}
    assert lenssim(folder / "b'.ms", LENS, SOURCE, **plan)["nvis"]
    made = lensmask(odd, folder / "c'", cell=0.14, weighting="briggs")
    again = lensmask(odd, folder / "d'", cell=0.14, image=made["products"]["clean"])
    assert again["npixels"] == pytest.approx(made["npixels"], rel=0.3)


def test_a_path_that_casa_would_expand_is_refused(vis, invert, monkeypatch):
    monkeypatch.setenv("BAND", "six")
    moved = shutil.copytree(vis, "$BAND/a.ms")
    for options in ({"vis": moved}, {"imagename": "${BAND}"}, {"residualvis": "x$BAND.ms"}):
        with pytest.raises(InputError, match=r"replace \$BAND"):
            invert(**{"vis": vis} | options)


def test_a_name_may_begin_with_a_tilde(vis, invert):
    invert(vis.rename("~draft.ms"), imagename="~draft", savemodel="none")
    assert Path("~draft.lens.json").is_file()


def test_latin_1_names(vis, invert):
    from casa_lensmodel.casa.edits.gain_table import was_applied
    from casa_lensmodel.casa.ms.selection import select_sets
    from casa_lensmodel.casa.observation import open_sets

    lensflag(vis, commands=["antenna='1&2'"], plotfile="")
    names = {"ANTENNA": "NAME", "FIELD": "NAME", "OBSERVATION": "TELESCOPE_NAME"}
    for subtable, column in (names | {"HISTORY": "MESSAGE"}).items():
        with opened(vis / subtable, write=True) as table:
            table.putcell(column, 0, "Onsala#~#")
        for file in (vis / subtable).glob("table.f*"):
            file.write_bytes(file.read_bytes().replace(b"#~#", "Råö".encode("latin-1")))
    (ms,) = open_sets(select_sets(vis))
    assert ms.antenna_names[0] == ms.field_names[0] == ms.telescope == "OnsalaRåö"
    flagged = lensflag(vis, commands=["antenna='0'"], field="0")
    assert flagged["by_antenna"]["OnsalaRåö"] == 1
    assert not was_applied(Path("out.gcal"), ms)
    assert invert(vis, residualvis="left.ms")["nvis"]


@pytest.mark.parametrize("filled_rows", [0, 5])
@pytest.mark.parametrize("column", ["CORRECTED_DATA", "DATA", "FLAG", "WEIGHT"])
def test_an_unfilled_column_is_named(vis, invert, column, filled_rows):
    with opened(vis, write=True) as table:
        like = column.removeprefix("CORRECTED_")
        values, kind = table.getcol(like, 0, 5), table.getcoldesc(like)["valueType"]
        if column in table.colnames():
            table.removecols(column)
        table.addcols(tables.makearrcoldesc(column, 0, ndim=values.ndim - 1, valuetype=kind))
        if filled_rows:
            table.putcol(column, values, 0, filled_rows)
    for call in (invert, lensnoise, lambda vis: lensflag(vis, commands=["antenna='A1'"])):
        with pytest.raises(InputError, match=f"column {column} "):
            call(vis)


def test_an_unfilled_cell_of_a_subtable_is_named(vis, invert):
    with opened(vis / "SPECTRAL_WINDOW", write=True) as table:
        table.removecols("CHAN_WIDTH")
        table.addcols(tables.makearrcoldesc("CHAN_WIDTH", 0.0, ndim=1))
    with pytest.raises(InputError, match=r"column CHAN_WIDTH of .*SPECTRAL_WINDOW"):
        invert(vis)


def test_an_unwritable_folder_is_refused(vis, invert):
    locked = Path(shutil.copytree(vis, "locked/a.ms")).parent
    before = mocks.fingerprint(locked)
    locked.chmod(0o555)
    try:
        for call in (
            lambda: invert(vis, imagename="locked/out"),
            lambda: invert(vis, residualvis="locked/new/left.ms"),
            lambda: lensmask(vis, "locked/out"),
            lambda: lensnoise(vis, plotfile="locked/noise.png"),
            lambda: lensflag("locked/a.ms", outlier=5),
            lambda: lenssim("locked/mock.ms", LENS, SOURCE, template=vis),
        ):
            with pytest.raises(InputError, match="cannot write in"):
                call()
    finally:
        locked.chmod(0o755)
    assert mocks.fingerprint(locked) == before


@contextmanager
def small_disk(path):
    path.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small tmpfs cannot be mounted")
    try:
        yield path.absolute()
    finally:
        subprocess.run(["umount", path], check=True)


# Each call meets a disk with less and less room, and then one that fills once the task has begun.
ON_A_FULL_DISK = """
import os, shutil, sys, tempfile
import mocks
from casa_lensmodel import *
from casa_lensmodel.casa import startup
from casa_lensmodel.casa.ms import measurement_set
from mocks import LENS

source, original, mask = {"fwhm": 0.2, "flux": 0.01}, *sys.argv[1:3]
os.chdir(sys.argv[3])
tempfile.tempdir = os.getcwd()
startup.tasks().casalog.setlogfile("casa.log")
quick = dict(mask=mask, strength=40, report=False)
held = {key: value for key, value in LENS.items() if key != "thetaE"} | {"slope": 2}
calls = [
    lambda: lensflag("w/a.ms", commands=["antenna='A1'"], timebin="8h"),
    lambda: lensnoise("w/a.ms", timebin="8h"),
    lambda: lensmask("w/a.ms", "w/out", cell=0.14),
    lambda: lensinvert("w/a.ms", "w/out", LENS, **quick),
    lambda: lensinvert("w/a.ms", "w/out", LENS, savemodel="none", residualvis="w/b.ms", **quick),
    lambda: lenssim("w/b.ms", LENS, source, template="w/a.ms"),
    lambda: lenssim("w/b.ms", LENS, source, array="alma_small", duration="5min", nchan=1, snr=9),
]
long_calls = [
    lambda: lensfit("w/a.ms", "w/out", LENS, fixed=held, savemodel="none", **quick),
    lambda: lensscan("w/a.ms", "w/out", LENS, redshifts=[0.5, 3], **quick),
]
data = mocks.cells(original, "DATA").tobytes()
read_flags = measurement_set.MeasurementSet.read_flags

def leave(free):
    with open("w/padding", "ab") as padding:
        padding.write(bytes(max(shutil.disk_usage(".").free - free, 0)))

def fill_and_read_flags(*arguments):
    leave(0)
    return read_flags(*arguments)

cases = [(call, free) for call in calls for free in (0, 3e5, 2.5e6, 4e6, 8e6, None)]
for call, free in cases + [(call, 0) for call in long_calls]:
    shutil.copytree(original, "w/a.ms")
    if free is None:
        measurement_set.MeasurementSet.read_flags = fill_and_read_flags
    else:
        leave(int(free))
    try:
        call()
        print("done", free, flush=True)
    except InputError as error:
        assert "disk" in str(error), error
        print("refused", free, flush=True)
    measurement_set.MeasurementSet.read_flags = read_flags
    assert mocks.cells("w/a.ms", "DATA").tobytes() == data
    shutil.rmtree("w")
"""


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_full_disk_is_an_exception_in_every_task(originals, python):
    with small_disk(Path("small")) as disk:
        inputs = (originals / "lens.ms", originals / "lens.mask", disk)
        done = python("-c", ON_A_FULL_DISK, *inputs, LENSMODEL_CACHE=os.fspath(disk / "w/cache"))
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    outcomes = done.stdout.splitlines()
    assert outcomes.count("refused 0") == 9
    assert outcomes.count("done 8000000.0") >= 5
