"""The figures and the page."""

import json
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.figure import Figure
from scipy import ndimage

from casa_lensmodel import InputError, draw, lensinvert
from casa_lensmodel.casa.images.sky_images import read_pixels
from casa_lensmodel.casa.settings import UvProfileSettings
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.products.background import read_background
from casa_lensmodel.products.report.figures import make_figure
from casa_lensmodel.products.report.html import with_error
from casa_lensmodel.products.report.page import make_page
from casa_lensmodel.products.saved import read_run

ODD = "a <img src=x onerror=alert(1)> & $\\b$ 'é\""


@pytest.fixture(scope="module")
def reported(originals, tmp_path_factory):
    """The stem and the result of an inversion whose names are full of markup."""
    folder = tmp_path_factory.mktemp("reported")
    vis = shutil.copytree(originals / "lens.ms", folder / "<b>lens.ms")
    given = {"lens": mocks.LENS, "mask": originals / "lens.mask", "redshifts": [0.5, 3.0]}
    return folder / ODD, lensinvert(vis, folder / ODD, strength=40.0, **given)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append((self.tags[-1] if self.tags else ("", {}), data))

    def text(self, name):
        return next(text for (tag, marks), text in self.texts if name in (tag, marks.get("id")))


def test_the_page_stands_alone_keeps_names_as_text_and_its_call_repeats_the_run(reported, python):
    page = Page(Path(reported[1]["products"]["html"]).read_text())
    assert page.text("h1") == f"{ODD}: lensinvert"
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    assert [marks["src"][:14] for tag, marks in page.tags if tag == "img"] == ["data:image/png"]
    call = (
        page.text("call")
        .replace("lensinvert(", "again = lensinvert(")
        .replace("imagename=", "imagename='again', report=False, #")
    )
    assert python("-c", call).returncode == 0
    again = json.loads(Path("again.lens.json").read_text())
    assert again["logevidence"] == pytest.approx(reported[1]["logevidence"], abs=1e-3)


def test_in_a_browser(reported):
    shown = Page(mocks.shown_in_chromium(Path(reported[1]["products"]["html"])))
    assert shown.text("h1") == f"{ODD}: lensinvert"
    assert [tag for tag, _ in shown.tags].count("img") == 1
    from PIL import Image

    # The maps are dark and the page is white, so this is the figure.
    assert (np.asarray(Image.open("shot.png").convert("L")) < 30).mean() > 0.05


def test_east_is_left_and_the_source_is_where_it_was_put(reported):
    for name, (points, flux) in {
        "source": ([mocks.source_middle()], [1]),
        "lensed": mocks.lensed_sky(),
    }.items():
        axes = draw(reported[0], name).axes[0]
        (west, east, south, north), pixels = axes.images[0].get_extent(), axes.images[0].get_array()
        rows, columns = np.nonzero(pixels > 0.5 * pixels.max())
        x = west + (east - west) * (columns.mean() + 0.5) / pixels.shape[1]
        y = south + (north - south) * (rows.mean() + 0.5) / pixels.shape[0]
        bright = np.array(points)[np.array(flux) > 0.5 * max(flux)]
        assert [x, y] == pytest.approx(bright.mean(axis=0), abs=0.04 if name == "source" else 0.15)
        assert axes.xaxis_inverted() and not axes.yaxis_inverted() and axes.lines


def test_a_panel_does_not_cut_through_light_that_lies_near_a_small_lens(reported):
    run = read_run(reported[0])
    places = np.stack(np.meshgrid(*run.maps["dirty"].axes, indexing="ij"), axis=-1)
    peak = places[np.unravel_index(run.restored_model.argmax(), places.shape[:2])]
    patches, _ = ndimage.label(run.restored_model > 0.5 * run.restored_model.max())
    arc = places[patches == patches.flat[run.restored_model.argmax()]]
    small = Lens(0.05, dra=peak[0], ddec=peak[1])
    axes = make_figure(replace(run, lens=small), "data").axes[0]
    lows, highs = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    assert np.ptp(arc, axis=0).max() > 2.5 * (small.thetaE + run.beam.major)
    assert ((lows < arc) & (arc < highs)).all()


def test_the_scale_bar_has_its_length(reported):
    axes = draw(reported[0], "source").axes[0]
    axes.figure.savefig("source.pdf")
    assert b"/Type3" not in Path("source.pdf").read_bytes()
    (number, unit), share = axes.texts[0].get_text().split(), np.ptp(axes.lines[-1].get_xdata())
    parsecs = share * np.ptp(axes.get_xlim()) * reported[1]["source_pc_per_arcsec"]
    assert parsecs == pytest.approx(float(number) * {"pc": 1, "kpc": 1000}[unit])


@pytest.mark.parametrize("most", [1e7, 12_000])
def test_the_visibilities_follow_the_model_and_the_true_sky(vis, invert, monkeypatch, most):
    settings = UvProfileSettings(most_cells=most)
    monkeypatch.setattr("casa_lensmodel.casa.uv_profile.UV_PROFILE", settings)
    monkeypatch.setattr("casa_lensmodel.tasks.outputs.inversion.write_report", lambda *_: None)
    profile = json.loads(Path(invert(vis, report=True)["products"]["lens.json"]).read_text())
    profile = {key: np.array(values) for key, values in profile["drawing"]["uv"].items()}
    assert (profile["share"] < 1) == (most < 1e7)
    assert 0.3 < np.mean(((profile["data"] - profile["model"]) / profile["error"]) ** 2) < 3
    ring = profile["wavelengths"][0] * np.exp(1j * np.linspace(0, np.pi, 30))
    true = np.abs(mocks.fourier_sum(np.column_stack([ring.real, ring.imag]), *mocks.lensed_sky()))
    assert np.mean((profile["data"] - profile["model"]) / profile["error"]) < 0.8
    assert 0.9 * true.min() < profile["model"][0] < 1.1 * true.max()


def test_a_fits_page_leads_with_its_doubts_and_its_corner_has_the_covariance(reported):
    run = read_run(reported[0])
    more = {
        "converged": False,
        "evaluations": 9,
        "errors": {"thetaE": 0.002, "q": 0.01, "slope": 0.0},
        "covariance": {"keys": ["thetaE", "q"], "matrix": [[4e-6, -1e-5], [-1e-5, 1e-4]]},
        "warnings": [{"code": "odd", "message": ODD}],
        "magnification": None,
        "alternatives": [run.result | {"logevidence": run.result["logevidence"] - 3}],
    }
    run = replace(run, result=run.result | more)
    texts = [text for _, text in Page(make_page(run, {"summary": b""}, "")).texts]
    parts = ("did not converge", ODD, "1.0000 ± 0.0020", "2 (fixed)", "not measured", "-3.0")
    texts = [text for text in texts if "lensinvert" not in text]
    order = [next(k for k, text in enumerate(texts) if part in text) for part in parts]
    assert order == sorted(order)
    outline = make_figure(run, "corner").axes[1].patches[1].get_xy()[:-2]
    expected = 1.515**2 / 2 * np.array([[4, -1e-2], [-1e-2, 1e-4]])
    np.testing.assert_allclose(np.cov(outline.T, bias=True), expected, rtol=0.05)
    assert with_error(1234.56, 123.0) == "1235 ± 123"


def test_an_old_report_goes_and_an_edited_one_is_kept(reported, vis, invert):
    for kind in ("html", "png"):
        shutil.copy(reported[1]["products"][kind], f"out.{kind}")
    Path("out.html").write_bytes(Path("out.html").read_bytes().replace(b"The lens", b"My lens"))
    with pytest.raises(InputError, match=r"out\.html exists, and was edited"):
        invert(vis, report=True)
    assert "png" not in invert(vis)["products"]
    assert Path("out.html").exists() and not Path("out.png").exists()
    assert draw("out", "uv").axes[0].texts
    with pytest.raises(InputError, match="did you mean 'source'"):
        draw("out", "sorce")
    with pytest.raises(InputError, match=r"cannot read.*other\.lens\.json"):
        draw("other")


def test_critical_curves_of_a_sheared_sphere_and_of_a_shallow_lens():
    lens = Lens(1.3, dra=0.2, ddec=-0.1, rcore=0.0, shear=0.1, shear_pa=25.0)
    (curve,), (caustic,) = curves_and_caustics(lens)
    east, north = (curve - [0.2, -0.1]).T
    exact = 1.3 * (1 - 0.1 * np.cos(2 * (np.arctan2(east, north) - np.radians(25)))) / (1 - 0.1**2)
    np.testing.assert_allclose(np.hypot(east, north), exact, rtol=5e-4)
    assert np.hypot(*(caustic - [0.2, -0.1]).T).max() == pytest.approx(2.6 * 0.1 / 0.9, rel=2e-3)
    radii = [np.hypot(*each.T).mean() for each in curves_and_caustics(Lens(1.0, 1.6, rcore=0.0))[0]]
    assert radii == pytest.approx([1.0, 0.4 ** (1 / 0.6)], rel=1e-3)


def test_the_restored_image_is_the_smoothed_model_and_the_residual(reported, casa):
    products = reported[1]["products"]
    for kind in ("model", "residual", "image"):
        shutil.copytree(products[kind], kind)
    beam = casa.imhead("image")["restoringbeam"]
    casa.imsmooth("model", beam=beam, outfile="smoothed")
    restored, smoothed, residual = (
        read_pixels(Path(name)) for name in ("image", "smoothed", "residual")
    )
    np.testing.assert_allclose(restored, smoothed + residual, atol=2e-3 * restored.max())
    np.testing.assert_allclose(read_run(reported[0]).restored, restored, atol=1e-4 * restored.max())


def test_a_panel_is_drawn_in_given_axes_and_over_a_fits_image(reported):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert draw(reported[0], "source", ax=left) is figure and left.images and not right.images
    with pytest.raises(InputError, match="one panel"):
        draw(reported[0], ax=right)

    # A turned image with one bright pixel, 1 arcsec east and 0.5 arcsec south of the origin.
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.radesys = ["RA---TAN", "DEC--TAN"], "FK5"
    system.wcs.crval, system.wcs.crpix = np.degrees([mocks.RA, mocks.DEC]), [101, 101]
    system.wcs.cd = np.array([[0, 0.05], [0.05, 0]]) / 3600
    pixels = np.random.default_rng(0).normal(size=(201, 201))
    pixels[120, 90] = 100
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(pixels, system.to_header())]).writeto("hst.fits")
    draw(reported[0], "overlay", ax=right, background="hst.fits")
    (west, east, south, north), shown = right.images[0].get_extent(), right.images[0].get_array()
    rows, columns = np.nonzero(shown > 50)
    assert west + (east - west) * (columns.mean() + 0.5) / shown.shape[1] == pytest.approx(
        1, abs=0.02
    )
    assert south + (north - south) * (rows.mean() + 0.5) / shown.shape[0] == pytest.approx(
        -0.5, abs=0.02
    )
    assert right.collections and right.lines
    system.wcs.crval += 1
    fits.writeto("far.fits", pixels, system.to_header())
    fits.writeto("bare.fits", pixels)
    for name, message in (
        ("far", "does not cover"),
        ("bare", "no image with sky"),
        ("no", "cannot be read"),
    ):
        with pytest.raises(InputError, match=message):
            draw(reported[0], "overlay", background=f"{name}.fits")


def test_a_casa_image_serves_as_a_background(reported):
    stem, result = reported
    run = read_run(stem)
    background = read_background(Path(shutil.copytree(result["products"]["model"], "m.im")), run)
    model = run.maps["model"]
    peaks = [
        [axis[index] for axis, index in zip(each.axes, peak_of(each), strict=True)]
        for each in (background, model)
    ]
    assert peaks[0] == pytest.approx(peaks[1], abs=model.cells[0])


def peak_of(image):
    return np.unravel_index(np.nanargmax(image.pixels), image.pixels.shape)
