"""The grid and the mask."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, image, offsets

from casa_lensmodel import InputError, lensfit, lensmask

GRID = {"cell": 0.14, "imsize": 96, "phasecenter": 0}


def covered_flux(result, shift=(0.0, 0.0)):
    """The share of the true lensed flux that lies in the mask."""
    mask, ra, dec = image(result["mask"])
    marked = np.column_stack([each[mask > 0] for each in offsets(ra, dec)])
    points, flux = mocks.lensed_sky()
    nearest = np.abs(points[:, None] + shift - marked).max(axis=2).min(axis=1)
    assert len(marked) == result["npixels"]
    return flux[nearest < 0.51 * result["cell"]].sum() / flux.sum()


@pytest.mark.parametrize("shift", [(0.0, 0.0), (-6.0, 4.5)])
def test_it_finds_the_lens_and_centres_the_grid_on_it(shift):
    points, flux = mocks.lensed_sky()
    result = lensmask(mocks.write_ms("a.ms", (points + shift, flux)), "out")
    assert covered_flux(result, shift) > 0.999
    # The images reach 1.4 arcsec from the lens; the threshold adds a beam, and the padding three.
    reach = 1.4 + 4 * result["beam"]["major"]
    assert result["npixels"] * result["cell"] ** 2 < np.pi * reach**2
    mask, ra, dec = image("out.mask")
    assert list(mask.shape) == result["imsize"]
    middle = tuple(np.array(mask.shape) // 2)
    centre = np.array(offsets(ra[middle], dec[middle])) - shift
    assert np.hypot(*(centre - (LENS["dra"], LENS["ddec"]))) < 0.3
    with mocks.opened("a.ms") as table:
        longest = np.hypot(*table.getcol("UVW")[:, :2].T).max() * 110e9 / mocks.LIGHT
        weight = table.getcol("WEIGHT")[:, 0].mean() * 91 * 24 * 5 * 2
    assert result["cell"] < 0.5 / longest / mocks.ARCSEC
    assert result["rms"] == pytest.approx(weight**-0.5, rel=0.25)
    assert image("out.clean")[0].max() > 50 * result["rms"]
    assert not result["warnings"]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_halving_the_cell_leaves_the_lens_within_its_errors(vis):
    start = {"thetaE": 0.95, "q": 0.8, "pa": 25, "dra": 0.35, "ddec": -0.15}
    cell = lensmask(vis, "usual", padding=1)["cell"]
    options = {"mask": "usual.mask", "fixed": {"slope": 2}, "savemodel": "none"}
    options["sourcemodel"] = "mesh"
    usual, fine = (
        lensfit(vis, "usual", start, **options),
        lensfit(vis, "fine", start, cell=cell / 2, **options),
    )
    assert usual["converged"]
    assert fine["converged"]
    for key, truth in LENS.items():
        assert abs(fine["lens"][key] - usual["lens"][key]) < usual["errors"][key], key
        assert abs(usual["lens"][key] - truth) < 3.5 * usual["errors"][key], key
    truth = mocks.lensed_sky()[1].sum() / 0.013
    assert (
        abs(usual["magnification"] - truth) < 3.5 * usual["errors"]["magnification"] < 0.3 * truth
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["theirs.image", "theirs.fits"])
def test_a_given_image_on_another_grid(vis, casa, name):
    casa.tclean(
        str(vis),
        imagename="theirs",
        imsize=200,
        cell="0.1arcsec",
        niter=3000,
        threshold="0.3mJy",
        datacolumn="data",
        pblimit=-1e-3,
    )
    casa.exportfits("theirs.image", "theirs.fits")
    tight, loose = (lensmask(vis, f"out{n}", name, padding=n) for n in (1, 3))
    assert covered_flux(tight) > 0.99
    assert tight["npixels"] < 0.7 * loose["npixels"]
    assert not Path("out1.clean").exists()
    with pytest.raises(InputError, match="Lower nsigma"):
        lensmask(vis, "out", name, nsigma=1e5)


@pytest.mark.slow
def test_weighting_and_taper_shape_the_beam(vis):
    options = [{"weighting": "briggs", "robust": -1}, {}, {"uvtaper": ["1arcsec"]}]
    results = [lensmask(vis, f"out{k}", **GRID, **more) for k, more in enumerate(options)]
    widths = [result["beam"]["major"] for result in results]
    assert widths[0] < 0.95 * widths[1] < 0.8 * widths[2]
    assert all(covered_flux(result) > 0.999 for result in results)


@pytest.mark.parametrize(
    "text",
    [
        "circle[[{ra}deg, {dec}deg], 0.6arcsec]",
        "#CRTFv0\r\n# a remark (or two)\r\ncircle [[{ra}deg, {dec}deg], 0.6arcsec] coord=J2000\r\n",
        '# Region file format: DS9 version 4.1\nfk5\ncircle({ra},{dec},0.6") # color=red\n',
    ],
)
def test_a_region_is_added_where_it_lies(vis, text):
    ra, dec = np.degrees(mocks._direction(4.0, -4.5))
    Path("extra.reg").write_text(text.format(ra=ra, dec=dec))
    lensmask(vis, "plain", padding=1, **GRID)
    lensmask(vis, "more", padding=1, region="extra.reg", **GRID)
    more, ra, dec = image("more.mask")
    added = np.array(offsets(ra, dec))[:, more > image("plain.mask")[0]]
    np.testing.assert_allclose(added.mean(axis=1), (4.0, -4.5), atol=0.05)
    assert added.shape[1] * 0.14**2 == pytest.approx(np.pi * 0.6**2, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "absent.crtf"}, "does not exist"),
        ({"region": "circle[[nonsense]]"}, "cannot use the CRTF"),
        ({"region": "fk5; blob(1,2,3)"}, "cannot read the region"),
        ({"uvtaper": ["wide"]}, "uvtaper is"),
        ({"image": "lens.ms"}, "not a CASA or FITS image"),
        ({"phasecenter": "north"}, "give a frame"),
    ],
)
def test_bad_input(vis, options, message):
    with pytest.raises(InputError, match=message):
        lensmask(vis, "out", **(GRID | options))


def test_a_grid_that_cuts_the_lens_is_a_warning(vis):
    assert "mask_at_edge" in mocks.codes(lensmask(vis, "out", cell=0.14, imsize=32))


@pytest.mark.parametrize("form", ["circle[[{}deg, {}deg], 0.5arcsec]", 'fk5; circle({},{},0.5")'])
def test_the_grid_grows_to_hold_a_region_and_no_shape_is_dropped(vis, form):
    near, beyond, far = (form.format(*np.degrees(mocks._direction(x, 1.0))) for x in (0, 9, 900))
    result = lensmask(vis, "out", padding=1, region=f"{near}\n{beyond}")
    mask, ra, dec = image("out.mask")
    assert mask[offsets(ra, dec)[0] > 8].sum() * result["cell"] ** 2 == pytest.approx(
        0.785, rel=0.15
    )
    assert covered_flux(result) > 0.99
    assert "emission_off_grid" in mocks.codes(lensmask(vis, "out", region=beyond, **GRID))
    with pytest.raises(InputError, match="region"):
        lensmask(vis, "out", region=f"{near}\n{far}")


@pytest.mark.parametrize("region", ["circle[[20pix,90pix],4pix]", "image; circle(21,91,4)"])
def test_a_region_in_pixels_counts_those_of_the_given_image(vis, region):
    lensmask(vis, "wide", cell=0.1, imsize=128, phasecenter=0)
    lensmask(vis, "out", "wide.clean", padding=0, region=region)
    mask, ra, dec = image("out.mask")
    dra, ddec = offsets(ra, dec)
    added = (mask > 0) & (dra > 3)
    assert (dra[added].mean(), ddec[added].mean()) == pytest.approx((4.4, 2.6), abs=0.04)
