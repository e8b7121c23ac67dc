"""A task that is killed, or meets a full disk or a lock, loses nothing."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, all_weights, cells, codes, column_names

from casa_lensmodel import InputError, lensflag, lensmask, lensnoise, lenssim, restore_model

# Runs a call with small blocks, and dies at the nth write to a column whose name ends so.
DOOMED = """
import os, resource, signal
from casacore.tables import table
import casa_lensmodel.casa.ms.access
from casa_lensmodel import *
casa_lensmodel.casa.ms.access.BLOCK_CELLS = 20000
putcol, writes = table.putcol, []
def counted(self, name, *more):
    writes.append(name.endswith({column!r}) and "trial.ms" not in self.partnames()[0])
    if sum(writes) == {nth} and writes[-1]:
        {fate}
    putcol(self, name, *more)
table.putcol = counted
{call}
"""
KILL = "self.flush(); os.kill(os.getpid(), signal.SIGKILL)"
FULL = "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
FULL += "resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000))"


@pytest.fixture
def doomed(python):
    def run(call, column, nth=2, fate=KILL):
        done = python("-c", DOOMED.format(call=call, column=column, nth=nth, fate=fate))
        assert done.returncode == -signal.SIGKILL if fate == KILL else done.returncode, done.stderr

    return run


def sacred(vis):
    return [cells(vis, name).tobytes() for name in ("DATA", "FLAG", "UVW")]


@pytest.mark.parametrize("fate", [KILL, FULL], ids=["killed", "full"])
def test_lensnoise(rapid, doomed, invert, fate):
    before, weights = sacred(rapid), all_weights(rapid)
    lensnoise(shutil.copytree(rapid, "whole.ms"), plotfile="")
    doomed(f"lensnoise({str(rapid)!r}, plotfile='')", "WEIGHT", fate=fate)
    assert sacred(rapid) == before
    assert fate == FULL or all_weights(rapid)["WEIGHT"] not in (
        weights["WEIGHT"],
        all_weights("whole.ms")["WEIGHT"],
    )
    for task in (invert, lensflag):
        with pytest.raises(InputError, match="half-written"):
            task(rapid)
    lensnoise(shutil.copytree(rapid, "undone.ms"), action="restore")
    assert all_weights("undone.ms") == weights
    assert codes(lensnoise(rapid)) == ["unfinished_write"]
    assert all_weights(rapid) == all_weights("whole.ms")
    lensnoise(rapid, action="restore")
    assert all_weights(rapid) == weights


def test_restoring_the_weights(rapid, doomed):
    weights = all_weights(rapid)
    lensnoise(rapid)
    doomed(f"lensnoise({str(rapid)!r}, action='restore')", "WEIGHT")
    lensnoise(rapid, action="restore")
    assert all_weights(rapid) == weights


def test_lensflag(rapid, doomed, casa, monkeypatch):
    monkeypatch.setattr("casa_lensmodel.casa.ms.access.BLOCK_CELLS", 20000)  # as in the killed run
    mocks.add_interference(rapid)
    before, weights = sacred(rapid), all_weights(rapid)
    whole = lensflag(shutil.copytree(rapid, "whole.ms"), outlier=5)
    doomed(f"lensflag({str(rapid)!r}, outlier=5)", "FLAG")
    assert 0 < cells(rapid, "FLAG").mean() < whole["flagged_after"]
    assert lensflag(rapid, outlier=5)["flagversions"] == ["lensflag_1"]
    np.testing.assert_array_equal(cells(rapid, "FLAG"), cells("whole.ms", "FLAG"))
    casa.flagmanager(str(rapid), mode="restore", versionname="lensflag_1")
    assert (sacred(rapid), all_weights(rapid)) == (before, weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "fate"),
    [("BACKUP_1", KILL), ("RESIDUAL_DATA", KILL), ("RESIDUAL_DATA", FULL)],
    ids=["backup", "model", "full"],
)
def test_lensinvert(vis, doomed, invert, originals, casa, column, fate):
    casa.setjy(str(vis), standard="manual", fluxdensity=[3, 0, 0, 0], usescratch=True)
    before, theirs = sacred(vis), cells(vis, "MODEL_DATA")
    mask = str(originals / "lens.mask")
    doomed(
        f"lensinvert({str(vis)!r}, 'out', {LENS}, mask={mask!r}, strength=40)", column, fate=fate
    )
    assert sacred(vis) == before
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA"), theirs)
    casa.listobs(str(vis))
    assert "model_replaced" in codes(invert(vis))
    np.testing.assert_allclose(
        cells(vis, "MODEL_DATA") + cells(vis, "RESIDUAL_DATA"), cells(vis, "DATA"), atol=1e-6
    )
    assert not [name for name in column_names(vis) if name.startswith("LENSMODEL")]
    assert not list(vis.glob(".lensmodel*"))
    restore_model(vis)
    np.testing.assert_array_equal(cells(vis, "MODEL_DATA"), theirs)


def test_lenssim(vis, doomed):
    source = {"fwhm": 0.2, "flux": 0.01}
    lenssim("mock.ms", LENS, source, template=vis)
    before = mocks.fingerprint("mock.ms")
    doomed(f"lenssim('mock.ms', {LENS}, {source}, template={str(vis)!r}, seed=1)", "DATA")
    assert mocks.fingerprint("mock.ms") == before
    lenssim("mock.ms", LENS, source, template=vis, seed=1)
    assert not list(Path().glob(".lensmodel*"))


def test_products_appear_together_or_not_at_all(vis, invert, monkeypatch):
    invert(vis, imagename="products/a")
    before = mocks.fingerprint("products")
    monkeypatch.setattr("casa_lensmodel.tasks.outputs.inversion.write_mesh_file", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        invert(vis, imagename="products/a", strength=10)
    assert mocks.fingerprint("products") == before


def test_locks_give_messages(rapid):
    from casa_lensmodel.casa.startup import tools

    calls = [lambda: lensnoise(rapid, scan="1"), lambda: lensflag(rapid, commands=["antenna='A1'"])]
    code = "import sys; from casacore.tables import table; "
    code += "t = table(sys.argv[1], readonly=False, lockoptions='permanent'); "
    code += "print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code, rapid], stdin=-1, stdout=-1, text=True
    ) as holder:
        holder.stdout.readline()
        for call in (*calls, lambda: lensmask(rapid, "out", scan="1")):
            with pytest.raises(InputError, match="another process has locked"):
                call()
        holder.communicate("\n")
    tool = tools().ms()
    tool.open(str(rapid))
    try:
        for call in calls:
            with pytest.raises(InputError, match=r"ms\.close"):
                call()
    finally:
        tool.close()


def test_a_task_holds_its_lock_from_start_to_end(rapid, invert, monkeypatch):
    """The rivals come while the first task measures, when it has no table open."""
    from concurrent.futures import ThreadPoolExecutor

    from casa_lensmodel.pipeline.surveying import NoiseSurveyor

    rivals = [
        lambda: lensnoise(rapid, plotfile=""),
        lambda: lensnoise(rapid, action="restore"),
        lambda: lensflag(rapid, outlier=5, plotfile=""),
        lambda: invert(rapid),
        lambda: restore_model(rapid),
    ]
    survey, refusals, before = NoiseSurveyor.survey, [], all_weights(rapid)

    def survey_among_rivals(*arguments):
        monkeypatch.setattr(NoiseSurveyor, "survey", survey)
        with ThreadPoolExecutor(1) as pool:
            refusals.extend(str(pool.submit(rival).exception()) for rival in rivals)
        return survey(*arguments)

    monkeypatch.setattr(NoiseSurveyor, "survey", survey_among_rivals)
    lensnoise(rapid, plotfile="")
    assert ["another task is writing" in each for each in refusals] == [True] * len(rivals)
    lensnoise(rapid, action="restore")
    assert all_weights(rapid) == before
    assert not list(rapid.glob("LENSMODEL*"))
