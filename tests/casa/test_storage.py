"""Every edit works, and is undone exactly, however the columns are stored and wherever it dies."""

import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import mocks
import numpy as np
import pytest
from casacore import tables
from mocks import cells, codes, column_names, opened
from storages import CUBES, LAYOUTS, contents, in_layout, store

from casa_lensmodel import InputError, lensflag, lensnoise, restore_model
from casa_lensmodel.casa.ms.restructure import Change, change_columns, is_torn
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import open_sets

WEIGHTS = {"WEIGHT", "SIGMA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"}
MODELS = {"MODEL_DATA", "RESIDUAL_DATA"}
FLAGS = {"FLAG", "FLAG_ROW"}
FLAGGING = {"commands": ["antenna='A3'"], "spw": "0:0,1", "plotfile": ""}


@pytest.fixture(scope="module")
def _small(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small.ms"
    bands = ((100e9, 101e9), (102e9, 103e9))
    return mocks.rapid_ms(path, antennas=5, times=40, hours=1 / 9, scan=20, frequencies=bands)


@pytest.fixture
def small(_small):
    return Path(shutil.copytree(_small, Path("set/small.ms").absolute()))


@pytest.fixture
def write_model():
    """Writes a point source as the model, by the code that the tasks use, with no fit before it."""
    from casa_lensmodel.casa.edits.model_columns import write_model
    from casa_lensmodel.casa.ms.directions import SkyGrid
    from casa_lensmodel.casa.ms.logbook import task_log
    from casa_lensmodel.casa.ms.selection import select_sets
    from casa_lensmodel.casa.observation import Observation
    from casa_lensmodel.casa.passes.prediction import Predictor
    from casa_lensmodel.imaging.backends import choose_gridder

    def write(vis):
        with task_log("lensinvert", ""):
            observation, image = Observation(select_sets(vis)), np.zeros((32, 32))
            image[16, 16] = 0.25
            sky = SkyGrid.at(observation.origin, image.shape, 0.1, observation.origin)
            write_model(observation.sets[0], Predictor(sky, image, choose_gridder("ducc0", 1)))

    return write


def changed(before, vis):
    after = contents(vis)
    return {name for name in before | after if before.get(name, 0) != after.get(name, 0)}


def managers(vis):
    with opened(vis) as table:
        return {name: table.getdminfo(name)["TYPE"] for name in table.colnames()}


@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(name, marks=() if name in ("dysco shared", "hypercube") else pytest.mark.slow)
        for name in LAYOUTS
    ],
)
def test_every_edit_works_and_is_undone_bit_for_bit(small, casa, write_model, layout):
    truth = np.median(mocks.true_sigmas(small))
    before, stored = contents(in_layout(small, layout, casa)), managers(small)

    result = lensnoise(small, plotfile="")
    assert ("weights_rounded" in codes(result)) == layout.startswith("dysco")
    assert changed(before, small) == {"WEIGHT", "WEIGHT_SPECTRUM"}
    assert np.median(cells(small, "WEIGHT_SPECTRUM")) ** -0.5 == pytest.approx(
        1.1 * truth, rel=0.06
    )
    assert not lensnoise(small, action="restore")["warnings"]
    assert not changed(before, small)

    for _ in range(2):
        write_model(small)
    assert changed(before, small) == MODELS | {"MODEL_DATA_BACKUP_1"}
    model = cells(small, "MODEL_DATA")
    np.testing.assert_allclose(np.abs(model).reshape(-1, 4) - [0.25, 0, 0, 0.25], 0, atol=1e-5)
    np.testing.assert_allclose(
        model + cells(small, "RESIDUAL_DATA"), cells(small, "CORRECTED_DATA"), atol=1e-6
    )
    assert restore_model(small) == 1
    assert not changed(before, small)

    (version,) = lensflag(small, **FLAGGING)["flagversions"]
    assert changed(before, small) == FLAGS
    assert cells(small, "FLAG").mean() == pytest.approx(4 / 10 * 3 / 4)
    casa.flagmanager(str(small), mode="restore", versionname=version)
    assert not changed(before, small)
    assert managers(small) == stored


@contextmanager
def deaths(folder, monkeypatch):
    """Yields a list of copies of the folder, one for each different state that its files are in
    just before or after a call that can change them. A kill there would leave just those files.
    """
    copies, seen, busy = [], set(), []

    def copy():
        if busy:
            return
        busy.append(True)
        # Closing a lock file would drop casacore's lock, which does no harm here.
        state = mocks.fingerprint(folder).items()
        drafts = ("/.lensmodel-", "/LENSMODEL_CHANGE/", "/LENSMODEL_LOCK", "/HISTORY/")
        state = frozenset(each for each in state if not any(name in each[0] for name in drafts))
        if state not in seen:
            seen.add(state)
            copies.append(shutil.copytree(folder, Path(f"death{len(copies)}"), symlinks=True))
        busy.clear()

    def watch(owner, name):
        call = getattr(owner, name)

        def watched(*args, **kwargs):
            copy()
            result = call(*args, **kwargs)
            copy()
            return result

        patch.setattr(owner, name, watched)

    with monkeypatch.context() as patch:
        for name in ("addcols", "renamecol", "removecols", "putcol", "putcolkeyword", "flush"):
            watch(tables.table, name)
        for name in ("rename", "replace", "unlink"):
            watch(Path, name)
        yield copies


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["weights", "restore weights", "model", "restore model", "flags"])
@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(name, marks=() if name == "dysco shared" else pytest.mark.exhaustive)
        for name in LAYOUTS
    ],
)
def test_a_death_at_any_step_loses_nothing(small, casa, write_model, monkeypatch, layout, edit):
    original = contents(in_layout(small, layout, casa))

    def undo_flags(vis):
        casa.flagmanager(str(vis), mode="restore", versionname="lensflag_1")

    own, do, undo = {
        "weights": (
            WEIGHTS,
            lambda vis: lensnoise(vis, plotfile=""),
            lambda vis: lensnoise(vis, action="restore"),
        ),
        "model": (MODELS, write_model, restore_model),
        "flags": (FLAGS, lambda vis: lensflag(vis, **FLAGGING), undo_flags),
    }[edit.removeprefix("restore ")]
    restoring = edit.startswith("restore")
    if restoring:
        do(small)
    start = contents(small)
    with deaths(small.parent, monkeypatch) as copies:
        (undo if restoring else do)(small)
    finished = contents(small)
    assert finished != start
    assert len(copies) > 2

    tried = []
    for folder in copies:
        vis = folder / small.name
        if is_torn(vis):
            assert layout == "multi-MS"
            open_sets(select_sets(vis))  # as every task does first
        left = contents(vis)
        assert all(left[name] == original[name] for name in original.keys() - own), folder
        if own == MODELS:
            assert left["MODEL_DATA"] in (start["MODEL_DATA"], finished["MODEL_DATA"])
        if own == FLAGS:
            assert not (cells(vis, "FLAG") & ~cells(small, "FLAG")).any()
        # Deaths that differ only in how far a column is filled leave the same to be done.
        records = {str(each.relative_to(folder)) for each in folder.rglob("*.json")}
        records |= {each.name for each in folder.glob("*.flagversions/*/*")}
        if (state := (records, changed(start, vis), changed(finished, vis))) in tried:
            continue
        tried.append(state)
        if restoring:
            with suppress(InputError):  # It may have been done but for the clearing up.
                undo(vis)
        else:
            do(vis)
            assert not changed(finished, vis), folder
            undo(vis)
        assert not changed(original, vis), folder


def test_dysco_weights_suit_stokes_i_and_their_rounding_is_counted(small):
    """One hand is twice as noisy as the other, and one antenna far noisier than the rest."""

    def louder(cell, row):
        return cell * [1, 1, 1, 2] * (300 if row["ANTENNA2"] == 4 else 1)

    mocks.change_cells(small, "DATA", louder)
    store(small, "DyscoStMan", [["WEIGHT_SPECTRUM"]])
    exact = store(shutil.copytree(small, "exact.ms"), "StandardStMan", [["WEIGHT_SPECTRUM"]])
    before = contents(small)
    lensnoise(exact, plotfile="")
    warnings = {each["code"]: each["message"] for each in lensnoise(small, plotfile="")["warnings"]}
    found, wanted = (cells(vis, "WEIGHT_SPECTRUM").reshape(-1, 4) for vis in (small, exact))
    kept = mocks.by_cell(small, "ANTENNA2")[::4] != 4
    assert not found[~kept].any()
    assert f"and {found[~kept].size} became zero" in warnings["weights_rounded"]
    variances = (1 / wanted[kept][:, [0, 3]]).mean(axis=1)
    np.testing.assert_allclose(1 / found[kept, 0], variances, rtol=0.01)
    lensnoise(small, scan="1", plotfile="")
    lensnoise(small, action="restore")
    assert not changed(before, small)


def test_a_set_that_was_compressed_after_lensnoise_is_restored_as_far_as_it_can_be(small):
    original = contents(small)
    lensnoise(small, plotfile="")
    data = contents(store(small, "DyscoStMan", [["DATA", "WEIGHT_SPECTRUM"]]))["DATA"]
    assert "weights_rounded" in codes(lensnoise(small, action="restore"))
    assert changed(original | {"DATA": data}, small) == {"WEIGHT_SPECTRUM"}
    np.testing.assert_allclose(
        cells(small, "WEIGHT_SPECTRUM"), mocks.true_sigmas(small) ** -2, rtol=1e-3
    )


def test_an_empty_spectrum_that_shares_its_manager_is_set_aside_and_comes_back(small):
    with opened(small, write=True) as table:
        table.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
    before, stored = contents(small), managers(small)
    lensnoise(small, plotfile="")
    assert cells(small, "WEIGHT_SPECTRUM").min() > 0
    lensnoise(small, action="restore")
    assert not changed(before, small)
    assert managers(small) == stored


def test_what_the_first_release_left_in_a_shared_manager_is_never_removed(small, write_model):
    store(small, "DyscoStMan", [CUBES])
    with opened(small, write=True) as table:
        table.renamecol("MODEL_DATA", "LENSMODEL_DISPLACED_0")
        table.renamecol("CORRECTED_DATA", "LENSMODEL_UNFINISHED_MODEL_DATA")
    before = contents(small)
    lensnoise(small, plotfile="")
    write_model(small)
    assert restore_model(small) == 0
    lensnoise(small, action="restore")
    assert not changed(before, small)


@pytest.mark.parametrize("change", [Change(["MODEL_DATA"]), Change([], {"WEIGHT_SPECTRUM": "W"})])
def test_a_change_that_a_manager_does_not_allow_is_refused(small, change):
    before = contents(store(small, "DyscoStMan", [CUBES]))
    with pytest.raises(InputError, match="DyscoStMan"):
        change_columns(small, change)
    assert not changed(before, small)


def test_an_unknown_manager_is_refused_before_any_work(small, invert):
    with opened(small, write=True) as table:
        column = tables.makearrcoldesc("MODEL_DATA", 0j, ndim=2, valuetype="complex")
        engine = {"TYPE": "VirtualTaQLColumn", "NAME": "e", "SPEC": {"TAQLCALCEXPR": "2*DATA"}}
        table.addcols(tables.maketabdesc(column), engine)
    before = mocks.fingerprint(small)
    with pytest.raises(InputError, match=r"MODEL_DATA.*VirtualTaQLColumn.*savemodel='none'"):
        invert(small)
    assert mocks.fingerprint(small) == before


def test_a_set_that_the_caller_has_open_in_python_casacore_is_written_too(small, write_model):
    before = contents(small)
    with opened(small) as table:
        write_model(small)
        assert np.abs(table.getcol("MODEL_DATA")).max() == pytest.approx(0.25, rel=1e-4)
    restore_model(small)
    assert not changed(before, small)


@pytest.mark.parametrize("default", [False, True])
def test_the_first_model_is_undone_once(small, casa, write_model, default):
    if default:
        casa.clearcal(str(small), addmodel=True)
    before = contents(small)
    for _ in range(2):
        write_model(small)
    assert restore_model(small) == 0
    assert not changed(before, small)
    with pytest.raises(InputError, match="no such backup"):
        restore_model(small)
    casa.clearcal(str(small), addmodel=True)


def test_restoring_goes_back_in_order_and_never_takes_another_programs_model(
    small, casa, write_model
):
    def their_model():
        casa.setjy(str(small), standard="manual", fluxdensity=[3, 0, 0, 0], usescratch=True)
        return cells(small, "MODEL_DATA")

    write_model(small)
    theirs = their_model()
    assert restore_model(small) == 0
    assert MODELS & column_names(small) == {"MODEL_DATA"}
    np.testing.assert_array_equal(cells(small, "MODEL_DATA"), theirs)
    write_model(small)
    casa.delmod(str(small), scr=True)
    casa.clearcal(str(small), addmodel=True)
    write_model(small)
    assert restore_model(small) == 0
    assert np.abs(cells(small, "MODEL_DATA")).max() == 1
    assert restore_model(small) == 1
    np.testing.assert_array_equal(cells(small, "MODEL_DATA"), theirs)


def test_a_model_of_the_first_release_is_undone_too(small, casa, write_model):
    """That one has no note of what came before it."""

    def write_as_then():
        write_model(small)
        with opened(small, write=True) as table:
            table.removecolkeyword("MODEL_DATA", "LENSMODEL_BEFORE")

    for version in (0, 1):
        before = contents(small)
        write_as_then()
        write_model(small)
        assert restore_model(small) == version
        assert not changed(before, small)
        casa.setjy(str(small), standard="manual", fluxdensity=[3, 0, 0, 0], usescratch=True)
