"""Calibration against a composite source."""

import mocks
import numpy as np
import pytest
from mocks import LENS

from casa_lensmodel import lensfit, lensinvert
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens


@pytest.mark.slow
def test_a_quad_calibrates_a_scale_an_offset_and_phases():
    places, magnifications = find_images(Lens(**LENS), np.array([0.36, -0.15]))[:2]
    is_bright = np.abs(magnifications) > 0.1
    places = places[is_bright]
    fluxes = 0.004 * np.abs(magnifications[is_bright]) * [1, 0.7, 1.1, 1]
    offset = np.array([0.33, -0.05])
    sets = [
        mocks.write_ms("a.ms", (places, fluxes)),
        mocks.write_ms("b.ms", (places + offset, 1.3 * fluxes), seed=1, size_metres=500),
    ]
    usual = {"lens": LENS, "cell": 0.14, "savemodel": "none", "report": False}
    joined = lensinvert(sets, "joined", fluxscale="auto", offsets="auto", **usual)
    second = joined["sets"][1]
    for key, truth, limit in (("fluxscale", 1.3, 0.03), ("dra", 0.33, 0.01), ("ddec", -0.05, 0.01)):
        assert abs(second[key] - truth) < 3.5 * second["errors"][key] < limit, key

    mocks.corrupt(sets[0], 30)
    calibrated = lensinvert(sets[0], "calibrated", selfcal="p", **usual)
    assert calibrated["selfcal"]["chi2_before"] > calibrated["chi2"] + 50000
    assert calibrated["sets"][0]["gains"]["phase_rms"] == pytest.approx(30, rel=0.15)

    for result in (joined, calibrated):
        assert not mocks.codes(result)
        assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.02)
        # No part that was grown to fit the errors is left.
        assert len(result["source"]["components"]) == 1
        measured = sorted(image["flux"] for image in result["images"])
        assert measured == pytest.approx(np.sort(fluxes), rel=0.03)


@pytest.mark.slow
def test_a_fit_finds_gains_a_scale_and_an_offset_together():
    points, fluxes = mocks.lensed_sky()
    sets = [
        mocks.write_ms("a.ms", times=12),
        mocks.write_ms("b.ms", (points + np.array([0.1, -0.05]), 1.3 * fluxes), times=12, seed=1),
    ]
    mocks.corrupt(sets[1], 10)
    shape = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
    result = lensfit(
        sets,
        "out",
        LENS | {"thetaE": 0.97},
        fixed=shape,
        selfcal="p",
        fluxscale="auto",
        offsets="auto",
        cell=0.14,
        savemodel="none",
        report=False,
    )
    assert result["source"]["model"] == "auto" and result["converged"]
    assert not mocks.codes(result)
    assert abs(result["lens"]["thetaE"] - 1) < 3.5 * result["errors"]["thetaE"] < 0.03
    second = result["sets"][1]
    for key, truth, limit in (("fluxscale", 1.3, 0.1), ("dra", 0.1, 0.1), ("ddec", -0.05, 0.1)):
        assert abs(second[key] - truth) < 3.5 * second["errors"][key] < limit, key
