"""Self-calibration, several sets, and the primary beam."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, cells, codes, corrupt, image, opened

from casa_lensmodel import InputError, lensfit, lenstable
from casa_lensmodel.models.instrument.gains import BaselineSums, Gains, Intervals

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
FLUX = mocks.lensed_sky()[1].sum()


def chi2_of(vis, values):
    with opened(vis) as table:
        sizes = [len(cell[0]) for cell in table.getvarcol("FLAG").values()]
        weights = np.repeat(table.getcol("WEIGHT"), sizes, axis=0) * [1, 0, 0, 1]
    return float(weights.ravel() @ np.abs(values) ** 2)


@pytest.mark.parametrize(("mode", "share"), [("p", 0.0), ("ap", 0.15)])
def test_selfcal_finds_the_gains_and_applycal_takes_them(vis, invert, casa, mode, share):
    clean = invert(vis, imagename="clean", savemodel="none")
    truth = corrupt(vis, 25, share)
    before = cells(vis, "DATA")
    result = invert(vis, selfcal=mode, report=True)
    assert not codes(result) and (cells(vis, "DATA") == before).all()
    assert result["chi2"] == pytest.approx(clean["chi2"], abs=200)
    assert result["selfcal"]["chi2_before"] > result["chi2"] + 5000
    assert result["lensed_flux"] == pytest.approx(clean["lensed_flux"], rel=0.015)
    assert result["sets"][0]["gains"]["phase_rms"] == pytest.approx(25, rel=0.25)
    with opened(result["products"]["gcal"]) as table:
        found = table.getcol("CPARAM")[:, 0, 0].reshape(2, 4, 2, 14)[0, :, 0]
    ratios = found / truth
    assert np.std(ratios / np.exp(1j * np.angle(ratios.sum(axis=1, keepdims=True)))) < 0.05
    assert chi2_of(vis, cells(vis, "RESIDUAL_DATA")) == pytest.approx(result["chi2"], abs=0.1)
    assert "Self-calibration" in Path("out.html").read_text()
    assert "gains_not_applied" in codes(invert(vis, imagename="raw", lens=result, savemodel="none"))
    casa.applycal(vis=str(vis), gaintable=[result["products"]["gcal"]])
    residuals = cells(vis, "CORRECTED_DATA") - cells(vis, "MODEL_DATA")
    assert chi2_of(vis, residuals) == pytest.approx(result["chi2"], abs=0.1)
    with pytest.raises(InputError, match="has been applied"):
        invert(vis, selfcal=mode)
    assert not codes(invert(vis, imagename="applied", lens=result, savemodel="none"))


def test_clean_data_get_no_gains_however_weak_the_solutions(vis, invert):
    plain, result = invert(vis, imagename="plain"), invert(vis, selfcal="ap", solint="int")
    assert result["sets"][0]["gains"]["phase_rms"] < 0.5
    assert result["chi2"] == pytest.approx(plain["chi2"], abs=5)


def test_the_gains_cannot_move_the_sky():
    random, first, second = np.random.default_rng(0), *np.triu_indices(9, 1)
    places, sums = (
        random.normal(size=(2, 9)),
        BaselineSums(Gains.unit(Intervals(*np.zeros((2, 1))), 9)),
    )
    fringes = places[:, first] - places[:, second]
    cross = 1e4 * np.exp(1j * np.array([0.2, -0.1]) @ fringes)
    sums.add((0 * first, first, second), cross, np.full(36, 1e4), 1e4 * fringes)
    free, held = (sums.solve(amplitudes=False, hold_position=each) for each in (False, True))
    assert np.std(np.angle(free.values)) > 0.1 and np.std(np.angle(held.values)) < 1e-3


def scatter_of_the_sky(vis, degrees):
    """The rms shift east and north that random phases of the antennas imitate, in arcsec."""
    with opened(vis) as table:
        uv = table.getcol("UVW")[:, :2] * 104e9 / mocks.LIGHT
        scans, first, second = map(table.getcol, ("SCAN_NUMBER", "ANTENNA1", "ANTENNA2"))
        roots = np.abs(mocks.fourier_sum(uv, *mocks.lensed_sky())) / table.getcol("SIGMA")[:, 0]
    phases = np.random.default_rng(0).normal(0, np.radians(degrees), (4, 14, 500))
    errors = phases[scans - 1, first] - phases[scans - 1, second]
    fringes = 2 * np.pi * mocks.ARCSEC * uv
    return np.linalg.lstsq(roots[:, None] * fringes, roots[:, None] * errors, None)[0].std(axis=1)


@pytest.mark.slow
def test_a_fit_with_selfcal(vis):
    corrupt(vis, 25)
    quick = {"savemodel": "none", "report": False, "sourcemodel": "mesh"}
    fit = lensfit(vis, "out", fixed=SHAPE, cell=0.14, selfcal="p", **quick)
    assert fit["converged"] and fit["chi2"] / fit["ndata"] == pytest.approx(1, abs=0.02)
    for key in ("thetaE", "dra", "ddec"):
        assert abs(fit["lens"][key] - LENS[key]) < 3.5 * fit["errors"][key]
    assert 3.5 * fit["errors"]["thetaE"] < 0.1
    centre = [fit["errors"]["dra"], fit["errors"]["ddec"]]
    assert centre == pytest.approx(scatter_of_the_sky(vis, 25), rel=0.2)


@pytest.mark.slow
def test_a_scale_an_offset_and_a_spectral_index(invert):
    points, flux = mocks.lensed_sky()
    sets = [
        mocks.write_ms("a.ms", frequencies=((95e9, 115e9),)),
        mocks.write_ms(
            "b.ms",
            (points + np.array([0.33, -0.05]), 1.3 * flux),
            seed=1,
            size_metres=500,
            fields=((2.0, 1.0),),
            frequencies=((100e9, 110e9),),
        ),
    ]
    for vis, hertz in zip(sets, ([95e9, 115e9], [100e9, 110e9]), strict=True):
        spectrum = (np.c_[hertz] / np.sqrt(94.5e9 * 115.5e9)) ** 2.5
        mocks.change_cells(vis, "DATA", lambda cell, _, spectrum=spectrum: cell * spectrum)
        mocks.add_weight_spectrum(vis, spectrum**-2)
    result = invert(sets, fluxscale="auto", offsets="auto", spectralindex="auto", report=True)
    second = result["sets"][1]
    assert not codes(result)
    for key, truth, limit in (("fluxscale", 1.3, 0.06), ("dra", 0.33, 0.02), ("ddec", -0.05, 0.02)):
        assert abs(second[key] - truth) < 3.5 * second["errors"][key] < limit, key
    assert abs(result["spectralindex"] - 2.5) < 3.5 * result["spectralindex_error"] < 0.4
    given = {"fluxscale": [1, second["fluxscale"]], "spectralindex": result["spectralindex"]}
    held = invert(sets, offsets=[[0, 0], [second["dra"], second["ddec"]]], **given)
    assert held["chi2"] == pytest.approx(result["chi2"], abs=0.01)
    assert {"residual_peak", "treatment_differs"} <= set(codes(invert(sets, lens=result)))
    apart = {"spw": ["0:0", "0:1"], "fluxscale": "auto", "spectralindex": "auto"}
    assert "calibration_degenerate" in codes(invert(sets, offsets=[[0, 0], [0.33, -0.05]], **apart))
    for more in ({"fluxscale": [1.0]}, {"offsets": [0.1, 0.2]}, {"sources": [1]}):
        with pytest.raises(InputError, match=next(iter(more))):
            invert(sets, **more)


@pytest.mark.slow
def test_bands_with_their_own_sources_share_a_lens():
    other = mocks.sky_behind(LENS, [(0.22, -0.1, 0.1, 0.008)])
    sets = [
        mocks.write_ms("a.ms"),
        mocks.write_ms(
            "b.ms",
            other,
            frequencies=((230e9, 232e9),),
            size_metres=350,
            seed=1,
            fields=((1.0, 0.5),),
        ),
    ]
    usual = {"fixed": SHAPE, "cell": 0.14}
    fit = lensfit(sets, "both", sources="band", **usual)
    one = lensfit(sets[0], "one", savemodel="none", report=False, sourcemodel="mesh", **usual)
    assert fit["converged"] and not codes(fit) and fit["nvis"] == one["nvis"] * 7 // 5
    fluxes = [band["lensed_flux"] for band in fit["bands"]]
    assert fluxes == pytest.approx([FLUX, other[1].sum()], rel=0.06)
    assert abs(fit["lens"]["thetaE"] - 1) < 3.5 * fit["errors"]["thetaE"]
    assert fit["errors"]["dra"] < one["errors"]["dra"]
    total = sum(chi2_of(vis, cells(vis, "RESIDUAL_DATA")) for vis in sets)
    assert total == pytest.approx(fit["chi2"], abs=0.1)
    assert Path("both.band2.source").is_dir() and "The bands" in Path("both.html").read_text()
    table = lenstable(fit)
    assert [row["name"] for row in table["rows"]] == ["both", "both.band2"] and not codes(table)


@pytest.mark.slow
def test_the_primary_beam_is_that_of_tclean_in_a_mosaic(casa, invert):
    """The lens is near half power in one pointing, and seen whole in the other."""
    fields, hertz, (points, flux) = ((-14.0, 0.0), (3.0, 2.0)), ((230e9,),), mocks.lensed_sky()
    usual = {"frequencies": hertz, "size_metres": 350, "sigma": 0.002}
    sets, beams = [], []
    for k, field in enumerate(fields):
        blank = mocks.write_ms(f"blank{k}.ms", fields=(field,), times=2, **usual)
        casa.tclean(vis=str(blank), imagename=f"pb{k}", imsize=100, cell="0.5arcsec", pblimit=0.01)
        pixels, ra, dec = image(f"pb{k}.pb")
        radii = np.hypot(*np.subtract(mocks.offsets(ra, dec), np.reshape(field, (2, 1, 1))))[
            50:, 50
        ]
        beams.append(np.interp(np.hypot(*(points - field).T), radii, pixels[50:, 50]))
        sets.append(
            mocks.write_ms(f"{k}.ms", (points, flux * beams[-1]), fields=(field,), seed=k, **usual)
        )
    assert 0.35 < np.average(beams[0], weights=flux) < 0.6
    lens = LENS | {"origin": f"J2000 {mocks.RA}rad {mocks.DEC}rad"}
    plain = invert(sets[0], lens=lens, savemodel="none")
    assert "primary_beam" in codes(plain) and plain["lensed_flux"] < 0.6 * FLUX
    casa.phaseshift(str(sets[0]), "moved.ms", phasecenter=lens["origin"])
    for vis, model in ((sets[0], "mesh"), ("moved.ms", "mesh"), (sets, "mesh"), (sets, "auto")):
        result = invert(vis, lens=lens, pbcor=True, strength="auto", sourcemodel=model)
        assert result["source"]["model"] == model
        assert not codes(result) and result["lensed_flux"] == pytest.approx(FLUX, rel=0.03)
        assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.05)
