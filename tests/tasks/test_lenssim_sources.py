"""Mocks of points, of Sersic profiles and of images with no coordinates, against direct sums."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.io import fits
from mocks import LENS, cells, codes

from casa_lensmodel import InputError, lenssim, raytrace

SMALL = {"antennas": 8, "times": 6}
POINT = {"profile": "point", "dra": 0.35, "ddec": -0.17, "flux": "2mJy"}


@pytest.fixture
def template():
    return mocks.write_ms("template.ms", (np.zeros((1, 2)), np.zeros(1)), **SMALL)


def error_against(sky):
    """Return the largest error of the mock's visibilities, over the flux of the sky."""
    exact = cells(mocks.write_ms("exact.ms", sky, sigma=1e-12, **SMALL), "DATA")
    return np.abs(cells("mock.ms", "DATA") - exact).max() / sky[1].sum()


def sky_of(images):
    points = np.array([[image["dra"], image["ddec"]] for image in images])
    return points, np.array([image["flux"] for image in images])


def test_a_point_of_a_fit_has_exact_visibilities(template):
    point = POINT | {"fluxscatter": 0.2, "errors": {"flux": 1e-5}}
    result = lenssim("mock.ms", LENS, point, template=template, snr=1e9, redshifts=[0.5, 2])
    images = result["images"]
    points, fluxes = sky_of(images)
    assert np.abs(np.column_stack(raytrace(LENS, *points.T)) - [0.35, -0.17]).max() < 1e-10
    signed = np.array([image["magnification"] for image in images])
    assert np.sign(signed).tolist() == [1, 1, -1, -1]
    assert fluxes == pytest.approx(0.002 * np.abs(signed))
    assert result["magnification"] == pytest.approx(np.abs(signed).sum())
    delays = [image["delay_days"] for image in images]
    assert 0 == delays[0] < delays[1] < delays[2] < delays[3]
    assert error_against((points, fluxes)) < 1e-6


def test_the_profiles_add(template):
    """A Sersic profile with n = 1/2 is a Gaussian whose radius is half of its FWHM."""
    (x, y, sigma, flux), (x2, y2, sigma2, flux2) = mocks.SOURCE
    half = np.sqrt(2 * np.log(2))
    source = [
        {"profile": "sersic", "dra": x, "ddec": y, "radius": half * sigma, "n": 0.5, "flux": flux},
        POINT,
        {"dra": x2, "ddec": y2, "fwhm": 2 * half * sigma2, "flux": flux2},
    ]
    result = lenssim("mock.ms", LENS, source, template=template, snr=1e9)
    assert {image["component"] for image in result["images"]} == {1}
    assert "delay_days" not in result["images"][0]
    sky = tuple(map(np.concatenate, zip(mocks.lensed_sky(), sky_of(result["images"]), strict=True)))
    assert error_against(sky) < 1e-3
    assert result["lensed_flux"] == pytest.approx(sky[1].sum(), rel=1e-3)
    assert result["source_flux"] == pytest.approx(0.015)


def test_components_turn_with_a_lens_from_another_frame(template):
    from astropy.coordinates import SkyCoord

    centre = SkyCoord(*mocks._direction(0, 0), unit="rad", frame="fk5").galactic
    lens = LENS | {"origin": f"GALACTIC {centre.l.rad}rad {centre.b.rad}rad"}
    source = [POINT, {"dra": 0.5, "ddec": -0.2, "fwhm": 0.3, "q": 0.3, "flux": "5mJy"}]
    here, there = (lenssim("mock.ms", each, source, template=template) for each in (LENS, lens))
    assert abs(there["lens"]["pa"] - here["lens"]["pa"]) > 5
    assert there["magnification"] == pytest.approx(here["magnification"], rel=1e-3)


def test_an_image_with_no_coordinates_has_north_up_and_east_left(template):
    rows, columns = np.indices((150, 161))
    cell = 0.008
    image = mocks.source_brightness(0.3 - cell * (columns - 80), -0.2 + cell * (rows - 75))
    np.save("source.npy", image * cell**2)
    fits.writeto("source.fits", image[None], fits.Header({"BUNIT": "Jy/arcsec2"}))
    options = {"sourcecell": "8mas", "template": template, "snr": 1e9}
    result = lenssim("mock.ms", LENS, "source.fits", **options)
    assert "source_unit" not in codes(result)
    assert result["images"] == []
    assert error_against(mocks.lensed_sky()) < 1e-3
    expected = cells("mock.ms", "DATA")
    for source in (image * cell**2, "source.npy"):
        assert "source_unit" in codes(lenssim("mock.ms", LENS, source, **options))
        np.testing.assert_allclose(cells("mock.ms", "DATA"), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": np.ones((3, 3))}, "give the size of its pixels"),
        ({"source": "bare.fits"}, "give the size of its pixels"),
        ({"source": "cube.npy", "sourcecell": 0.1}, "give a 2-D image"),
        ({"source": "objects.npy", "sourcecell": 0.1}, "give an array of numbers"),
        ({"source": [[1, 2], [3]], "sourcecell": 0.1}, "differ in length"),
        ({"source": "placed.fits", "sourcecell": 0.1}, "leave sourcecell empty"),
        ({"source": POINT, "sourcecell": 0.1}, "sourcecell is for an image"),
        ({"source": {"profile": "point", "flux": 1}, "lens": {"thetaE": 1}}, "ring"),
    ],
)
def test_refusals(options, message):
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"]
    wcs.wcs.cdelt = [-1e-5, 1e-5]
    fits.writeto("placed.fits", np.ones((4, 4)), wcs.to_header())
    fits.writeto("bare.fits", np.ones((4, 4)))
    np.save("cube.npy", np.ones((2, 3, 3)))
    np.save("objects.npy", np.array([[None]]))
    with pytest.raises(InputError, match=message):
        lenssim(**{"outputvis": "mock.ms", "lens": LENS, "array": "alma"} | options)
    assert not Path("mock.ms").exists()
