"""Selections and options as users write them, and what a set says of its channels."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy import units as u
from casacore import tables

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.casa.ms.channels import Channels, CubeRequest
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection, spell_selections
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.tasks.framework.words import parse_arguments


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    """Window 0 runs from 100 up to 107 GHz, and window 1 from 120 down to 117."""
    frequencies = (100e9 + 1e9 * np.arange(8), 120e9 - 1e9 * np.arange(4))
    path = tmp_path_factory.mktemp("windows") / "a.ms"
    return mocks.write_ms(path, antennas=3, times=2, frequencies=frequencies)


@pytest.mark.parametrize(
    ("spw", "expected", "is_cut"),
    [
        ("0:2~3,1", {0: [2, 3], 1: [0, 1, 2, 3]}, False),
        ("0:5~999", {0: [5, 6, 7]}, True),
        ("0:0~999^3", {0: [0, 3, 6]}, True),
        ("*:2~5", {0: [2, 3, 4, 5], 1: [2, 3]}, False),
        ("*:5~6", {0: [5, 6]}, False),
        ("*:100~101GHz", {0: [0, 1]}, False),
        ("0~1:105.5~107.2GHz;117~118GHz", {0: [6, 7], 1: [2, 3]}, False),
        ("0:90~101.2ghz", {0: [0, 1]}, True),
        ("1:117.5~119.2GHz", {1: [1, 2]}, False),
    ],
)
def test_only_the_channels_asked_for_are_selected(windows, spw, expected, is_cut):
    ms = MeasurementSet(windows, Selection(spw=spw))
    assert {k: ms.windows[k].channels.tolist() for k, _ in ms.selected_rows} == expected
    codes = [notice.code for notice in ms.selection.notices(ms.path)]
    assert codes == (["channels_beyond_window"] if is_cut else [])
    by_casa = tools().ms().msseltoindex(str(windows), spw=ms.selection.spw_for_casa(windows))
    assert by_casa["spw"].tolist() == list(expected)


@pytest.mark.parametrize(
    "spw", ["0:8", "0:50~60", "0:0;9", "1:4~5,0", "0:100~101GHz;150~160GHz", "0:50~60GHz,1"]
)
def test_a_range_outside_its_window_is_refused(windows, spw):
    with pytest.raises(InputError, match=r"is empty: window \d has channels 0~"):
        MeasurementSet(windows, Selection(spw=spw))


@pytest.mark.parametrize(
    ("given", "nsets", "expected"),
    [
        (np.int32(3), 1, "3"),
        ([0, 1], 1, "0,1"),
        (np.arange(3), 2, "0,1,2"),
        (range(2), 1, "0,1"),
        ([], 2, ""),
        ([0, 1], 2, ["0", "1"]),
        ([[0, 1], "2:0~5"], 2, ["0,1", "2:0~5"]),
    ],
)
def test_numbers_as_a_selection(given, nsets, expected):
    assert spell_selections({"spw": given}, ["a.ms"] * nsets) == {"spw": expected}


@pytest.mark.parametrize("given", [-1, True, [0.5], None])
def test_other_numbers_are_no_selection(given):
    with pytest.raises(InputError, match="whole numbers"):
        spell_selections({"scan": given}, "a.ms")


def test_tasks_and_problems_take_numbers_capitals_and_quantities(vis, originals, invert):
    expected = invert(vis, spw="1", scan="1,3", regularization="gradient", savemodel="none")
    loose = {
        "spw": [1],
        "scan": np.array([1, 3]),
        "datacolumn": "DATA",
        "regularization": "Gradient",
        "stride": "AUTO",
        "cell": [140 * u.mas, 0.14],
    }
    result = invert(vis, savemodel="NONE", sources="Shared", offsets=[[0, 0]] * u.mas, **loose)
    solution = LensProblem.from_ms(vis, originals / "lens.mask", **loose).invert(mocks.LENS, 40.0)
    assert result["nvis"] == expected["nvis"]
    assert [result["chi2"], solution.chi2] == pytest.approx([expected["chi2"]] * 2, rel=1e-6)


def test_the_same_on_the_command_line():
    words = ["spw=[0, 1]", "field=[007]", "redshifts=None,5.6", "cosmology={H0: 70, Om0: 0.3}"]
    assert parse_arguments(Description.read("lensfit"), words) == {
        "spw": [0, 1],
        "field": ["007"],
        "redshifts": [None, 5.6],
        "cosmology": {"H0": 70, "Om0": 0.3},
    }


def test_the_rest_frequency_is_found_among_rows_that_have_none(vis):
    with (
        tables.default_ms_subtable("SOURCE", f"{vis}/SOURCE", _source_description()) as source,
        mocks.opened(Path(vis, "FIELD"), write=True) as field,
    ):
        source.addrows(5)
        source.putcol("SOURCE_ID", [1, 0, 0, 0, 0])
        source.putcol("SPECTRAL_WINDOW_ID", [0, -1, 0, 0, 0])
        for row, hertz in ((1, 90e9), (3, 0.0), (4, 101e9)):
            source.putcell("REST_FREQUENCY", row, np.array([hertz]))
        field.putcell("SOURCE_ID", 0, 0)
    with mocks.opened(vis, write=True) as table:
        table.putkeyword("SOURCE", f"Table: {vis}/SOURCE")
    request = CubeRequest(width=to_builtin(-6000 * u.km / u.s))
    channels = Channels.of(request, [MeasurementSet(vis, Selection(spw="0"))])
    assert channels.rest_hz == 101e9
    assert channels.step_hz == pytest.approx(101e9 * 6e6 / mocks.LIGHT)


def _source_description():
    description = tables.complete_ms_desc("SOURCE")
    description.pop("SOURCE_MODEL", None)
    return description


def test_each_task_warns_of_a_range_that_is_cut(rapid, invert, vis):
    from casa_lensmodel import lensflag, lensnoise

    quiet = {"spw": "0:0~999", "action": "calculate", "plotfile": ""}
    for result in (
        invert(vis, spw="0:0~999", savemodel="none"),
        lensnoise(rapid, **quiet),
        lensflag(rapid, outlier=5, **quiet),
    ):
        assert "channels_beyond_window" in mocks.codes(result)


def test_a_flag_command_leaves_the_windows_that_its_range_misses(vis):
    from casa_lensmodel import lensflag

    result = lensflag(vis, commands=["spw='*:2~2'", "spw='*:99.9~100.1GHz'"], plotfile="")
    assert result["flagged_after"] == pytest.approx(2 / 5)
