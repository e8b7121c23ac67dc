"""Positions labelled J2000 and ICRS, which early ALMA data use for the same frame."""

import re
import shutil

import mocks
import numpy as np
import pytest

from casa_lensmodel import lensinvert


@pytest.fixture
def relabelled(vis):
    """The same data and the same numbers for the phase centre, labelled ICRS."""
    copy = shutil.copytree(vis, "icrs.ms")
    with mocks.opened(f"{copy}/FIELD", write=True) as table:
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            table.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": "ICRS"})
    return copy


def frame_warnings(result):
    return [each["message"] for each in result["warnings"] if each["code"] == "frames_differ"]


def test_sets_with_both_labels_are_warned_of_until_their_offset_is_solved(vis, relabelled, invert):
    (message,) = frame_warnings(invert([vis, relabelled], savemodel="none"))
    assert "offsets='auto'" in message
    solved = invert([vis, relabelled], savemodel="none", offsets="auto")
    assert not frame_warnings(solved)
    shift_mas = 1e3 * np.hypot(solved["sets"][1]["dra"], solved["sets"][1]["ddec"])
    assert shift_mas == pytest.approx(int(re.search(r"by (\d+) mas", message)[1]), abs=2)
    assert shift_mas > 10


def test_a_lens_from_the_other_frame_is_warned_of(vis, relabelled, invert):
    first = invert(vis, savemodel="none")
    assert not frame_warnings(first)
    (message,) = frame_warnings(invert(relabelled, lens=first, savemodel="none"))
    assert "write ICRS as the frame" in message


def test_each_band_has_a_whole_result_and_the_frames_of_bands_are_compared(
    vis, relabelled, originals
):
    usual = {"mask": originals / "lens.mask", "report": False, "savemodel": "none"}
    result = lensinvert([vis, relabelled], "two", mocks.LENS, sources=["a", "b"], **usual)
    first, second = result["bands"]
    assert first.keys() == second.keys() == result.keys() - {"bands"}
    assert first["timings"]["total"] > 0 and first["products"] == result["products"]
    assert not frame_warnings(first) and len(frame_warnings(second)) == 1
    assert frame_warnings(result) == [f"Band 2: {frame_warnings(second)[0]}"]
    assert result["chi2"] == pytest.approx(first["chi2"] + second["chi2"])
