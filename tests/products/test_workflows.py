"""Our products in CASA's and astropy's hands, and other programs' in ours."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

from casa_lensmodel import InputError, export_lens, lensflag, lensmask
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.edits.flag_commands import parse_commands
from casa_lensmodel.casa.ms.directions import converted
from casa_lensmodel.models.mass.io.file import read_lens

CENTRE = SkyCoord(mocks.RA, mocks.DEC, unit="rad", frame="fk5")
pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


def offsets_of(path, chosen):
    """Of a FITS image's pixels, as astropy reads them."""
    y, x = np.nonzero(chosen)
    places = WCS(fits.getheader(path)).celestial.pixel_to_world(x, y).transform_to("fk5")
    return np.transpose([each.arcsec for each in CENTRE.spherical_offsets_to(places)])


def test_gaincal_finds_phase_errors_against_our_model(vis, invert, casa):
    invert(vis)
    phases = np.random.default_rng(0).normal(0, 0.5, 14)
    with tables.table(str(vis), readonly=False, ack=False) as ms:
        turn = np.exp(1j * (phases[ms.getcol("ANTENNA1")] - phases[ms.getcol("ANTENNA2")]))
        for row in range(ms.nrows()):
            ms.putcell("DATA", row, ms.getcell("DATA", row) * turn[row])
    casa.gaincal(str(vis), "gains", calmode="p", gaintype="T", combine="scan,spw", refant="A0")
    with tables.table("gains", ack=False) as table:
        found = np.angle(table.getcol("CPARAM").ravel())
    np.testing.assert_allclose(found, phases - phases[0], atol=0.04)


def test_astropy_reads_the_exported_images_and_casa_the_curves(vis, invert, casa):
    result, (points, flux) = invert(vis), mocks.lensed_sky()
    for kind, truth, within in (
        ("source", mocks.source_middle(), 0.04),
        ("model", np.average(points, axis=0, weights=flux), 0.03),
    ):
        casa.exportfits(result["products"][kind], f"{kind}.fits")
        pixels = fits.getdata(f"{kind}.fits")[0, 0]
        chosen = pixels > (0.5 * pixels.max() if kind == "source" else -np.inf)
        found = np.average(offsets_of(f"{kind}.fits", chosen), axis=0, weights=pixels[chosen])
        assert found == pytest.approx(truth, abs=within)
    Path("critical.crtf").write_text("\n".join(export_lens(result, "crtf").splitlines()[:2]))
    inside = casa.imstat(result["products"]["model"], region="critical.crtf")["npts"][0]
    assert inside * 0.14**2 == pytest.approx(np.pi * mocks.LENS["thetaE"] ** 2, rel=0.08)


@pytest.mark.parametrize("frame", ["FK5", "ICRS", "GALACTIC"])
def test_an_image_and_a_mask_in_the_manner_of_wsclean(vis, invert, casa, frame):
    """Frequency before Stokes, another cell and centre, and for one a turned frame."""
    middle = (
        CENTRE.directional_offset_by(60 * units.deg, 0.5 * units.arcsec)
        .transform_to(frame.lower())
        .spherical
    )
    place = middle.lon.rad, middle.lat.rad
    astropys = SkyCoord(*place, unit="rad", frame=frame.lower()).transform_to("fk5")
    kinds = ("GLON-SIN", "GLAT-SIN") if frame == "GALACTIC" else ("RA---SIN", "DEC--SIN")
    header = fits.Header(
        {"BUNIT": "JY/BEAM", "BMAJ": 1e-4, "BMIN": 8e-5, "BPA": 10.0, "EQUINOX": 2000.0}
    )
    header.update(
        {} if frame == "GALACTIC" else {"RADESYS": frame}, ORIGIN="WSClean", SPECSYS="TOPOCENT"
    )
    axes = [
        (kinds[0], 51, middle.lon.deg, -0.08 / 3600, "deg"),
        (kinds[1], 46, middle.lat.deg, 0.08 / 3600, "deg"),
        ("FREQ", 1, 105e9, 1e10, "Hz"),
        ("STOKES", 1, 1, 1, ""),
    ]
    for k, axis in enumerate(axes, 1):
        header.update(
            {
                f"{key}{k}": value
                for key, value in zip(
                    ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), axis, strict=True
                )
            }
        )
    fits.writeto("image.fits", np.zeros((1, 1, 90, 100), np.float32), header)
    east, north = offsets_of("image.fits", np.ones((90, 100), bool)).T
    blob = np.exp(-((east - 1.2) ** 2 + (north + 0.7) ** 2) / 0.3).reshape(1, 1, 90, 100)
    noise = np.random.default_rng(0).normal(0, 0.01, blob.shape)
    fits.writeto("image.fits", (blob + noise).astype(np.float32), header, overwrite=True)
    fits.writeto("mask.fits", (blob > 0.05).astype(np.float32), header)
    made = lensmask(vis, "made", image="image.fits", padding=1, cell=0.1)["mask"]
    for k, mask in enumerate((made, invert(vis, mask="mask.fits")["products"]["mask"])):
        casa.exportfits(mask, f"{k}.fits")
        middle = offsets_of(f"{k}.fits", fits.getdata(f"{k}.fits")[0, 0] > 0.5).mean(axis=0)
        # CASA's frames differ from astropy's: ICRS by 0.02 arcsec, and the galactic one by 0.46.
        theirs = converted(Direction(frame.replace("FK5", "J2000"), *place), "J2000")
        shift = astropys.spherical_offsets_to(
            SkyCoord(theirs.longitude, theirs.latitude, unit="rad", frame="fk5")
        )
        assert middle - [each.arcsec for each in shift] == pytest.approx([1.2, -0.7], abs=0.04)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_lens_file_as_people_save_it(encoding):
    text = """# from "the paper"\n\n{ // first guess\n "THETAE": "900 mas", /* or\n so */ "Q ": 0.7,
     "Shear_PA": {"value": 0.5, "unit": "rad"}, "Origin": "j2000 07:51:41.5 +27.16.31.4"}\n\n"""
    Path("a.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    lens = read_lens("a.json")[0]
    assert [lens.thetaE, lens.q, lens.shear_pa] == pytest.approx([0.9, 0.7, np.degrees(0.5)])
    for old, new, line in (
        ("0.7", "1.7", 5),
        ("Q ", "axis", 5),
        ("mas", "kg", 4),
        ("0.7", "0,7", 5),
    ):
        Path("a.json").write_bytes(text.replace(old, new).encode(encoding))
        with pytest.raises(InputError, match=f"line {line}"):
            read_lens("a.json")


def test_flag_commands_as_people_save_them(vis):
    text = "# known\r\n\r\n  MODE='Manual' Antenna=\u2018A1\u2019  "
    text += "SPW = '*:100.5~101.5ghz' correlation=xx # radar\r\n"
    Path("odd.txt").write_text(text, "utf-8-sig")
    plain = "antenna='A1' spw='*:100.5~101.5GHz' correlation='XX'"
    odd, usual = (
        lensflag(vis, commands=each, action="calculate", plotfile="") for each in ("odd.txt", plain)
    )
    assert odd["flagged_after"] == usual["flagged_after"] > 0
    for wrong in ("antena='A1'", "antenna='A1", "antenna=A1 antenna=A2"):
        Path("odd.txt").write_text(text + wrong)
        with pytest.raises(InputError, match=r"odd\.txt, line 4"):
            parse_commands("odd.txt")
