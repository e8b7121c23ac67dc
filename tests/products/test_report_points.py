"""The figures and the page of a source that has a point."""

import html
import re
from dataclasses import replace

import mocks
import numpy as np
import pytest

from casa_lensmodel import lensinvert, lenssim
from casa_lensmodel.products.report.figures import make_figure
from casa_lensmodel.products.report.html import with_error
from casa_lensmodel.products.report.page import make_page
from casa_lensmodel.products.saved import read_run

CORE = {"profile": "point", "dra": 0.35, "ddec": -0.17, "flux": 0.02}
LOBE = {"profile": "gaussian", "dra": 0.2, "ddec": -0.25, "fwhm": 0.3, "flux": 0.004}
LOBE_PEAK = 1e3 * LOBE["flux"] * 4 * np.log(2) / (np.pi * LOBE["fwhm"] ** 2)  # mJy/arcsec^2


@pytest.fixture(scope="module")
def cored(originals, tmp_path_factory):
    """The truth and the products of a bright core with a faint lobe, behind the true lens."""
    folder = tmp_path_factory.mktemp("cored")
    vis = folder / "cored.ms"
    common = {"lens": mocks.LENS, "redshifts": [0.5, 2.0]}
    truth = lenssim(vis, source=[CORE, LOBE], template=originals / "lens.ms", snr=3000, **common)
    lensinvert(
        vis,
        folder / "cored",
        mask=originals / "lens.mask",
        sourcemodel=[CORE, LOBE],
        unlensed="none",
        savemodel="none",
        report=False,
        **common,
    )
    return truth, read_run(folder / "cored")


def crosses(axes):
    return np.array([line.get_xydata()[0] for line in axes.lines if line.get_marker() == "+"])


def page_text(run):
    page = make_page(run, {"summary": b""}, "")
    return html.unescape(re.sub(r"<[^>]*>", "|", page))


def test_the_maps_show_the_lobe_and_mark_the_core(cored):
    truth, run = cored
    assert 1e3 * run.maps["source"].per_square_arcsec.max() > 20 * LOBE_PEAK
    for name, marked in (("source", [CORE]), ("lensed", truth["images"])):
        axes = make_figure(run, name).axes[0]
        shown = axes.images[0].get_array()
        assert shown.max() == pytest.approx(LOBE_PEAK, rel=0.1)  # Lensing keeps the brightness.
        assert shown.min() > -0.01 * LOBE_PEAK
        places = [[item["dra"], item["ddec"]] for item in marked]
        np.testing.assert_allclose(crosses(axes), places, atol=0.005)


def test_the_page_lists_the_components_and_the_images_but_no_mesh(cored):
    _, run = cored
    text = page_text(run)
    assert "point+gaussian" in text and "vertices" not in text and "adaptive" not in text
    lobe = run.result["source"]["components"][1]
    assert f"fwhm {with_error(lobe['fwhm'], lobe['errors']['fwhm'])} arcsec" in text
    for image in run.result["images"]:
        for key in ("anomaly", "delay_days"):
            assert f"|{with_error(image[key], image['errors'][key])}|" in text
    radius = re.search(r"half-light radius\|+([\d.]+) ± [\d.]+ mas, or \d", text)
    assert float(radius[1]) == pytest.approx(1e3 * LOBE["fwhm"] / 2, rel=0.05)


def test_a_bare_point_is_drawn_within_its_caustic(cored):
    _, run = cored
    source = dict(run.result["source"], half_light_radius=0.0)
    del source["brightness_temperature"]
    run = replace(run, result=run.result | {"source": source})
    axes = make_figure(run, "source").axes[0]
    caustic = np.vstack(run.curves[1])
    east, west = axes.get_xlim()
    assert west < caustic[:, 0].min() and caustic[:, 0].max() < east
    assert len(crosses(axes)) == 1 and not axes.child_axes  # There is no colour bar.
    assert "the source is a point" in page_text(run)
