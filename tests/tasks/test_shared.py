"""The real lens, and a mock from a generator that shares no code with the package."""

import json

import mocks
import numpy as np
import pytest

from casa_lensmodel import lensfit, lensflag, lensinvert, lensnoise
from casa_lensmodel.api.sets import dataset_from_ms


@pytest.mark.slow
def test_the_real_lens(unpack):
    fit = lensfit(
        vis=unpack("spt0346_alma_2mm"), imagename="spt", fixed={"slope": 2}, sourcemodel="mesh"
    )
    lens = fit["lens"]
    assert 0.95 < lens["thetaE"] < 1.04
    assert 0.30 < lens["q"] < 0.55
    assert 66 < lens["pa"] < 76
    assert np.hypot(lens["dra"] - 0.61, lens["ddec"] + 0.32) < 0.08
    assert 4.2 < fit["magnification"] < 5.8
    assert fit["residual_peak"] < 5
    assert fit["converged"]
    assert fit["alternatives"][0]["logevidence"] < fit["logevidence"] - 20


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_lens_of_two_distant_lobes_is_found(shared, python, tmp_path):
    options = ("--seed", 408, "--image", shared / "data/sources/3c353.npy")
    assert python(shared / "mocks/make_zoo.py", "clumpy", "lobes", *options).returncode == 0
    truth = json.loads((tmp_path / "lobes.truth.json").read_text())
    fit = lensfit(vis="lobes.ms", imagename="out", posterior="none", report=False)
    assert fit["converged"]
    for key in ("thetaE", "q", "dra", "ddec"):
        assert fit["lens"][key] == pytest.approx(truth["lens"][key], abs=0.02)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_vlbi_mock_at_its_true_lens(shared, python, tmp_path):
    assert python(shared / "mocks/make_mock.py", "vlbi", "mock").returncode == 0
    truth = json.loads((tmp_path / "mock.truth.json").read_text())
    result = lensinvert(vis="mock.ms", imagename="out", lens=truth["lens"], sourcemodel="mesh")
    assert result["nsource"] > 20000
    assert abs(result["chi2"] - result["ndata"]) < 4 * np.sqrt(2 * result["ndata"])
    assert result["residual_peak"] < 5
    assert result["lensed_flux"] == pytest.approx(truth["lensed_flux"], rel=0.03)
    assert result["magnification"] == pytest.approx(truth["magnification"], rel=0.05)
    # Its samples are instantaneous, but their widths say otherwise.
    assert mocks.codes(result) == ["smearing"]

    source, ra, dec = mocks.image("out.source")
    with mocks.opened("mock.ms/FIELD") as field:
        dra, ddec = mocks.offsets(ra, dec, *field.getcell("PHASE_DIR", 0)[0])
    expected = (ddec[0, 1] - ddec[0, 0]) ** 2 * sum(
        peak * np.exp(-((dra - x) ** 2 + (ddec - y) ** 2) / (2 * width**2))
        for x, y, width, peak in truth["source"]
    )
    bright = expected > 0.05 * expected.max()
    assert np.sqrt(np.mean((source - expected)[bright] ** 2)) < 0.03 * expected.max()


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("seconds", [10, 120])
def test_flags_and_noise_of_the_vlbi_mock(shared, python, tmp_path, seconds):
    options = ("--integration", seconds, "--snr", 100, "--unit-weights", "--rfi")
    assert python(shared / "mocks/make_mock.py", "vlbi", "n", *options).returncode == 0
    truth = json.loads((tmp_path / "n.truth.json").read_text())
    lensflag(vis="n.ms", outlier=5)
    result = lensnoise(vis="n.ms")
    with mocks.opened("n.ms") as table:
        names = ("ANTENNA1", "ANTENNA2", "TIME", "FLAG", "SIGMA_SPECTRUM")
        first, second, time, flags, sigmas = map(table.getcol, names)
    bad = np.zeros(flags.shape, bool)
    bad[((first == 3) | (second == 3)) & (np.abs(time - np.median(time)) < 1800), 1] = True
    sefd = np.array(truth["sefd"])
    expected = np.sqrt(sefd[first] * sefd[second] / (2 * truth["channel_width"] * seconds)) / 0.88
    expected = np.broadcast_to(expected[:, None, None], flags.shape)[~flags]
    fit = lensinvert("n.ms", "n", truth["lens"], stride=3, savemodel="none", sourcemodel="mesh")
    figures = (
        flags[bad].mean(),
        flags[~bad].mean(),
        result["median_sigma"] / np.median(expected),
        np.sqrt(np.mean((sigmas[~flags] / expected - 1) ** 2)),
        fit["chi2"] / fit["ndata"],
    )
    print(
        "interference, the rest, median, rms, chi2:",
        np.round(figures, 4),
        result["pooled"],
        mocks.codes(result),
    )
    assert figures[0] > 0.9
    assert figures[1] < 0.01
    assert figures[2] == pytest.approx(1, abs=0.02)
    assert figures[3] < 0.1
    assert figures[4] == pytest.approx(1, abs=0.02)


def test_a_faint_line_of_a_real_lens_under_a_magnitude_prior(unpack):
    """A Gaussian source that is fitted to these data has a magnification of 9.6."""
    lens = {"thetaE": 0.987, "q": 0.399, "pa": 70.2, "dra": -0.255, "ddec": -0.360}
    lens |= {"shear": 0.132, "shear_pa": 41.5}
    # The error of this prior grows with the blank sky in the mask, so the grid bounds the mask.
    options = {"regularization": "magnitude", "cell": 0.06, "imsize": 90}
    inverter = dataset_from_ms(unpack("spt0346_atca_co21"), **options).inverter
    measured, warnings = mocks.measure(inverter, lens)
    assert abs(measured.magnification - 9.6) < 2 * measured.flux_errors()["magnification"] < 5
    assert "magnification_uncertain" in warnings
