"""Sets whose channels share their noise give the results of the sets that they were made from."""

import shutil

import mocks
import numpy as np
import pytest

from casa_lensmodel import LensProblem, lensfit, lensinvert, lensmask, lensnoise, lensscan, lenssim

LENS = {"thetaE": 0.9, "q": 0.75, "pa": 60, "shear": 0.04, "shear_pa": 10, "rcore": 0}
SOURCE = [{"dra": 0.1, "ddec": -0.05, "fwhm": 0.3, "flux": "2mJy"}]
HELD = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}


def hanning_inflation(nchannels):
    """The variance of a mean of that many smoothed channels, over that of independent ones."""
    return 1 + 2 * (2 / 3 * (nchannels - 1) + 1 / 6 * max(nchannels - 2, 0)) / nchannels


@pytest.fixture(scope="module")
def folder(tmp_path_factory, casa):
    """raw.ms with its mask, and smooth.ms, whose 48 channels CASA has Hanning-smoothed."""
    folder = tmp_path_factory.mktemp("correlated")
    plan = {"array": "alma_small", "duration": "12min", "integration": "60s", "nchan": 50}
    lenssim(folder / "wide.ms", LENS, SOURCE, snr=120, seed=3, bandwidth="500MHz", **plan)
    casa.hanningsmooth(str(folder / "wide.ms"), str(folder / "edged.ms"), datacolumn="data")
    for old, new in (("wide.ms", "raw.ms"), ("edged.ms", "smooth.ms")):
        casa.split(str(folder / old), str(folder / new), spw="0:1~48", datacolumn="data")
    lensmask(folder / "raw.ms", folder / "raw", cell=0.11, padding=1)
    return folder


@pytest.fixture(scope="module")
def invert(folder):
    def run(vis, imagename="out", **more):
        usual = {"mask": folder / "raw.mask", "report": False, "savemodel": "none"}
        return lensinvert(
            vis, imagename, LENS, **usual | {"overwrite": True, "sourcemodel": "mesh"} | more
        )

    return run


@pytest.fixture(scope="module")
def raw(folder, invert):
    return invert(folder / "raw.ms", folder / "reference")


@pytest.fixture
def smooth(folder):
    return shutil.copytree(folder / "smooth.ms", "smooth.ms")


def scale_weights(vis, factor):
    with mocks.opened(vis, write=True) as table:
        table.putcol("WEIGHT", factor * table.getcol("WEIGHT"))
        table.putcol("SIGMA", table.getcol("WEIGHT") ** -0.5)


def fit(vis, imagename, folder, **options):
    usual = {"fixed": HELD, "mask": folder / "raw.mask", "report": False, "savemodel": "none"}
    return lensfit(
        vis, imagename, LENS | {"thetaE": 0.93}, **usual | {"sourcemodel": "mesh"} | options
    )


def peak_width(result):
    """Return the error of thetaE without `prior_shift`, which changes with the noise's draw."""
    return (result["errors"]["thetaE"] ** 2 - result["prior_shift"]["thetaE"] ** 2) ** 0.5


def assert_like(result, raw):
    assert result["residual_rms_out"] == pytest.approx(raw["residual_rms_out"], rel=0.05)
    assert result["strength"] == pytest.approx(raw["strength"], rel=0.1)
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.03)
    assert mocks.codes(result) == mocks.codes(raw)


@pytest.mark.parametrize("kept", ["every other time", "one time", "a fifth of the rows"])
def test_flags_that_break_the_pairs_of_rows_do_not_hide_the_smoothing(smooth, invert, kept):
    with mocks.opened(smooth, write=True) as table:
        steps = np.unique(table.getcol("TIME"), return_inverse=True)[1]
        flagged = {
            "every other time": steps % 2 == 1,
            "one time": steps != 4,
            "a fifth of the rows": np.random.default_rng(0).random(len(steps)) > 0.2,
        }[kept]
        table.putcol("FLAG", table.getcol("FLAG") | flagged[:, None, None])
    result = invert(smooth, strength=50)
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.08)


def test_three_baselines_are_enough_to_find_the_smoothing(smooth, invert):
    with mocks.opened(smooth, write=True) as table:
        times = table.getcol("TIME")
        table.putcol("FLAG_ROW", times > np.unique(times)[9])
    result = invert(smooth, strength=50, antenna="0,1,2&")
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.25)


def test_independent_channels_have_no_inflation(raw):
    assert raw["noise_inflation"] == 1
    assert mocks.codes(raw) == []


def test_a_smoothed_set_and_the_model_that_is_written_to_it(smooth, invert, raw, folder):
    result = invert(smooth, savemodel="modelcolumn")
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.02)
    assert_like(result, raw)
    with mocks.opened(smooth) as table:
        residuals, weights = table.getcol("RESIDUAL_DATA"), table.getcol("WEIGHT")[:, None]
    assert result["chi2"] == pytest.approx(
        np.sum(weights * np.abs(residuals.astype(complex)) ** 2), rel=1e-5
    )
    solution = LensProblem.from_ms(smooth, folder / "raw.mask").invert(LENS)
    assert (solution.logevidence, solution.chi2) == pytest.approx(
        (result["logevidence"], result["chi2"]), abs=0.1
    )


@pytest.mark.parametrize("width", [2, 8])
def test_a_smoothed_set_that_was_then_averaged(smooth, invert, raw, casa, width):
    casa.split(smooth, "averaged.ms", width=width, datacolumn="data")
    result = invert("averaged.ms")
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.03)
    assert_like(result, raw)
    measured = lensnoise("averaged.ms", plotfile="")
    expected = hanning_inflation(48) / hanning_inflation(width)
    result = invert("averaged.ms")
    assert measured["noise_inflation"] == pytest.approx(expected, rel=0.03)
    assert result["noise_inflation"] == pytest.approx(expected, rel=0.03)
    assert_like(result, raw)


def test_weights_that_allow_for_the_smoothing_are_not_corrected_twice(smooth, invert, raw):
    scale_weights(smooth, 3 / 8)
    result = invert(smooth)
    assert result["noise_inflation"] == pytest.approx(1, abs=0.03)
    assert_like(result, raw)


def test_weights_on_no_scale_are_still_warned_of(smooth, invert):
    scale_weights(smooth, 30)
    measured = lensnoise(smooth, action="calculate", plotfile="")
    assert measured["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.03)
    result = invert(smooth, strength=10.0)
    assert {"chi2_off", "excess_noise"} <= set(mocks.codes(result))
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.02)


def test_each_window_has_its_own_inflation(smooth, folder, invert, casa):
    lenssim(
        "other.ms",
        LENS,
        SOURCE,
        array="alma_small",
        duration="12min",
        integration="60s",
        nchan=8,
        snr=120,
        seed=4,
        frequency="232GHz",
        bandwidth="500MHz",
    )
    casa.concat([smooth, "other.ms"], "both.ms")
    result = invert("both.ms", savemodel="modelcolumn")
    # The windows are equally sensitive, and the weights of the first say that it is 8/3 better.
    assert result["noise_inflation"] == pytest.approx((8 / 3 + 1) / 2, rel=0.04)
    assert result["residual_rms_out"] == pytest.approx(1, abs=0.12)
    assert mocks.codes(result) == []


@pytest.mark.parametrize("lacking", ["a hand", "adjacent integrations"])
def test_one_difference_is_enough(smooth, invert, lacking):
    with mocks.opened(smooth, write=True) as table:
        flags, times = table.getcol("FLAG"), table.getcol("TIME")
        flags[..., 0] = lacking == "a hand"
        table.putcol("FLAG", flags)
        table.putcol("FLAG_ROW", (times > times.min()) & (lacking != "a hand"))
    result = invert(smooth, strength=10.0)
    assert result["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.06)


@pytest.mark.parametrize(("width", "count"), [(1, 6), (4, 3)])
def test_the_planes_of_a_cube(smooth, invert, width, count):
    cube = {"specmode": "cube", "start": 8, "width": width, "nchan": count, "outframe": "TOPO"}
    result = invert(smooth, savemodel="modelcolumn", **cube)
    expected = hanning_inflation(width)
    assert result["noise_inflation"] == pytest.approx(expected, rel=0.02)
    assert result["spectrum"]["sum_inflation"] == pytest.approx(
        hanning_inflation(width * count) / expected, rel=0.02
    )
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.03)
    # Three channels are too few to tell a continuum from a line that fills them.
    assert mocks.codes(result) == (["line_at_edge"] if count == 3 else [])


def test_noise_that_integrations_share_is_warned_of(folder, invert):
    """Each integration is repeated in the next. chi2 does not show that, but the image does."""
    vis = shutil.copytree(folder / "raw.ms", "repeated.ms")
    with mocks.opened(vis, write=True) as table:
        for name in ("DATA", "UVW"):
            values = table.getcol(name)
            by_time = values.reshape(12, -1, *values.shape[1:])
            by_time[1::2] = by_time[::2]
            table.putcol(name, values)
    result = invert(vis)
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.02)
    assert "excess_noise" in mocks.codes(result) and "chi2_off" not in mocks.codes(result)


def test_a_mock_has_the_correlation_of_its_template(smooth, invert):
    truth = lenssim("mock.ms", LENS, SOURCE, template=smooth, seed=5)
    assert truth["snr"] == pytest.approx(120 * (48 / 50) ** 0.5, rel=0.03)
    assert invert("mock.ms")["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.03)

    def continuum_noise(vis):
        with mocks.opened(vis) as table:
            return np.diff(table.getcol("DATA").mean(axis=1)).std()

    assert continuum_noise("mock.ms") == pytest.approx(continuum_noise(smooth), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("sourcemodel", "selfcal"), [("mesh", ""), ("mesh", "p"), ("auto", "")])
def test_the_errors_of_a_fit(folder, sourcemodel, selfcal):
    options = {"sourcemodel": sourcemodel, "selfcal": selfcal}
    raw, smooth = (
        fit(folder / f"{name}.ms", name, folder, **options) for name in ("raw", "smooth")
    )
    assert raw["source"]["model"] == smooth["source"]["model"] == sourcemodel
    assert smooth["errors"]["thetaE"] == pytest.approx(raw["errors"]["thetaE"], rel=0.15)
    if selfcal:
        before = [result["selfcal"]["chi2_before"] / result["ndata"] for result in (raw, smooth)]
        assert before[1] == pytest.approx(before[0], abs=0.02)
        snr = [mocks.cells(f"{name}.gcal", "SNR").mean() for name in ("raw", "smooth")]
        assert snr[1] == pytest.approx(snr[0], rel=0.05)


@pytest.mark.slow
def test_the_errors_of_a_fit_to_planes_that_share_their_noise(folder, casa):
    plan = {"array": "alma_small", "duration": "12min", "integration": "60s", "nchan": 6}
    lenssim("raw.ms", LENS, SOURCE, snr=300, seed=6, bandwidth="60MHz", **plan)
    casa.hanningsmooth("raw.ms", "smooth.ms", datacolumn="data")
    cube = {"specmode": "cube", "start": 1, "nchan": 4, "outframe": "TOPO"}
    raw, smooth = (fit(f"{name}.ms", name, folder, **cube) for name in ("raw", "smooth"))
    # Four smoothed channels borrow from their neighbours, so they are a little less noisy.
    gain = (hanning_inflation(4) / (8 / 3)) ** 0.5
    assert peak_width(smooth) == pytest.approx(gain * peak_width(raw), rel=0.15)


@pytest.mark.slow
def test_the_sensitivity_of_a_scan(folder):
    usual = {"mask": folder / "raw.mask", "redshifts": [0.5, 3], "report": False, "fixed": HELD}
    limits = []
    for name in ("raw", "smooth"):
        scan = lensscan(folder / f"{name}.ms", name, LENS, savemodel="none", **usual)
        limits.append(np.nanmin(mocks.image(f"{name}.subhalo.sensitivity")[0]))
    assert scan["noise_inflation"] == pytest.approx(hanning_inflation(48), rel=0.02)
    assert limits[1] == pytest.approx(limits[0], rel=0.15)
