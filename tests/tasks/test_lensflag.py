"""Flagging by commands and by noise."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import add_interference, by_cell, cells, codes, opened

from casa_lensmodel import InputError, lensflag


@pytest.mark.parametrize("limit", [{"outlier": 5}, {"maxsigma": "500mJy"}])
def test_it_flags_the_interference_and_flagmanager_undoes_it(rapid, casa, limit):
    bad = add_interference(rapid)
    mocks.set_unit_weights(rapid)
    before = mocks.fingerprint(rapid)
    calculated = lensflag(rapid, action="calculate", **limit)
    assert mocks.fingerprint(rapid) == before
    result = lensflag(rapid, **limit)
    np.testing.assert_array_equal(cells(rapid, "FLAG"), bad)
    assert (result["flagged_before"], result["flagged_after"]) == (0, pytest.approx(bad.mean()))
    assert result["by_antenna"] == calculated["by_antenna"]
    assert result["by_antenna"]["A2"] == pytest.approx(0.1)
    assert not result["warnings"]
    casa.flagmanager(str(rapid), mode="restore", versionname=result["flagversions"][0])
    assert not cells(rapid, "FLAG").any()


@pytest.mark.parametrize("in_file", [False, True])
def test_commands_keep_to_the_selection_and_clear_nothing(rapid, casa, in_file):
    with opened(rapid, write=True) as table:
        table.putcell("FLAG_ROW", 0, True)
        table.putcell("FLAG", 1, np.eye(3, 4, dtype=bool))
    earlier = cells(rapid, "FLAG")
    commands = ["antenna='A3' spw='*:100.6~101.4GHz' reason='radio interference'"]
    if in_file:
        Path("flags.txt").write_text(f"# notes\r\n\r\n  {commands[0]}  # more\r\n", "utf-8-sig")
        commands = "flags.txt"
    calculated = lensflag(rapid, commands=commands, scan="1", action="calculate")
    np.testing.assert_array_equal(cells(rapid, "FLAG"), earlier)
    result = lensflag(rapid, commands=commands, scan="1")
    assert result["flagged_after"] == calculated["flagged_after"] > 0
    flags, whole_rows = cells(rapid, "FLAG"), by_cell(rapid, "FLAG_ROW")
    assert flags[earlier].all()
    assert whole_rows[0]
    new = flags & ~earlier & ~whole_rows
    assert new.sum() == 5 * 120 * 4
    assert ((by_cell(rapid, "ANTENNA1") == 3) | (by_cell(rapid, "ANTENNA2") == 3))[new].all()
    summary = casa.flagdata(str(rapid), mode="summary", scan="1")
    whole_row = 12  # cells; flagdata's summary does not count FLAG_ROW
    assert result["flagged_after"] * summary["total"] == pytest.approx(
        summary["flagged"] + whole_row
    )


def test_commands_keep_to_the_selected_channels(rapid):
    lensflag(rapid, commands=["antenna='A3'"], spw="0:1")
    assert cells(rapid, "FLAG").sum() == 5 * 240 * 4


def test_a_command_that_selects_nothing_is_a_warning(rapid):
    empty = [
        "antenna='JB'",
        "correlation='RR'",
        "mode='clip' clipminmax=[0,0.1] datacolumn='corrected'",
    ]
    result = lensflag(rapid, commands=[*empty, "antenna=1&2"])
    assert codes(result) == 3 * ["empty_command"]
    assert result["flagged_after"] == pytest.approx(1 / 15)


def test_an_empty_file_of_commands_is_refused(rapid):
    Path("flags.txt").touch()
    with pytest.raises(InputError, match="is empty"):
        lensflag(rapid, commands="flags.txt")


def test_heavy_flagging_is_a_warning_and_each_run_has_its_version(rapid):
    assert not lensflag(rapid, outlier=5, flagbackup=False)["flagversions"]
    first, second = lensflag(rapid, maxsigma=0.06), lensflag(rapid, commands=["antenna='*&*'"])
    assert "heavy_flagging" in codes(first)
    assert second["flagged_after"] == 1
    assert first["flagversions"] + second["flagversions"] == ["lensflag_1", "lensflag_2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"commands": ["mode='unflag'"]}, "never clears"),
        ({"commands": ["antena='A1'"]}, "did you mean 'antenna'"),
        ({"commands": ["antenna='A1"]}, "cannot read the command"),
        ({"commands": ["reason='bad'"]}, "would flag everything"),
        ({"commands": "absent.txt"}, "neither a file"),
        ({"maxsigma": "1arcsec"}, "maxsigma is"),
        ({"outlier": 0.5}, "half the data"),
    ],
)
def test_refusals(rapid, options, message):
    before = mocks.fingerprint(rapid.parent)
    with pytest.raises(InputError, match=message):
        lensflag(rapid, **options)
    assert mocks.fingerprint(rapid.parent) == before


@pytest.mark.parametrize(
    "command",
    [
        "mode='manual' autocorr=False",
        "autocorr='false' reason='x'",
        "antenna=' '",
        "antenna='*'",
        "spw='*:*' scan=''",
        "field=[]",
        "correlation='all'",
        "feed='0'",
    ],
)
def test_a_command_that_selects_everything_is_refused(command):
    with pytest.raises(InputError, match="would flag everything"):
        lensflag("never opened.ms", commands=[command])


@pytest.mark.parametrize("meddled", [False, True])
def test_a_rerun_shares_the_version_of_a_stopped_run_unless_others_flagged(
    rapid, casa, monkeypatch, meddled
):
    with monkeypatch.context() as patch:
        patch.setattr("casa_lensmodel.pipeline.flag.adopt_flags", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            lensflag(rapid, commands=["antenna='A3'"], plotfile="")
    casa.flagdata(str(rapid), antenna="A1&A2" if meddled else "A1&A3", flagbackup=False)
    theirs = cells(rapid, "FLAG") & meddled
    (version,) = lensflag(rapid, commands=["antenna='A3'"], plotfile="")["flagversions"]
    casa.flagmanager(str(rapid), mode="restore", versionname=version)
    np.testing.assert_array_equal(cells(rapid, "FLAG"), theirs)


def test_a_version_that_the_first_release_half_saved_stops_nothing(rapid, casa):
    casa.flagmanager(str(rapid), mode="save", versionname="mine", comment="by hand")
    with open(f"{rapid}.flagversions/FLAG_VERSION_LIST", "a") as versions:
        versions.write("lensflag_1 : before lensflag\n")
    Path(f"{rapid}.flagversions/flags.lensflag_1").mkdir()
    assert lensflag(rapid, commands=["antenna='A3'"], plotfile="")["flagversions"] == ["lensflag_2"]
    listed = casa.flagmanager(str(rapid), mode="list")
    assert [listed[k]["name"] for k in listed if k != "MS"] == ["mine", "lensflag_2"]
