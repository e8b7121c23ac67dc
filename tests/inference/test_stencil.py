"""The climb's gradients, and the quadratic that is fitted to them."""

import numpy as np
import pytest
from mocks import LENS, array_data

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.quadratic_fit import fit_quadratic
from casa_lensmodel.inference.optimise.stencil import Stencil
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.lens import Lens


def quadratic_at_few_points(nkeys, random):
    """Return a gradient and a curvature, and n + 1 points with their misfits and gradients."""
    gradient = random.standard_normal(nkeys)
    departure = 0.05 * random.standard_normal((nkeys, nkeys))
    curvature = np.eye(nkeys) + departure + departure.T
    corners = np.linalg.svd(np.eye(nkeys + 1) - 1 / (nkeys + 1))[0][:, :nkeys]
    z = 3.5 * corners
    misfits = 7.0 + z @ gradient + np.sum(z @ curvature * z, axis=1)
    return gradient, curvature, (z, misfits, gradient + 2 * z @ curvature)


def test_gradients_at_a_simplex_give_the_curvature_that_its_misfits_cannot():
    gradient, curvature, (z, misfits, gradients) = quadratic_at_few_points(
        20, np.random.default_rng(0)
    )
    departure = np.linalg.norm(curvature - np.eye(20))
    fitted = fit_quadratic(z, misfits, gradients)
    assert fitted.gradient == pytest.approx(gradient, abs=0.01)
    # The ridge keeps a tenth of the last round's model.
    assert np.linalg.norm(fitted.curvature - curvature) < 0.12 * departure
    assert not fitted.has_rough_gradients
    without = fit_quadratic(z, misfits, np.full_like(gradients, np.nan))
    assert np.linalg.norm(without.curvature - curvature) > 0.9 * departure


def test_rough_gradients_are_noticed_and_do_not_spoil_what_the_misfits_measure():
    random = np.random.default_rng(1)
    gradient, curvature, (corners, _, gradients) = quadratic_at_few_points(6, random)
    z = np.vstack([corners, 1.4 * random.standard_normal((80, 6))])
    misfits = z @ gradient + np.sum(z @ curvature * z, axis=1)
    rough = np.full(z.shape, np.nan)
    rough[:7] = gradients + 10 * random.standard_normal(gradients.shape)
    fitted = fit_quadratic(z, misfits, rough)
    assert fitted.has_rough_gradients
    assert fitted.gradient == pytest.approx(gradient, abs=0.15)


def test_the_gradient_in_the_vector_is_that_of_the_exact_evidence(monkeypatch):
    monkeypatch.setattr(Objective, "misfit_logdet", "preconditioner")
    inverter = inverter_from_arrays(*array_data(), logdet="exact")
    space = ParameterSpace(Lens(**LENS), {"slope": 2}, {})
    objective = Objective(inverter, space, None)
    vector = space.vector(Lens(**LENS))
    near = objective.with_best_strength(vector, 0.0)
    ((misfit, gradient),) = objective.misfits_and_gradients([vector], near)
    assert misfit == pytest.approx(-2 * near.logevidence, abs=0.2)
    correction = objective.logdet_gradient(vector, near.strength)

    dense = inverter_from_arrays(*array_data(), solver="dense")

    def exact(at):
        return -2 * dense.invert(space.lens(at), near.strength).logevidence

    steps = 1e-6 * np.eye(len(vector))
    differences = np.array([exact(vector + step) - exact(vector - step) for step in steps]) / 2e-6
    error = np.linalg.norm(gradient + correction - differences)
    assert error < 0.02 * np.linalg.norm(correction)

    # If the correction's gradient fails, differences give the same.
    stencil = Stencil(objective, coordinates_about(objective, vector, near), near, seed=0)
    centre, root = np.zeros(len(vector)), 1e5 * np.triu(np.ones((len(vector), len(vector))))
    usual = stencil._logdet_gradient(centre, root)
    monkeypatch.setattr(Objective, "logdet_gradient", lambda *_: None)
    error = np.linalg.norm(stencil._logdet_gradient(centre, root) - usual)
    assert error < 0.05 * np.linalg.norm(usual)
