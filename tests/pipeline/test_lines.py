"""Free cubes, lines and rotating discs, from Measurement Sets that `line_skies` makes."""

import shutil
from pathlib import Path

import line_skies
import mocks
import numpy as np
import pytest
from astropy.cosmology import Planck18
from direct_skies import GAUSSIAN, LENS, POINT, images_of, pulls
from line_skies import CONTINUUM, DISC, VELOCITIES, WIDTH, blob_cube, channel_shares, disc_cube
from mocks import cells, codes

from casa_lensmodel import InputError, LensProblem, draw, lensfit, lensinvert, lenssim

FLAT = np.ones(len(VELOCITIES))
USUAL = {"specmode": "cube", "restfreq": "100GHz", "report": False, "savemodel": "none"}


def invert(vis, name="out", **more):
    return lensinvert(vis, name, **(USUAL | {"lens": LENS} | more))


def disc_on_continuum(lensed=True):
    return disc_cube(lensed=lensed) + blob_cube(CONTINUUM, FLAT, lensed)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lines")


@pytest.fixture(scope="module")
def galaxy(folder):
    return line_skies.write_ms(folder / "galaxy.ms", disc_on_continuum())


@pytest.fixture(scope="module")
def free(galaxy, folder):
    return invert(galaxy, folder / "free", redshifts=[0.5, 2.0])


def channel_pulls(result, cube_of):
    spectrum = result["spectrum"]
    lensed, unlensed = (cube_of(lensed).sum(axis=(1, 2)) for lensed in (True, False))
    truths = {
        "lensed_flux": lensed,
        "source_flux": unlensed,
        "magnification": lensed / (unlensed + 1e-30),
    }
    return {
        key: (np.array(spectrum[key]) - truth) / spectrum[f"{key}_error"]
        for key, truth in truths.items()
    }


def test_a_free_cube_has_each_channels_flux_and_magnification(free):
    assert not codes(free) and free["source"]["model"] == "auto"
    for values in channel_pulls(free, disc_on_continuum).values():
        # Half of the channels have only the continuum, whose one error they share.
        assert np.abs(values).max() < 3.5 and 0.4 < np.sqrt(np.mean(values[5:15] ** 2)) < 1.6


def test_the_line_is_told_from_the_continuum(free):
    line, continuum = free["line"], free["continuum"]
    truth = {"flux": DISC["flux"], "lensed_flux": WIDTH * disc_cube().sum(), "centre": 20.0}
    for key, value in truth.items():
        assert abs(line[key] - value) < 3.5 * line["errors"][key]
    assert line["errors"]["flux"] < 0.06 * DISC["flux"]
    assert abs(continuum["source_flux"] - 0.001) < 3.5 * continuum["errors"]["source_flux"] < 5e-4
    megaparsecs = Planck18.luminosity_distance(2.0).to_value("Mpc")
    luminosity = 3.25e7 * line["flux"] * megaparsecs**2 / 100**2 / 3**3
    assert line["luminosity"] == pytest.approx(luminosity, rel=1e-3)


def test_without_a_continuum_the_emission_at_the_ends_is_warned_of(galaxy):
    result = invert(galaxy, continuum=False, sourcemodel="mesh", strength=30.0, width=2)
    assert "line_at_edge" in codes(result) and "continuum" not in result
    total = WIDTH * disc_on_continuum().sum()
    assert result["line"]["lensed_flux"] == pytest.approx(total, rel=0.1)


def test_a_disc_is_found_with_no_start_and_is_written_to_the_set(galaxy):
    vis = Path(shutil.copytree(galaxy, "copy.ms"))
    result = invert(
        vis, sourcemodel="disc", redshifts=[0.5, 2], savemodel="modelcolumn", report=True
    )
    (disc,) = result["source"]["components"]
    assert not codes(result) and result["disc_logodds"] > 0
    assert (
        max(
            map(
                abs,
                pulls(
                    disc | {"errors": {key: disc["errors"][key] for key in list(DISC)[1:]}}, DISC
                ).values(),
            )
        )
        < 3.5
    )
    assert disc["errors"]["vmax_sini"] < 15 and disc["errors"]["dispersion"] < 5
    assert result["errors"]["source.0.vmax"] == pytest.approx(disc["errors"]["vmax"])
    assert result["line"]["flux"] == pytest.approx(disc["flux"], rel=1e-3)
    assert result["line"]["errors"]["flux"] == pytest.approx(disc["errors"]["flux"], rel=0.15)
    kiloparsecs = 2 * disc["radius"] * Planck18.kpc_proper_per_arcmin(2.0).value / 60
    speed = disc["vmax"] * 2 / np.pi * np.arctan(2 * disc["radius"] / disc["turnover"])
    assert disc["dynamical_mass"] == pytest.approx(2.325e5 * kiloparsecs * speed**2, rel=1e-3)

    # A model of some 40 parameters should be about that far, in chi2, from the true sky.
    weights = cells(vis, "WEIGHT").reshape(-1, 1, 4)[..., 0]
    model = cells(vis, "MODEL_DATA").reshape(len(weights), -1, 4)[..., 0]
    truth = line_skies.visibilities(vis, disc_on_continuum())
    assert np.sum(2 * weights * np.abs(model - truth) ** 2) < 80
    assert np.sum(2 * weights * np.abs(truth) ** 2) > 2e4
    page = Path("out.html").read_text()
    assert "Its moments" in page and "dynamical_mass" in page
    assert len(draw("out", "moments").axes) == 9
    (curve,) = (
        line for line in draw("out", "rotation").axes[0].lines if line.get_label() == "disc"
    )
    radii, speeds = curve.get_data()
    np.testing.assert_allclose(
        speeds, disc["vmax"] * 2 / np.pi * np.arctan(radii / disc["turnover"])
    )


@pytest.mark.slow
def test_a_disc_allows_for_smoothing_and_for_channels_that_are_off_centre(casa):
    raw = line_skies.write_ms("raw.ms", disc_cube(), sigma=0.005)
    casa.hanningsmooth(str(raw), "smooth.ms")
    fixed = {"source.0.n": 1}
    result = invert("smooth.ms", sourcemodel="disc", fixed=fixed, start="-460km/s", width="85km/s")
    (disc,) = result["source"]["components"]
    assert result["spectrum"]["sum_inflation"] > 1.5 and disc["n"] == 1
    # Left out, the smoothing would raise the dispersion to 62 km/s.
    for key in ("dispersion", "vmax", "systemic"):
        assert abs(disc[key] - DISC[key]) < 3 * disc["errors"][key]
    assert disc["errors"]["dispersion"] < 2


@pytest.mark.slow
def test_two_blobs_are_no_disc_and_keep_their_own_magnifications():
    other = GAUSSIAN | {"dra": -0.15, "ddec": 0.3, "flux": 0.005, "fwhm": 0.15}

    def merger(lensed=True):
        first = blob_cube(GAUSSIAN, 80 * channel_shares(-150.0, 60), lensed)
        return first + blob_cube(other, 120 * channel_shares(170.0, 40), lensed)

    vis = line_skies.write_ms("merger.ms", merger())
    result = invert(vis)
    assert not codes(result) and "continuum" not in result
    assert np.nanmax(np.abs(channel_pulls(result, merger)["magnification"])) < 3.5
    assert np.isfinite(result["spectrum"]["magnification"]).sum() >= 6
    as_disc = invert(vis, "disc", sourcemodel="disc")
    assert "poor_disc" in codes(as_disc) and as_disc["disc_logodds"] < -30


@pytest.mark.slow
def test_the_errors_of_the_channels_include_the_lenss(galaxy, free):
    fit = lensfit(galaxy, "fit", fixed={"slope": 2}, **USUAL)
    assert fit["converged"]
    assert (
        max(np.abs(values).max() for values in channel_pulls(fit, disc_on_continuum).values()) < 3.5
    )
    errors = fit["line"]["errors"]
    assert errors["magnification"] > 1.3 * free["line"]["errors"]["magnification"]
    again = invert(galaxy, lens=fit)["line"]["errors"]
    assert again["magnification"] == pytest.approx(errors["magnification"], rel=0.3)


@pytest.mark.slow
def test_a_line_from_a_point_and_absorption_against_a_continuum():
    flux = POINT["flux"] * 120 * channel_shares(0.0, 70)
    places, magnifications = images_of(POINT)
    vis = line_skies.write_ms("point.ms", 0 * disc_cube())
    with mocks.opened(vis, write=True) as table:
        data, uv = table.getcol("DATA"), table.getcol("UVW")[:, :2] / mocks.LIGHT
        for k, hertz in enumerate(line_skies.HERTZ):
            data[:, k, ::3] += mocks.fourier_sum(uv * hertz, places, flux[k] * abs(magnifications))[
                :, None
            ]
        table.putcol("DATA", data)
    line = invert(vis, sourcemodel=[{"profile": "point", "fluxscatter": 0}])["line"]
    assert abs(line["flux"] - 120 * POINT["flux"]) < 3.5 * line["errors"]["flux"] < 0.1

    absorbed = blob_cube(GAUSSIAN, 0.3 - 30 * channel_shares(100.0, 60))
    result = invert(line_skies.write_ms("dark.ms", absorbed), "dark", report=True)
    line = result["line"]
    assert abs(line["flux"] + 0.3) < 3.5 * line["errors"]["flux"] < 0.15
    assert abs(line["centre"] - 100) < 3.5 * line["errors"]["centre"] and "continuum" in result


def test_lenssim_makes_the_visibilities_of_a_disc_and_of_a_cube(galaxy, free, folder):
    usual = {"lens": LENS, "template": galaxy, "snr": 1e7}
    result = lenssim("disc.ms", source=[DISC], restfreq="100GHz", **usual)
    truth = line_skies.visibilities(galaxy, disc_cube())
    data = cells("disc.ms", "DATA").reshape(*truth.shape, 4)[..., 0]
    assert np.linalg.norm(data - truth) < 0.005 * np.linalg.norm(truth)
    assert result["source_flux"] == pytest.approx(DISC["flux"] / 20 / WIDTH, rel=1e-3)
    assert result["lensed_flux"] == pytest.approx(disc_cube().sum() / 20, rel=3e-3)

    result = lenssim("cube.ms", source=str(folder / "free.source"), **usual)
    truth = line_skies.visibilities(galaxy, disc_on_continuum())
    data = cells("cube.ms", "DATA").reshape(*truth.shape, 4)[..., 0]
    assert np.linalg.norm(data - truth) < 0.12 * np.linalg.norm(truth)
    assert result["source_flux"] == pytest.approx(
        np.mean(free["spectrum"]["source_flux"]), rel=0.03
    )
    cut = lenssim("cut.ms", source=[DISC | {"systemic": 600}], restfreq="100GHz", **usual)
    assert "line_at_edge" in codes(cut) and "line_at_edge" not in codes(result)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sourcemodel": "disc", "specmode": "mfs"}, "specmode='cube'"),
        ({"sourcemodel": ["disc", "point"]}, "stands alone"),
        ({"sourcemodel": "disc", "strength": 3.0}, "needs the mesh"),
        ({"sourcemodel": "disc", "fixed": {"source.0.inclination": 90}}, "from 1 to 89"),
        ({"linerange": [100]}, "two velocities"),
        ({"linerange": [2000, "3000km/s"]}, "no channel lies in linerange"),
        ({"sourcemodel": "disc", "priors": {"source.0.inclination": [86, 89]}}, "key's range"),
        ({"continuum": "yes"}, "continuum"),
    ],
)
def test_refusals(galaxy, given, message):
    with pytest.raises(InputError, match=message):
        invert(galaxy, **given)


def test_one_plane_of_arrays_cannot_have_a_disc():
    uv, vis, sigma = mocks.array_data(100)[:3]
    with pytest.raises(InputError, match="channels of a cube"):
        LensProblem.from_arrays(uv, vis, sigma, np.ones((8, 8), bool), 0.2, sourcemodel="disc")
