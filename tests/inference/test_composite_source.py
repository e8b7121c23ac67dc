"""Composite sources behind the true lens, fitted to direct Fourier sums."""

from dataclasses import replace

import numpy as np
import pytest
from direct_skies import (
    GAUSSIAN,
    LENS,
    POINT,
    SERSIC,
    arrays,
    extended_vis,
    fine_sky,
    grown_behind_lens,
    measured_behind_lens,
    point_vis,
    pulls,
)

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.composite.parts import Parts
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource
from casa_lensmodel.pipeline.composite_source import mesh_rival

COMPANION = GAUSSIAN | {"dra": -0.15, "ddec": -0.2, "flux": 0.005, "fwhm": 0.15, "pa": 20.0}
SERSIC_KEYS = [key for key in SERSIC if key != "profile"]


@pytest.fixture(scope="module")
def sersic_vis():
    return extended_vis(SERSIC)


def on_first(values):
    return {f"source.0.{key}": value for key, value in values.items()}


def largest_pull(reported, truth):
    return max(map(abs, pulls(reported, truth).values()))


def codes(source):
    return [notice.code for notice in source.notices]


@pytest.mark.slow
def test_the_errors_of_a_sersic_are_its_scatter_over_draws_of_the_noise(sersic_vis):
    magnification = fine_sky(SERSIC).sum() / SERSIC["flux"]
    rows = []
    for seed in range(40):
        measured = measured_behind_lens(arrays(sersic_vis, 80, seed), "sersic").measured
        error = np.std([sample.magnification for sample in measured.samples])
        of_magnification = (measured.quantities.magnification - magnification) / error
        rows.append([*pulls(measured.components[0], SERSIC).values(), of_magnification])
    # With 40 draws, a mean is known to 0.16 and a standard deviation to 0.11.
    assert np.abs(np.mean(rows, axis=0)).max() < 0.5
    assert np.std(rows, axis=0) == pytest.approx(np.ones(len(SERSIC_KEYS) + 1), abs=0.33)


def test_a_sersic_is_recovered_from_data_without_noise(sersic_vis):
    source = measured_behind_lens(arrays(sersic_vis, 80), "sersic")
    assert largest_pull(source.measured.components[0], SERSIC) < 0.5
    magnification = fine_sky(SERSIC).sum() / SERSIC["flux"]
    assert source.measured.quantities.magnification == pytest.approx(magnification, rel=0.01)
    assert codes(source) == []


def test_a_smooth_source_gets_no_field_and_no_point(sersic_vis):
    grown = grown_behind_lens(arrays(sersic_vis, 60, seed=1), "auto")
    model = grown.best.model
    assert (model.field, len(model.envelopes), model.points) == (None, 1, [])
    assert not mesh_rival(grown).wins


def test_a_clumpy_source_gets_a_field_and_beats_the_mesh():
    random = np.random.default_rng(4)
    clumps = [
        GAUSSIAN | {"dra": dra, "ddec": ddec, "flux": random.uniform(3e-4, 1e-3), "fwhm": 0.09}
        for dra, ddec in random.normal((0.1, 0.0), 0.14, (14, 2))
    ]
    sources = [GAUSSIAN | {"fwhm": 0.45}, *clumps]
    data = arrays(extended_vis(*sources), 150, seed=1)
    grown = grown_behind_lens(data, "auto")
    assert grown.best.model.field is not None
    assert not mesh_rival(grown).wins and not grown.leaves_residual
    ndata = 2 * len(data[1])
    assert grown.best.evaluation.chi2 < ndata + 3 * np.sqrt(2 * ndata)


def test_a_weak_field_is_forecast_and_is_given_up_without_a_fit(sersic_vis, monkeypatch):
    grown = grown_behind_lens(arrays(sersic_vis, 1000, seed=1), "sersic")
    fitter, model = grown.fitter, grown.best.model
    envelope = replace(model.components[0], is_modulated=True)
    smooth = fitter.fit(replace(model, components=(envelope,)))
    with_field = fitter.with_field(smooth)
    flat, forecast = fitter._with_flat_field(smooth, fitter._field_for(smooth, np.full(8, 0.4)))
    assert forecast.is_fading and forecast.gain > 20
    assert flat.logevidence + forecast.gain == pytest.approx(with_field.logevidence, abs=1)
    monkeypatch.setattr(fitter, "fit", None)
    assert fitter.with_field(smooth, with_field.logevidence + 5) is None


def test_a_wall_that_holds_an_envelope_does_not_hide_the_need_for_a_field(sersic_vis):
    priors = {"source.0.n": [0.3, 0.6]}  # The true index lies beyond this.
    grown = grown_behind_lens(arrays(sersic_vis, 300, seed=1), "sersic", priors=priors)
    fitter, model = grown.fitter, grown.best.model
    held = fitter.fit(replace(model, components=(replace(model.components[0], is_modulated=True),)))
    assert held.evaluation.slack.min() < 0
    flat, forecast = fitter._with_flat_field(held, fitter._field_for(held, np.full(8, 0.4)))
    with_field = fitter.with_field(held)
    assert with_field.logevidence > held.logevidence + 10
    assert flat.logevidence + forecast.gain > with_field.logevidence - 3


def test_a_wrong_lens_is_known_to_be_lost_and_the_right_one_is_not(sersic_vis):
    inverter = inverter_from_arrays(*arrays(sersic_vis, 200, seed=1), nthreads=1)
    growth = Growth(Fitter(Observed(inverter)), SourceRequest(), max_components=2)
    for lens, is_lost in ((Lens(**LENS), False), (Lens(0.5, dra=-0.4), True)):
        start = LensedSource(HeldLens(lens), np.zeros(0), growth.observed.anchors)
        assert growth.is_lost(growth.without_field([start])[0]) == is_lost


def test_two_gaussians_are_found_with_no_start():
    data = arrays(extended_vis(GAUSSIAN, COMPANION), 80, seed=1)
    found = measured_behind_lens(data, ["gaussian", "gaussian"]).measured.components
    brighter, fainter = sorted(found, key=lambda component: -component["flux"])
    assert largest_pull(brighter, GAUSSIAN) < 3.5 and largest_pull(fainter, COMPANION) < 3.5


@pytest.mark.parametrize("order", [1, pytest.param(-1)])
def test_starting_values_decide_which_component_is_which(order):
    data = arrays(extended_vis(GAUSSIAN, COMPANION), 80, seed=1)
    starts = [
        {"profile": "gaussian", "dra": 0.1, "ddec": 0.0, "flux": "8mJy"},
        {"profile": "gaussian", "dra": "-120mas", "ddec": -0.17, "fwhm": 0.1},
    ]
    brighter, fainter = measured_behind_lens(data, starts[::order]).measured.components[::order]
    assert largest_pull(brighter, GAUSSIAN) < 3.5 and largest_pull(fainter, COMPANION) < 3.5


def test_a_point_is_told_from_the_pixellated_light_beside_it():
    data = arrays(point_vis(POINT) + extended_vis(COMPANION), 100, seed=1)
    measured = measured_behind_lens(data, ["point", "mesh"]).measured
    assert measured.source_model == "point+mesh" and len(measured.images) == 4
    assert largest_pull(measured.components[0], POINT) < 3.5
    error = np.std([sample.extended_flux for sample in measured.samples])
    assert abs(measured.quantities.extended_flux - COMPANION["flux"]) < 3.5 * error
    assert error < 0.15 * COMPANION["flux"]


@pytest.mark.parametrize("keys", [["n"], ["q"], ["pa"], ["radius", "dra"], SERSIC_KEYS])
def test_fixed_keys_are_held_and_the_others_are_found(sersic_vis, keys):
    fixed = {key: SERSIC[key] for key in keys}
    source = measured_behind_lens(arrays(sersic_vis, 80), "sersic", on_first(fixed))
    (found,) = source.measured.components
    assert source.measured.nsource == len(SERSIC_KEYS) - len(keys)
    for key in SERSIC_KEYS:
        error = found["errors"][key]
        if key in keys:
            assert (found[key], error) == (SERSIC[key], 0), key
        else:
            assert abs(found[key] - SERSIC[key]) < 0.5 * error, key
    assert source.measured.chi2 < 2 and codes(source) == []


def test_a_source_that_is_held_round_has_no_angle_to_fit():
    truth = GAUSSIAN | {"q": 1.0}
    data = arrays(extended_vis(truth), 80)
    measured = measured_behind_lens(data, "gaussian", {"source.0.q": 1}).measured
    assert measured.nsource == 4 and largest_pull(measured.components[0], truth) < 0.5


@pytest.mark.parametrize("pa", [2.0, 178.0])
def test_with_q_fixed_an_angle_near_north_is_found_from_either_side(pa):
    truth = GAUSSIAN | {"pa": pa}
    data = arrays(extended_vis(truth), 80)
    (found,) = measured_behind_lens(data, "gaussian", {"source.0.q": 0.7}).measured.components
    assert abs(found["pa"] - pa) < 0.3 * found["errors"]["pa"] < 1.5


def test_with_q_fixed_a_major_axis_to_the_east_is_found():
    truth = GAUSSIAN | {"pa": 90.0}
    data = arrays(extended_vis(truth), 80)
    (found,) = measured_behind_lens(data, "gaussian", {"source.0.q": 0.7}).measured.components
    assert largest_pull(found, truth) < 0.5


@pytest.mark.parametrize("key", ["n", "radius", "q", "pa", "dra"])
def test_a_gaussian_prior_is_weighed_against_the_data(sersic_vis, key):
    data = arrays(sersic_vis, 80)
    (free,) = measured_behind_lens(data, "sersic").measured.components
    error = free["errors"][key]
    prior = {"mean": free[key] + error, "sigma": error / 2}
    source = measured_behind_lens(data, "sersic", priors=on_first({key: prior}))
    (found,) = source.measured.components
    assert found[key] == pytest.approx(free[key] + 0.8 * error, abs=0.1 * error)
    assert found["errors"][key] == pytest.approx(error / np.sqrt(5), rel=0.1)
    assert codes(source) == ["prior_dominated"]


def test_a_flat_prior_that_leaves_out_the_truth_is_obeyed_with_a_warning(sersic_vis):
    source = measured_behind_lens(arrays(sersic_vis, 80), "sersic", {}, {"source.0.n": [1.6, 3]})
    assert source.measured.components[0]["n"] == pytest.approx(1.6, abs=1e-3)
    assert codes(source) == ["source_at_limit"]
    drawn = [sample.further["source.0.n"] for sample in source.measured.samples]
    assert min(drawn) > 1.6 - 1e-3


def test_a_narrow_flat_prior_gives_the_errors_of_a_fixed_key(sersic_vis):
    data = arrays(sersic_vis, 80)
    held = measured_behind_lens(data, "sersic", {"source.0.n": 1.3}).measured
    narrow = measured_behind_lens(data, "sersic", {}, {"source.0.n": [1.29, 1.31]}).measured
    errors = narrow.components[0]["errors"]
    assert 0.02 / np.sqrt(12) < 1.02 * errors["n"] < 0.02
    assert errors == pytest.approx(held.components[0]["errors"] | {"n": errors["n"]}, rel=0.05)


def test_a_narrow_flat_prior_gives_the_evidence_of_a_fixed_key(sersic_vis):
    data = arrays(sersic_vis, 80)
    held = measured_behind_lens(data, "sersic", {"source.0.n": 1.3}).measured
    narrow = measured_behind_lens(data, "sersic", {}, {"source.0.n": [1.29, 1.31]}).measured
    assert narrow.logevidence == pytest.approx(held.logevidence, abs=0.4)


def test_a_flat_envelope_is_also_started_as_a_round_one():
    grown = grown_behind_lens(arrays(extended_vis(SERSIC | {"q": 0.2}), 80, seed=1), "auto")
    parts = Parts(grown.fitter, grown.request, 1, finds_points=False)
    # This source is truly flat, so the other start leads back to it.
    again = parts.with_round_envelopes(grown.best)
    assert again.logevidence == pytest.approx(grown.best.logevidence, abs=0.5)
    first, second = (fit.model.envelopes[0].values(fit.model.frame) for fit in (grown.best, again))
    assert second["q"] == pytest.approx(first["q"], abs=0.02)
    plump = grown_behind_lens(arrays(extended_vis(SERSIC), 80, seed=1), "auto")
    assert parts.with_round_envelopes(plump.best) is None
