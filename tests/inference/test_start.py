"""Finding the lens with no start, for each arrangement of images."""

from dataclasses import replace

import numpy as np
import pytest
from mocks import fourier_sum

from casa_lensmodel import raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.imaging.clean import clean
from casa_lensmodel.imaging.image_precision import convolve
from casa_lensmodel.inference.fit import SearchPlan, fit_lens
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.focusing import focusing_emission, focusing_images, reshaped
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast

FLAT = {"thetaE": 1.0, "q": 0.6, "pa": 0.0, "shear": 0.03, "shear_pa": 60.0}
ROUND = {"thetaE": 1.0, "q": 0.93, "pa": 120.0, "shear": 0.02, "shear_pa": 20.0}
# The lens, and the source's offset from it.
CASES = {
    "cross": (FLAT, (0.02, 0.03)),
    "cusp": (FLAT, (0.0, 0.27)),
    "fold": (FLAT, (0.11, 0.12)),
    "double": (FLAT, (0.42, 0.2)),
    "ring": (ROUND, (0.01, 0.0)),
}


def observed(case, centre=(0.0, 0.0), width=0.07):
    """The inverter, with a mask that says nothing of the lens but where it lies, and the truth."""
    lens, (x, y) = CASES[case]
    dra, ddec = np.mgrid[-2.2:2.2:0.03, -2.2:2.2:0.03].reshape(2, -1) + 0.011
    east, north = raytrace(lens, dra, ddec)
    flux = sum(
        peak * np.exp(-((east - x - dx) ** 2 + (north - y - dy) ** 2) / (2 * width**2))
        for dx, dy, peak in ((0.0, 0.0, 1.0), (0.1, -0.09, 0.4))
    )
    bright, random = flux > 1e-3, np.random.default_rng(3)
    uv = random.normal(0, 2.6e5, (2500, 2)).clip(-9e5, 9e5)
    vis = fourier_sum(uv, np.column_stack([dra, ddec])[bright] + centre, flux[bright] / flux.sum())
    vis += 0.04 * random.standard_normal((len(uv), 2)) @ [1, 1j]
    mask = np.hypot(*(np.indices((52, 52)) - 26)) < 21
    inverter = inverter_from_arrays(uv, vis, 0.04, mask, 0.1, np.add(centre, (0.13, 0.17)))
    return inverter, Lens(**lens, dra=centre[0], ddec=centre[1])


def assert_found(inverter, truth, start=None):
    space = ParameterSpace(start or Lens(1.0), {"slope": 2}, {})
    with blas_threads():
        fit = fit_lens(Objective(inverter, space, None), SearchPlan(start, posterior="none"))
        assert fit.solution.logevidence > inverter.invert(truth, None).logevidence - 1
    assert fit.lens.thetaE == pytest.approx(1, abs=0.05)
    assert np.hypot(fit.lens.dra - truth.dra, fit.lens.ddec - truth.ddec) < 0.08
    return fit


@pytest.mark.parametrize(
    "case",
    ["cross", *(pytest.param(case, marks=pytest.mark.slow) for case in ("cusp", "fold", "ring"))],
)
def test_no_start_is_needed(case):
    assert_found(*observed(case))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_compact_double_needs_the_adaptive_prior_and_says_so():
    inverter, truth = observed("double")
    space = ParameterSpace(Lens(1.0), {"slope": 2}, {})
    with blas_threads():
        uniform = fit_lens(Objective(inverter, space, None), SearchPlan(posterior="none"))
        inverter.options = replace(inverter.options, adaptive=True)
        fit = fit_lens(Objective(inverter, space, None), SearchPlan())
    assert "prior_decides" in [notice.code for notice in uniform.notices]
    assert fit.alternatives
    for key in ("thetaE", "q", "dra", "ddec"):
        assert abs(getattr(fit.lens, key) - getattr(truth, key)) < 3.5 * fit.errors[key], key
    assert fit.errors["dra"] < 0.1


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_wrong_start_far_from_a_distant_lens_is_only_one_more_candidate():
    fit = assert_found(*observed("fold", (31.0, -12.0)), Lens(0.45, dra=32.2, ddec=-11.4))
    assert not fit.notices
    assert all(each.logevidence < fit.solution.logevidence - 5 for each in fit.alternatives)


@pytest.mark.parametrize("family", [focusing_emission, focusing_images])
def test_each_kind_of_focus_lands_near_a_quad(family):
    inverter, truth = observed("cross", width=0.04)
    clean_model = SmoothedCleanModel(inverter.data, inverter.mask, inverter.cleaned)
    misses = [
        max(abs(lens.thetaE - truth.thetaE), np.hypot(lens.dra, lens.ddec))
        for lens in family(clean_model, clean_model.view(0.05), 3)
    ]
    assert min(misses) < 0.15


def test_a_reshaped_lens_keeps_its_tangential_deflections():
    turn, lens = np.linspace(0, 2 * np.pi, 50), Lens(**ROUND)
    ring, along = np.column_stack([np.sin(turn), np.cos(turn)]), [np.cos(turn), -np.sin(turn)]
    for other in reshaped(lens):
        change = np.einsum("ij,ji->i", cast(other, ring) - cast(lens, ring), along)
        assert np.abs(change).max() < 0.01 + 0.4 * abs(other.complex_shear - lens.complex_shear)


def test_clean_gets_below_the_sidelobes_of_a_whole_ring():
    random, turn = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 600, endpoint=False)
    uv = random.normal(0, 6e5, (700, 2)).clip(-1.9e6, 1.9e6)
    points = 2 * np.column_stack([np.sin(turn), np.cos(turn)])
    vis = fourier_sum(uv, points, (1 + 0.3 * np.cos(turn)) / 600)
    uv, vis = np.tile(uv, (20, 1)), np.tile(vis, 20)
    vis += 0.02 * random.standard_normal((len(uv), 2)) @ [1, 1j]
    data = inverter_from_arrays(uv, vis, 0.02, np.ones((128, 128)), 0.05).data
    cleaned = clean(data)
    assert cleaned.rms < 0.15 * np.std(data.dirty / data.total_weight)
    left = (data.dirty - convolve(data, cleaned.model)) / data.total_weight
    np.testing.assert_allclose(cleaned.residual, left, atol=1e-10)
