"""A lens that is used on data with another astrometry."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, codes

from casa_lensmodel import lensinvert, lenstable

OFFSET = np.array([0.6, -0.35])  # over a beam
QUICK = {"cell": 0.18, "savemodel": "none", "report": False, "overwrite": True}


def displaced_ms(name, sigma, **more):
    points, flux = mocks.lensed_sky()
    return mocks.write_ms(name, (points + OFFSET, flux), sigma=sigma, seed=4, **more)


def assert_offset_is_found(entry):
    errors = np.array([entry["errors"]["dra"], entry["errors"]["ddec"]])
    assert (np.abs([entry["dra"], entry["ddec"]] - OFFSET) < 3.5 * errors).all()
    assert errors.max() < 0.1


@pytest.mark.slow
def test_a_faint_set_finds_its_offset_from_the_lens_and_its_errors_include_that():
    vis = displaced_ms("faint.ms", 0.07)
    solved = lensinvert(vis, "solved", LENS, offsets="auto", sourcemodel="sersic", **QUICK)
    (entry,) = solved["sets"]
    assert_offset_is_found(entry)
    offsets = [[entry["dra"], entry["ddec"]]]
    held = lensinvert(vis, "held", LENS, offsets=offsets, sourcemodel="sersic", **QUICK)
    assert solved["magnification"] == pytest.approx(held["magnification"], rel=0.02)
    for key in ("magnification", "source.dra"):
        assert solved["errors"][key] > 1.01 * held["errors"][key]


@pytest.mark.slow
def test_a_lens_of_other_data_is_checked_and_a_bright_band_is_brought_to_it(vis):
    usual = QUICK | {"sourcemodel": "mesh"}
    first = lensinvert(vis, "first", LENS, **usual)
    band = {"frequencies": ((230e9, 232e9),), "size_metres": 350}
    in_place = mocks.write_ms("in_place.ms", **band)
    assert "lens_misplaced" not in codes(lensinvert(in_place, "other", first, **usual))
    moved = displaced_ms("moved.ms", 0.01, **band)
    assert "lens_misplaced" in codes(lensinvert(moved, "other", first, **usual))

    usual |= {"sources": "band", "offsets": "auto", "report": True}
    both = lensinvert([vis, moved], "both", first, **usual)
    assert_offset_is_found(both["bands"][1]["sets"][0])
    assert "moved.ms" in Path("both.html").read_text().partition("The sets")[2].split("</div>")[0]
    for results in (both, "both*.lens.json"):
        table = lenstable(results)
        assert sorted(row["name"] for row in table["rows"]) == ["both", "both.band2"]
        assert not table["warnings"]
