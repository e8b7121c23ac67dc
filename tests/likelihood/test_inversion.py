"""The solvers and the evidence, against dense algebra on the visibilities themselves."""

from dataclasses import replace

import mocks
import numpy as np
import pytest
from astropy import units
from mocks import ARCSEC, HAS_PETSC, LENS, array_data

from casa_lensmodel import InputError, LensProblem, raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.likelihood import lanczos, logdet
from casa_lensmodel.likelihood.logdet import logdet_correction, truncated_correction
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.models.mass.lens import Lens

needs_petsc = pytest.mark.skipif(not HAS_PETSC, reason="petsc4py is absent; see environment.yml")
SOLVERS = [
    "scipy",
    "dense",
    "superlu",
    *(pytest.param(name, marks=needs_petsc) for name in ("petsc", "mumps")),
]
UV, VIS, SIGMA, MASK, CELL = DATA = array_data()


def slow_inversion(solution):
    """The source, chi2, the log evidence and the covariance, with no FFT and no sparse solve."""
    plane = solution.system.plane
    pixels = CELL * (np.argwhere(MASK) - np.array(MASK.shape) // 2)
    response = CELL**2 * np.exp(2j * np.pi * ARCSEC * UV @ pixels.T) @ plane.lensing.toarray()
    response, data = response / SIGMA[:, None], VIS / SIGMA
    root = np.sqrt(solution.strength) * plane.prior.root.toarray()
    matrix = (response.conj().T @ response).real + root.T @ root
    source = np.linalg.solve(matrix, (response.conj().T @ data).real)
    chi2 = np.sum(np.abs(data - response @ source) ** 2)
    twice = -chi2 - np.sum((root @ source) ** 2) - np.linalg.slogdet(matrix)[1]
    twice += np.linalg.slogdet(root.T @ root)[1] - 2 * np.log(2 * np.pi * SIGMA**2).sum()
    return source, chi2, twice / 2, np.linalg.inv(matrix)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("regularization", "stride"),
    [("curvature", 1), ("gradient", 1), ("magnitude", 2), ("curvature", 2)],
)
def test_the_source_and_the_evidence_are_those_of_a_dense_solve(solver, regularization, stride):
    options = {"solver": solver, "regularization": regularization, "stride": stride}
    solution = LensProblem.from_arrays(*DATA, logdet="exact", **options).invert(LENS)
    source, chi2, logevidence, _ = slow_inversion(solution)
    assert np.abs(solution.brightness - source).max() < 1e-6 * source.max()
    assert solution.chi2 == pytest.approx(chi2, abs=1e-3)
    assert solution.logevidence == pytest.approx(logevidence, abs=0.01)
    assert not solution.warnings


@needs_petsc
def test_petsc_is_chosen_and_agrees_with_scipy():
    inverters = [inverter_from_arrays(*DATA, solver=name) for name in ("auto", "scipy")]
    assert inverters[0].solver.name == "petsc"
    petsc, scipy = (LensProblem(inverter).invert(LENS, 3000) for inverter in inverters)
    assert np.abs(petsc.brightness - scipy.brightness).max() < 1e-7 * scipy.brightness.max()
    assert petsc.logevidence == pytest.approx(scipy.logevidence, abs=0.01)


@pytest.mark.skipif(HAS_PETSC, reason="petsc4py is present")
def test_petsc_is_refused_where_it_is_absent():
    with pytest.raises(InputError, match=r"environment\.yml"):
        LensProblem.from_arrays(*DATA, solver="petsc")


@pytest.mark.parametrize("solver", [SOLVERS[0], SOLVERS[2]])
def test_an_unfinished_solve_is_a_warning(solver):
    solution = LensProblem.from_arrays(*DATA, solver=solver, maxiter=2).invert(LENS, 3000)
    assert [warning["code"] for warning in solution.warnings] == ["cg_not_converged"]


def test_the_correction_mends_the_papers_log_determinant():
    exact, corrected, papers = (
        LensProblem.from_arrays(*DATA, logdet=name).invert(LENS, 300)
        for name in ("exact", "corrected", "preconditioner")
    )
    error = abs(corrected.logevidence - exact.logevidence)
    assert error < 3 * corrected.logevidence_error
    assert error < 0.2 * abs(papers.logevidence - exact.logevidence)


@pytest.mark.parametrize("stride", [1, 2])
def test_corrected_evidences_rank_lenses_and_strengths_as_exact_ones_do(stride):
    exact, corrected = (
        LensProblem.from_arrays(*DATA, logdet=name, stride=stride)
        for name in ("exact", "corrected")
    )
    best, found = exact.invert(LENS), corrected.invert(LENS)
    assert found.strength == pytest.approx(best.strength, rel=0.1)
    first = corrected.invert(LENS, best.strength).logevidence
    for change in ({"thetaE": 1.01}, {"q": 0.67}, {"slope": 2.1}, {"dra": 0.315}, {"pa": 38}):
        a, b = (
            each.invert(LENS | change, best.strength).logevidence for each in (exact, corrected)
        )
        assert b - first == pytest.approx(a - best.logevidence, abs=0.5), change
    assert corrected.invert(LENS).logevidence == pytest.approx(found.logevidence, abs=0.01)


def test_a_factor_solves_many_columns_and_then_one():
    system = LensProblem.from_arrays(*DATA).invert(LENS, 300).system
    root, rhs = system.plane.prior.root, np.random.default_rng(0).normal(size=(system.size, 20))
    matrix = system.term.diagonal * np.eye(system.size) + 300 * (root.T @ root).toarray()
    for part in (rhs, rhs[:, 0], rhs[:, :3]):
        np.testing.assert_allclose(matrix @ system.preconditioner.solve(part), part, atol=1e-6)


def test_auto_strength_is_the_peak_and_ignores_the_cell():
    problem = LensProblem.from_arrays(*DATA)
    best = problem.invert(LENS)
    for factor in (0.5, 0.8, 1.25, 2):
        assert problem.invert(LENS, factor * best.strength).logevidence < best.logevidence + 0.05
    finer = LensProblem.from_arrays(UV, VIS, SIGMA, np.kron(MASK, np.ones((2, 2))), CELL / 2)
    assert finer.invert(LENS).strength == pytest.approx(best.strength, rel=0.25)


@pytest.mark.parametrize("change", [{"thetaE": 1.05}, {"q": 0.85}, {"pa": 55}, {"dra": 0.36}])
def test_the_evidence_prefers_the_true_lens(change):
    problem = LensProblem.from_arrays(*DATA)
    assert problem.invert(LENS | change).logevidence < problem.invert(LENS).logevidence - 10


def test_center_moves_the_pixels():
    shifted = VIS * np.exp(2j * np.pi * ARCSEC * UV @ [3.33, -1.7])
    lens = LENS | {"dra": LENS["dra"] + 3.33, "ddec": LENS["ddec"] - 1.7}
    there = LensProblem.from_arrays(UV, shifted, SIGMA, MASK, CELL, center=(3.33, -1.7))
    here = LensProblem.from_arrays(*DATA).invert(LENS, 3000)
    assert there.invert(lens, 3000).logevidence == pytest.approx(here.logevidence, abs=0.01)


@pytest.mark.parametrize("stride", [1, 2])
def test_fluxes_and_errors(stride):
    inverter = inverter_from_arrays(*DATA, stride=stride)
    solution = LensProblem(inverter).invert(LENS)
    measured = Measurements(inverter, solution)
    assert measured.lensed_flux == pytest.approx(mocks.lensed_sky()[1].sum(), rel=0.02)
    assert measured.source_flux == pytest.approx(sum(each[3] for each in mocks.SOURCE), rel=0.05)
    ratios = measured.sigma / np.sqrt(np.diag(slow_inversion(solution)[3]))
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < 0.13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uv": UV.T}, "shapes"),
        ({"sigma": 0.0}, "not positive"),
        ({"vis": np.where(np.arange(len(VIS)) == 7, np.nan, VIS)}, "visibility 7"),
        ({"mask": MASK & False}, "mask is empty"),
        ({"cell": -1}, "positive cell"),
        ({"regularisation": "gradient"}, "did you mean 'regularization'"),
        ({"stride": 0}, "whole number"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    given = {"uv": UV, "vis": VIS, "sigma": SIGMA, "mask": MASK, "cell": CELL}
    with pytest.raises(InputError, match=message):
        LensProblem.from_arrays(**(given | change))


def test_a_cell_too_large_is_a_warning():
    with pytest.warns(UserWarning, match="too long for a cell"):
        LensProblem.from_arrays(UV, VIS, SIGMA, MASK, 3 * CELL)


def test_arrays_need_no_casa(python):
    done = python(
        "-c",
        "import sys, mocks, casa_lensmodel as c\n"
        "c.LensProblem.from_arrays(*mocks.array_data()).invert(mocks.LENS).chi2\n"
        "print(sorted({m.split('.')[0] for m in sys.modules if m.startswith('casa')}))",
    )
    assert done.stdout.strip() == "['casa_lensmodel']", done.stderr


def test_differences_of_the_truncated_correction_are_those_of_dense_determinants():
    inverter = inverter_from_arrays(*DATA)
    systems = [
        NormalEquations(inverter.term, inverter.plane(Lens(**LENS | {"q": q})), 40)
        for q in (0.6, 0.8)
    ]
    exact = [system.exact_logdet - system.preconditioner.logdet for system in systems]
    first, second = (truncated_correction(system, 500) for system in systems)
    assert second - first == pytest.approx(exact[1] - exact[0], rel=0.1)


def test_masked_arrays_and_quantities_mean_what_they_say():
    expected = LensProblem.from_arrays(UV[5:], VIS[5:], SIGMA[5:], MASK, CELL).invert(LENS, 40)
    hidden = np.ma.array(np.where(np.arange(len(VIS)) < 5, 1e3, VIS), mask=np.arange(len(VIS)) < 5)
    problem = LensProblem.from_arrays(UV, hidden, 1e3 * SIGMA * units.mJy, MASK, 120 * units.mas)
    assert problem.invert(LENS | {"thetaE": 1 * units.arcsec}, 40).chi2 == pytest.approx(
        expected.chi2
    )
    assert raytrace(LENS, 1500 * units.mas, 0) == pytest.approx(raytrace(LENS, 1.5, 0))
    with pytest.raises(InputError, match="wavelengths"):
        LensProblem.from_arrays(UV * units.m, VIS, SIGMA, MASK, CELL)


def logdet_pulls(system, seeds):
    """The errors of the corrected log det for independent probes, over their quoted errors."""
    exact, pulls = system.exact_logdet - system.preconditioner_logdet, []
    for seed in seeds:
        other = NormalEquations(system.term.with_probes(seed), system.plane, system.strength)
        correction, error = logdet_correction(other, 128, 0.05)
        pulls.append((correction - exact) / error)
    return np.array(pulls)


def test_the_error_of_the_log_determinant_is_as_quoted_and_has_no_sign():
    system = LensProblem.from_arrays(*array_data(n=150, sigma=0.0005)).invert(LENS, 40).system
    pulls = logdet_pulls(system, range(1, 25))
    assert abs(pulls.mean()) < 3 / np.sqrt(len(pulls))
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.4


def test_a_quadrature_that_runs_out_of_steps_does_not_hide_its_bias(monkeypatch):
    system = LensProblem.from_arrays(*array_data(n=150, sigma=0.0005)).invert(LENS, 1).system
    monkeypatch.setattr(lanczos, "LANCZOS", replace(lanczos.LANCZOS, max_steps=32))
    assert logdet_pulls(system, range(1, 7)).mean() < 1.5
    monkeypatch.setattr(logdet, "_tail", lambda _: 0.0)
    assert logdet_pulls(system, range(1, 7)).mean() > 3
