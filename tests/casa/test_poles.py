"""Fields at and near a pole, where north turns quickly from place to place."""

import mocks
import numpy as np
import pytest

from casa_lensmodel import lensinvert
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.ms.directions import converted, rotation
from casa_lensmodel.products.saved import read_run


@pytest.mark.parametrize("latitude", [90, -90, 90 - 1e-7, -89.99])
@pytest.mark.parametrize(("frame", "arcsec"), [("ICRS", 1e-6), ("GALACTIC", 2e-4)])
def test_a_change_of_frame_keeps_offsets(frame, arcsec, latitude):
    """CASA's galactic frame does not come back to itself exactly at any latitude."""
    centre = Direction(frame, 0.5, np.radians(latitude))
    there = converted(centre, "J2000")
    for offsets in ((0.0, 0.0), (0.001, -0.002), (1.0, 2.0)):
        point = converted(centre.shifted(*offsets), "J2000")
        assert rotation(point, centre)[:2, 2] / mocks.ARCSEC == pytest.approx(offsets, abs=arcsec)
    assert rotation(there, centre) @ rotation(centre, there) == pytest.approx(np.eye(3), abs=1e-7)


@pytest.mark.parametrize("latitude", [90, -90 + 0.3 / 3600])
@pytest.mark.slow
def test_a_direct_sum_at_the_pole_is_fitted_and_drawn_upright(latitude, monkeypatch, tmp_path):
    monkeypatch.setattr(mocks, "DEC", np.radians(latitude))
    result = lensinvert(
        mocks.write_ms("pole.ms"), "pole", mocks.LENS, cell=0.14, strength=40.0, report=False
    )
    assert result["residual_peak"] < 4.5
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.02)
    model = read_run(tmp_path / "pole").maps["model"]
    points, flux = mocks.lensed_sky()
    drawn = [model.pixels.sum(axis=1 - k) @ along for k, along in enumerate(model.axes)]
    assert drawn / model.pixels.sum() == pytest.approx(flux @ points / flux.sum(), abs=0.03)


@pytest.mark.slow
def test_a_mock_at_the_pole_of_another_frame_has_the_lens_as_it_was_given():
    from casa_lensmodel import lenssim

    source = {"dra": 0.05, "ddec": 0.1, "fwhm": 0.25, "flux": "3mJy"}
    brief = {"array": "alma_small", "duration": "20min", "snr": 150}
    lens = {"thetaE": 1.0, "q": 0.7, "pa": 30}
    lenssim("pole.ms", lens, source, direction="ICRS 0deg -90deg", **brief)
    result = lensinvert("pole.ms", "pole", lens, report=False, sourcemodel="mesh")
    assert result["residual_peak"] < 4.5
