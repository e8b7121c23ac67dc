"""Cubes and polarisation."""

from dataclasses import replace
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.table import Table
from mocks import LENS, SOURCE, cells, codes, opened

from casa_lensmodel import InputError, draw, lensfit
from casa_lensmodel.casa.ms.channels import Channels
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import open_sets
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.pipeline import cube_planes
from casa_lensmodel.tasks.config.data import read_data_config

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
HERTZ = tuple(100e9 + 1e9 * np.arange(5))
SPECTRA = np.array([[0.0, 1.0, 0.6, 0.1, 0.0], [0.0, 0.0, 1.0, 3.0, 0.0]])


def whole(path):
    """All the pixels, and the frequencies."""
    tool = tools().image()
    tool.open(str(path))
    pixels = np.where(tool.getchunk(getmask=True), tool.getchunk(), np.nan)
    hertz = [tool.toworld([0, 0, 0, k])["numeric"][3] for k in range(pixels.shape[3])]
    tool.done()
    return pixels, np.array(hertz)


@pytest.fixture
def line():
    usual = {"frequencies": (HERTZ,), "sigma": 0.004}
    vis = mocks.write_ms("line.ms", (np.zeros((1, 2)), np.zeros(1)), **usual)
    with opened(vis, write=True) as table:
        data, uv = table.getcol("DATA"), table.getcol("UVW")[:, :2] / mocks.LIGHT
        for blob, spectrum in zip(SOURCE, SPECTRA, strict=True):
            sky = mocks.sky_behind(LENS, [blob])
            for k in np.flatnonzero(spectrum):
                data[:, k, ::3] += spectrum[k] * mocks.fourier_sum(uv * HERTZ[k], *sky)[:, None]
        table.putcol("DATA", data)
    return vis


@pytest.mark.slow
def test_a_cube_has_the_spectrum_and_casa_reads_it(line, invert, casa, monkeypatch):
    result = invert(line, specmode="cube", restfreq="102GHz", strength="auto", report=True)
    truth, spectrum = np.array([0.010, 0.003]) @ SPECTRA, result["spectrum"]
    # The five sources absorb 1,380 of the 43,680 data, and the noise moves the ratio by 0.007.
    assert not codes(result)
    assert result["chi2"] / result["ndata"] == pytest.approx(1 - 1380 / 43680, abs=0.02)
    pixels, hertz = whole("out.source")
    np.testing.assert_allclose(hertz, HERTZ)
    for found in (spectrum["source_flux"], pixels.sum(axis=(0, 1, 2))):
        np.testing.assert_allclose(found, truth, atol=0.1 * truth.max())
    assert (
        np.abs(spectrum["source_flux"] - truth) < 4 * np.array(spectrum["source_flux_error"])
    ).all()
    assert np.isnan(spectrum["magnification"]).tolist() == [True, False, False, False, True]
    casa.immoments("out.source", moments=[0], outfile="theirs.mom0")
    np.testing.assert_allclose(whole("out.source.mom0")[0], whole("theirs.mom0")[0], 1e-3, 1e-5)
    speeds = whole("out.source.mom1")[0]
    assert np.nanmin(speeds) < -1000 and np.nanmax(speeds) > 1000
    assert Table.read("out.mesh.fits", "VERTICES")["PLANES"].shape == (result["nsource"], 5, 1)
    assert "The cube" in Path("out.html").read_text() and len(draw("out", "cube").axes) == 4

    one = invert(line, imagename="one", spw="0:2", strength=result["strength"], savemodel="none")
    assert one["lensed_flux"] == pytest.approx(spectrum["lensed_flux"][2], rel=0.01)
    model = cells(line, "MODEL_DATA")
    monkeypatch.setattr(cube_planes, "CUBE", replace(cube_planes.CUBE, batch_bytes=1))
    again = invert(line, specmode="cube", strength="auto")
    assert again["strength"] == pytest.approx(result["strength"], rel=1e-4)
    # The strength is the best for only some planes, so the total is linear in its rounding.
    held = invert(line, imagename="held", specmode="cube", strength=result["strength"])
    assert held["logevidence"] == pytest.approx(result["logevidence"], abs=1e-4)
    np.testing.assert_allclose(cells(line, "MODEL_DATA"), model, atol=1e-7)
    invert(line)
    assert not Path("out.source.mom0").exists() and not Path("out.mfs.source").exists()
    invert(line, imagename="out.mfs")
    assert invert(line) and Path("out.mfs.source").exists()
    with pytest.raises(InputError, match="another run's"):
        invert(line, specmode="cube")


def test_channels_outside_the_cube_and_flagged_ones(line, invert):
    mocks.change_cells(line, "FLAG", lambda cell, _: cell | (np.arange(5) == 2)[:, None])
    result = invert(line, specmode="cube", start="1", nchan=3)
    assert codes(result) == ["empty_planes", "line_at_edge", "line_has_gaps"]
    assert np.isnan(whole("out.residual")[0]).all(axis=(0, 1, 2)).tolist() == [False, True, False]
    assert (cells(line, "MODEL_DATA").reshape(-1, 5, 4)[:, [0, 4], 0] == 1).all()
    for more, message in (
        ({"width": "1MHz"}, "raise width"),
        ({"width": "5km/s"}, "give restfreq"),
        ({"start": 9}, "has 5 channels"),
        ({"start": "300GHz", "nchan": 2}, "no selected channel"),
        ({"start": "3.5"}, "a unit"),
        ({"spectralindex": 2}, "its own flux"),
    ):
        with pytest.raises(InputError, match=message):
            invert(line, specmode="cube", **more)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"start": 2, "width": 2, "nchan": 3},
        {"outframe": "BARY", "start": 7, "width": -2, "nchan": 2},
        {"start": "-52km/s", "width": "8km/s", "nchan": 3, "restfreq": "100GHz"},
    ],
)
def test_the_channels_are_those_of_tclean(casa, given):
    vis = mocks.write_ms("a.ms", frequencies=(100e9 + 1e6 * np.arange(10),), times=4, antennas=4)
    with opened(vis / "SPECTRAL_WINDOW", write=True) as table:
        table.putcell("MEAS_FREQ_REF", 0, 5)
        for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            table.putcell(name, 0, np.full(10, 1e6))
    given = {"start": "", "width": "", "nchan": -1, "restfreq": "", "outframe": "LSRK"} | given
    casa.tclean(vis=str(vis), imagename="a", imsize=8, cell="0.3arcsec", specmode="cube", **given)
    request = read_data_config({"vis": vis, "specmode": "cube", "spectralindex": 0} | given).cube
    found = Channels.of(request, open_sets(select_sets(vis))).frequencies
    np.testing.assert_allclose(found, whole("a.residual")[1], rtol=0, atol=2e4)


@pytest.mark.slow
def test_a_fit_to_all_channels(line, originals):
    usual = {"mask": originals / "lens.mask", "fixed": SHAPE, "savemodel": "none", "report": False}
    cube = lensfit(line, "cube", specmode="cube", sourcemodel="mesh", **usual)
    mean = lensfit(line, "mean", sourcemodel="mesh", **usual)
    assert cube["converged"] and len(cube["spectrum"]["source_flux"]) == 5
    for key in ("thetaE", "dra", "ddec"):
        assert abs(cube["lens"][key] - LENS[key]) < 3.5 * cube["errors"][key]
    assert cube["errors"]["ddec"] < mean["errors"]["ddec"]


@pytest.mark.parametrize("hands", ["RR RL LR LL", "XX XY YX YY"])
def test_a_polarised_mock_from_casas_simulator(invert, hands):
    vis = mocks.polarised_ms("pol.ms", hands, [1.0, 0.2 * np.cos(2.0), 0.2 * np.sin(2.0), -0.05])
    result = invert(vis, stokes="IQUV", strength="auto", report=hands[0] == "R")
    assert not codes(result)
    for own in result["polarisation"].values():
        assert own["fraction"] == pytest.approx(0.2, abs=0.02)
        assert own["angle"] == pytest.approx(np.degrees(1.0), abs=2)
        assert own["circular"] == pytest.approx(-0.05, abs=0.02)
    i, q, u, _ = whole("out.source")[0].sum(axis=(0, 1, 3))
    assert (q + 1j * u) / i == pytest.approx(0.2 * np.exp(2j), abs=0.02)
    with opened(vis) as table:
        shares = table.getcol("WEIGHT")[:, None] * np.abs(table.getcol("RESIDUAL_DATA")) ** 2
    np.testing.assert_allclose(shares.mean(axis=(0, 1)), 2, rtol=0.06)
    assert shares[..., ::3].sum(dtype=float) == pytest.approx(result["chi2"], abs=0.1)


def test_polarisation_needs_the_cross_hands(invert):
    with pytest.raises(InputError, match="cross-hands"):
        invert(mocks.write_ms("a.ms", correlations=(9, 12), times=2), stokes="IQUV")
