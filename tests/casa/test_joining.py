"""CASA's concat, virtualconcat and split, on our mocks and on the sets that we have written to."""

import shutil

import numpy as np
import pytest
from mocks import LENS, all_weights, cells, opened
from storages import contents

from casa_lensmodel import InputError, lensnoise, lenssim, restore_model

SOURCE = {"dra": 0.38, "ddec": -0.12, "fwhm": 0.3, "flux": 0.01}


@pytest.fixture(scope="module")
def _mock(tmp_path_factory):
    path = tmp_path_factory.mktemp("mock") / "mock.ms"
    plan = {"duration": "4min", "integration": "60s", "nchan": 2, "direction": "J2000 2rad -0.5rad"}
    lenssim(path, LENS, SOURCE, array="alma_small", snr=100, **plan)
    return path


def pair(mock, later):
    """Two copies of a mock; CASA joins sets in the order of their times."""
    names = [shutil.copytree(mock, name) for name in ("ours.ms", "other.ms")]
    with opened("other.ms", write=True) as table:
        table.putcol("TIME", table.getcol("TIME") + (1000 if later else -1000))
    return names if later else names[::-1]


@pytest.mark.parametrize("task", ["concat", "virtualconcat"])
def test_mocks_are_joined_and_split(_mock, casa, task):
    data = cells(_mock, "DATA")
    getattr(casa, task)(pair(_mock, True), "both.ms")
    casa.split("both.ms", "split.ms", datacolumn="data", keepmms=False)
    np.testing.assert_array_equal(cells("split.ms", "DATA"), np.tile(data, 2))


@pytest.mark.slow
@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("task", ["concat", "virtualconcat"])
def test_the_manuals_call_prepares_a_set_of_ours_and_an_untouched_one(
    _mock, casa, invert, task, later
):
    names = pair(_mock, later)
    lensnoise("ours.ms", plotfile="")
    invert("ours.ms")
    weights = {"ours.ms": cells("ours.ms", "WEIGHT_SPECTRUM")}
    weights["other.ms"] = np.repeat(cells("other.ms", "WEIGHT").reshape(-1, 2), 2, axis=0).ravel()
    for name in names:
        casa.mstransform(name, f"ready-{name}", datacolumn="data", usewtspectrum=True)
    getattr(casa, task)([f"ready-{name}" for name in names], "both.ms")
    casa.split("both.ms", "split.ms", datacolumn="data", keepmms=False)
    wanted = np.concatenate([weights[name] for name in names])
    np.testing.assert_allclose(cells("split.ms", "WEIGHT_SPECTRUM"), wanted, rtol=1e-5)
    np.testing.assert_array_equal(cells("split.ms", "DATA"), np.tile(cells(_mock, "DATA"), 2))


@pytest.mark.slow
@pytest.mark.parametrize("later", [False, True])
def test_what_concat_copies_along_does_no_harm(_mock, casa, invert, later):
    names = pair(_mock, later)
    lensnoise("ours.ms", plotfile="")
    invert("ours.ms")
    casa.concat(names, "both.ms")
    before, weights = contents("both.ms", ["DATA", "MODEL_DATA"]), all_weights("both.ms")
    with pytest.raises(InputError, match="concat copies" if later else "no backup"):
        lensnoise("both.ms", action="restore")
    lensnoise("both.ms", plotfile="")
    invert("both.ms")
    casa.split("both.ms", "split.ms", datacolumn="data")
    restore_model("both.ms")
    lensnoise("both.ms", action="restore")
    assert all_weights("both.ms") == weights
    assert contents("both.ms", ["DATA", "MODEL_DATA"]) == before
