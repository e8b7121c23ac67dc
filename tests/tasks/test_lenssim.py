"""Mock observations, against direct sums."""

import shutil
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, cells, codes, opened

from casa_lensmodel import InputError, lensnoise, lenssim

SOURCE = [
    {"dra": x, "ddec": y, "fwhm": width * np.sqrt(8 * np.log(2)), "flux": flux}
    for x, y, width, flux in mocks.SOURCE
]


def test_a_template_gives_the_sampling_and_the_sky_is_a_direct_sum(vis):
    before = mocks.fingerprint(vis)
    result = lenssim("mock.ms", LENS, SOURCE, template=vis, snr=1e7)
    assert mocks.fingerprint(vis) == before
    exact = cells(mocks.write_ms("exact.ms", sigma=1e-9), "DATA")
    assert np.abs(cells("mock.ms", "DATA") - exact).max() < 1e-3 * np.abs(exact).max()
    assert result["lensed_flux"] == pytest.approx(mocks.lensed_sky()[1].sum(), rel=1e-3)
    assert result["source_flux"] == pytest.approx(0.013)
    assert result["snr"] == pytest.approx(1e7)


@pytest.mark.parametrize("unit_weights", [False, True])
def test_the_noise_is_the_templates(rapid, unit_weights):
    truth = mocks.true_sigmas(rapid)
    if unit_weights:
        mocks.set_unit_weights(rapid)
    draws = []
    for seed in (0, 1, 1):
        assert not lenssim("mock.ms", LENS, SOURCE, template=rapid, seed=seed)["warnings"]
        draws.append(cells("mock.ms", "DATA"))
    np.testing.assert_array_equal(draws[1], draws[2])
    assert np.mean(np.abs((draws[0] - draws[1]) / truth) ** 2) == pytest.approx(4, rel=0.04)
    assert lensnoise("mock.ms", action="calculate")["ratio"] == pytest.approx(1, abs=0.02)


def test_components_move_with_the_lenss_origin(vis):
    origin = "J2000 {}rad {}rad".format(*mocks._direction(0, 1))
    here, there = (
        lenssim("mock.ms", lens, SOURCE, template=vis) for lens in (LENS, LENS | {"origin": origin})
    )
    assert there["lens"]["ddec"] == pytest.approx(here["lens"]["ddec"] + 1)
    assert there["magnification"] == pytest.approx(here["magnification"], rel=1e-3)


def test_an_image_of_the_source_gives_the_same_sky(vis, invert, casa):
    fit = invert(vis, savemodel="modelcolumn")
    model = cells(vis, "MODEL_DATA")
    casa.exportfits("out.source", "source.fits")
    for name in ("out.source", "source.fits"):
        result = lenssim("mock.ms", fit, name, template=vis, snr=1e6)
        assert "source_moved" not in codes(result)
        assert (
            np.sqrt(np.mean(np.abs(cells("mock.ms", "DATA") - model) ** 2))
            < 0.02 * np.abs(model).max()
        )
    elsewhere = lenssim("far.ms", LENS, "out.source", array="alma_small", duration="10min")
    assert codes(elsewhere) == ["source_moved"]
    assert elsewhere["source_flux"] == pytest.approx(result["source_flux"], rel=1e-4)


@pytest.mark.parametrize(
    ("array", "antennas", "longest"),
    [("alma", 43, 2.6e3), ("vlbi", 21, 1.1e7), ("vla.a.cfg", 27, 3.6e4), ("atca_6a", 6, 5.9e3)],
)
def test_arrays(array, antennas, longest):
    lens, source = {"thetaE": 0.05}, {"dra": 0.01, "fwhm": 0.01, "flux": "2mJy", "q": 0.5, "pa": 30}
    result = lenssim("mock.ms", lens, source, array=array, snr=300, integration="15min", nchan=2)
    with opened("mock.ms") as table, opened("mock.ms/ANTENNA") as stations:
        assert stations.nrows() == antennas
        assert np.linalg.norm(table.getcol("UVW"), axis=1).max() == pytest.approx(longest, rel=0.15)
        good = ~table.getcol("FLAG")
        power = (table.getcol("WEIGHT")[:, None] * np.abs(table.getcol("DATA")) ** 2)[good].sum()
    assert good.sum() == result["nvis"]
    assert power - 2 * good.sum() == pytest.approx(300**2, rel=0.03)


def test_it_replaces_only_its_own_unedited_sets(vis, invert):
    options = {"lens": LENS, "source": SOURCE, "template": vis}
    shutil.copytree(vis, "other.ms")
    for name in (vis, "other.ms"):
        with pytest.raises(InputError, match="choose another outputvis"):
            lenssim(name, overwrite=True, **options)
    lenssim("mock.ms", **options)
    invert("mock.ms")
    lenssim("mock.ms", **options)
    mocks.set_unit_weights("mock.ms")
    with pytest.raises(InputError, match="was edited"):
        lenssim("mock.ms", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": ""}, "either template"),
        ({"array": "alam"}, "no array 'alam'; give alma"),
        ({"array": "vla.a"}, "give snr"),
        ({"array": "bad.cfg"}, "line 3"),
        ({"direction": "J2000 0deg 85deg", "duration": "5min"}, "never rises"),
        ({"frequency": 230}, "plain numbers are in Hz"),
        ({"source": [{"flux": 1, "width": 0.1}]}, "unknown key"),
        ({"source": [{"flux": 1, "fwhm": "1uas"}]}, "GB of memory"),
        ({"source": "absent.fits"}, "does not exist"),
    ],
)
def test_refusals(options, message):
    Path("bad.cfg").write_text("# coordsys=XYZ\n1 2 3 25\n1,5 2 3 25\n")
    with pytest.raises(InputError, match=message):
        lenssim(
            **{"outputvis": "mock.ms", "lens": LENS, "source": SOURCE, "array": "alma"} | options
        )
    assert [path.name for path in Path().iterdir()] == ["bad.cfg"]
