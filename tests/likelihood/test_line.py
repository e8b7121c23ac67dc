"""The response of channels, the window of a line, its numbers, and the cost of a disc."""

import direct_skies
import numpy as np
import pytest
from line_skies import DISC, VELOCITIES, WIDTH, channel_shares
from scipy import linalg

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.composite.lenses import FreeLenses
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.composite.linearised import Linearised
from casa_lensmodel.likelihood.line.channel_stack import ChannelStack, Continuum
from casa_lensmodel.likelihood.line.disc_cost import DiscLikelihood
from casa_lensmodel.likelihood.line.spectrum import Line, Spectrum
from casa_lensmodel.likelihood.line.window import LineRequest, find_window
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.frame import Anchors
from casa_lensmodel.models.source.composite.priors import Emission, KeyConstraints
from casa_lensmodel.models.source.composite.request import parse_sourcemodel
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.line.disc import Disc
from casa_lensmodel.models.source.line.response import Boxes, SpectralResponse, smoothing_kernel

SPEEDS = 20.0 * (np.arange(100) - 49.5)
ONES = np.ones(100)


def response_of(velocities):
    ones = np.ones(len(velocities))
    return SpectralResponse.of(
        [Boxes(np.arange(len(ones)), velocities, WIDTH * ones, ones)], len(ones)
    )


def gaussian(centre, sigma):
    return np.exp(-(((SPEEDS - centre) / sigma) ** 2) / 2)


def noisy(values, seed):
    return values + np.random.default_rng(seed).standard_normal(len(values))


def test_a_channel_integrates_a_gaussian_line_over_its_width():
    response, centres = response_of(VELOCITIES), np.array([-700.0, -131.0, 7.3])
    truth = channel_shares(centres, 35.0)
    shares = [response.broadened(35.0).at(centres, channel) for channel in range(len(truth))]
    np.testing.assert_allclose(shares, truth, atol=3e-3 * truth.max())
    total = response.total(centres, np.array([1.0, 2.0, 3.0]), 35.0)
    np.testing.assert_allclose(total, truth @ [1, 2, 3], atol=3e-3 * total.max())


def test_the_smoothing_follows_from_the_correlation_of_the_noise():
    np.testing.assert_allclose(smoothing_kernel(np.array([2 / 3, 1 / 6])), [0.25, 0.5, 0.25])
    twice = smoothing_kernel(np.array([56, 28, 8, 1]) / 70)
    np.testing.assert_allclose(twice, np.array([1, 4, 6, 4, 1]) / 16)
    assert smoothing_kernel(np.zeros(0)).tolist() == [1]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("line", "level"),
    [
        (30 * gaussian(100, 90), 0),
        (30 * gaussian(100, 90), 8),
        (4 * gaussian(-300, 90), 0),
        (-12 * gaussian(0, 60), 20),
        (20 * (gaussian(-170, 60) + gaussian(170, 60)), 3),
        (40 * gaussian(-650, 90), 5),
    ],
)
def test_the_window_holds_the_line_and_finds_any_continuum(line, level, seed):
    values = noisy(line + level, seed)
    values[[0, 95]] = np.nan
    window = find_window(SPEEDS, values, ONES, LineRequest())
    assert window.has_line and not window.notices and window.has_continuum == (level > 0)
    # What the window leaves out is less than the noise of what it holds.
    assert abs(line[~window.in_line].sum()) < np.sqrt(window.in_line.sum())
    assert window.in_line.sum() < 70


def test_noise_and_a_bare_continuum_have_no_line():
    for seed in range(20):
        for level in (0, 30):
            window = find_window(SPEEDS, noisy(level * ONES, seed), ONES, LineRequest())
            assert not window.has_line and window.has_continuum == (level > 0)


def test_a_line_that_fills_the_cube_is_warned_of_and_gives_no_continuum():
    values = noisy(200 * gaussian(0, 500), 0)
    window = find_window(SPEEDS, values, ONES, LineRequest())
    assert [notice.code for notice in window.notices] == ["line_at_edge"]
    assert not window.has_continuum
    with pytest.raises(InputError, match="too few channels"):
        find_window(SPEEDS, values, ONES, LineRequest(continuum=True))
    with pytest.raises(InputError, match="runs from -990 to 990"):
        find_window(SPEEDS, values, ONES, LineRequest(velocities=(2000, 3000)))


def test_another_line_is_no_part_of_the_continuum_and_is_warned_of():
    values = noisy(5 + 30 * gaussian(300, 70) + 25 * gaussian(-600, 30), 0)
    window = find_window(SPEEDS, values, ONES, LineRequest(velocities=(0, 600)))
    assert window.in_line.sum() == 30 and values[window.in_continuum].mean() == pytest.approx(
        5, abs=0.4
    )
    assert [notice.code for notice in window.notices] == ["further_line"]


@pytest.mark.parametrize("peak", [6, 60])
def test_the_errors_of_a_lines_numbers_are_their_scatter(peak):
    window = find_window(SPEEDS, ONES, ONES, LineRequest(True, (-400, 500)))
    truth = {"flux": peak * 120 * np.sqrt(2 * np.pi), "centre": 50, "fwhm": 120 * 2.3548}
    pulls = []
    for seed in range(25):
        fluxes = np.outer(noisy(3 + peak * gaussian(50, 120), seed), [10, 1])
        covariances = np.tile([[100, 10], [10, 1.0]], (100, 1, 1))
        spectrum = Spectrum(fluxes, covariances, np.zeros((0, 100, 2)))
        line = Line(spectrum, SPEEDS, 20.0, window).keys(1e11, None)
        pulls.append([(line[key] - value) / line["errors"][key] for key, value in truth.items()])
        assert line["magnification"] == pytest.approx(10)
    rms = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert (rms > 0.6).all() and (rms < 1.4).all()


@pytest.fixture(scope="module")
def channels():
    vis = direct_skies.extended_vis(direct_skies.GAUSSIAN)
    return [
        inverter_from_arrays(*direct_skies.arrays(vis, 50, seed), nthreads=1) for seed in range(3)
    ]


def test_the_stack_marginalises_the_continuum(channels):
    random = np.random.default_rng(0)
    npixels = len(channels[0].pixels)
    continuum = Continuum(0.01 * random.random(npixels), 0.1 * random.normal(size=(npixels, 4)))
    stack = ChannelStack(channels, 2.0, continuum, channels[0])
    skies = 0.01 * random.random((3, npixels))

    def cost(amounts):
        shared = continuum.sky + continuum.errors @ amounts
        chi2 = sum(each.term.chi2(sky + shared) for each, sky in zip(channels, skies, strict=True))
        return chi2 / 2 + amounts @ amounts

    unit = np.eye(4)
    gradient = np.array([cost(step) - cost(-step) for step in unit]) / 2
    hessian = [
        [(cost(a + b) + cost(-a - b) - cost(a - b) - cost(b - a)) / 4 for a in unit] for b in unit
    ]
    least = cost(-linalg.solve(hessian, gradient))
    assert cost(np.zeros(4)) > least + 1
    sky = skies.ravel()
    assert stack.power + sky @ (stack.apply(sky) - 2 * stack.rhs) == pytest.approx(least, abs=1e-3)


def disc_model(constraints):
    lens = Lens(**direct_skies.LENS)
    space = ParameterSpace(lens, {"slope": 2}, {})
    anchors = Anchors(np.array([[1.1, 0.2], [-0.8, 0.1], [0.2, 1.0]]), np.full(3, 1 / 3))
    emission = Emission(np.zeros(2), 1.2, 0.02, 0.12)
    keys = {key: value for key, value in DISC.items() if key != "profile"}
    disc = Disc.starting_at(keys, anchors.frame(lens), emission, constraints, (-200, 200))
    return LensedSource(FreeLenses(space), space.vector(lens), anchors, (disc,))


@pytest.mark.parametrize("fixed", [{}, {"turnover": 0.05, "dra": 0.14, "inclination": 55.0}])
def test_the_derivatives_of_a_disc_are_its_differences(channels, fixed):
    model = disc_model(KeyConstraints(fixed))
    assert model.components[0].reported(model.frame) | {"profile": "disc"} == pytest.approx(DISC)
    stack = ChannelStack(channels, 1.0, None, channels[0])
    likelihood = DiscLikelihood(channels[0], stack, response_of(np.array([-120.0, 0.0, 120.0])))
    sampling = likelihood.pixels.sampling(np.ones(len(channels[0].pixels), bool), 2)
    linearised = Linearised(likelihood, likelihood.evaluate(model, sampling))
    for step in 1e-4 * np.eye(len(model.vector)):
        ahead, behind = (
            likelihood.evaluate(model.moved(model.vector + sign * step), sampling)
            for sign in (1, -1)
        )
        change = (ahead.sky - behind.sky) / 2
        assert np.linalg.norm(linearised.sky_change(step) - change) < 0.02 * np.linalg.norm(change)


def test_a_prior_on_the_angle_of_a_disc_tells_the_receding_side_from_the_other():
    request = parse_sourcemodel("disc", {}, {"source.0.pa": [40, 100]})
    model = disc_model(request.disc.constraints)
    assert model.components[0].reported(model.frame)["pa"] == pytest.approx(70)


def windows_of_a_broad_line(fwhm, peak, level):
    """Each window, with the line's flux over the truth, in a cube that is only 1200 km/s wide."""
    speeds = 50.0 * (np.arange(24) - 11.5)
    line = peak * 2 ** -((2 * speeds / fwhm) ** 2)
    for seed in range(40):
        values = noisy(line + level, seed)
        window = find_window(speeds, values, np.ones(24), LineRequest())
        under = values[window.in_continuum].mean() if window.has_continuum else 0.0
        yield window, np.sum(values[window.in_line] - under) / line.sum()


@pytest.mark.parametrize(("fwhm", "peak"), [(400, 3), (600, 3), (800, 5), (600, 10)])
def test_a_broad_line_is_not_taken_for_a_continuum(fwhm, peak):
    windows, ratios = zip(*windows_of_a_broad_line(fwhm, peak, 0), strict=True)
    assert sum(window.has_line and not window.has_continuum for window in windows) >= 38
    assert np.median(ratios) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("fwhm", "peak"), [(300, 8), (400, 5), (400, 8), (600, 8)])
def test_a_broad_line_on_a_continuum_keeps_its_wings_or_is_warned_of(fwhm, peak):
    unwarned = [
        ratio
        for window, ratio in windows_of_a_broad_line(fwhm, peak, 10)
        if not window.notices and window.has_line
    ]
    assert len(unwarned) > 30 if fwhm == 300 else len(unwarned) < 40
    assert len(unwarned) < 8 or np.mean(unwarned) == pytest.approx(1, abs=0.1)


def test_a_line_that_is_cut_off_or_has_gaps_is_warned_of_on_a_continuum_too():
    def codes(values, request=None):
        window = find_window(SPEEDS, values, ONES, request or LineRequest())
        return [notice.code for notice in window.notices]

    assert codes(noisy(10 + 20 * gaussian(980, 100), 0)) == ["line_at_edge"]
    values = noisy(10 + 20 * gaussian(0, 100), 0)
    assert codes(values, LineRequest(velocities=(-1000, 1000))) == ["line_at_edge"]
    values[50:56] = np.nan
    assert codes(values) == ["line_has_gaps"]
    one = find_window(np.zeros(1), np.full(1, 30.0), np.ones(1), LineRequest())
    assert one.has_line and [notice.code for notice in one.notices] == ["line_at_edge"]
