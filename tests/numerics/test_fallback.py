"""Libraries stand in for our own factor and FFT, and give the same answers."""

import sys

import numpy as np
import pytest
from mocks import HAS_PETSC, LENS, array_data

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.imaging import cpu_convolution
from casa_lensmodel.numerics import self_test
from casa_lensmodel.numerics.sparse import choice, cholesky

LIBRARY = "mumps" if HAS_PETSC else "superlu"


def problem(**options):
    return LensProblem.from_arrays(*array_data(), logdet="corrected", nufft="ducc0", **options)


@pytest.fixture(scope="module")
def usual():
    return problem().invert(LENS, 40.0)


@pytest.fixture
def untested(usual, monkeypatch):
    """Makes the self-tests run again, and forgets what they find."""
    monkeypatch.setattr(self_test, "failures", [])
    caches = (choice.usual_factoriser, cpu_convolution._usual_kind)
    for function in caches:
        function.cache_clear()
    yield
    for function in caches:
        function.cache_clear()


def back_ends_that_agree(other, usual):
    solution = other.invert(LENS, 40.0)
    # Another width of batch gives the second stage of the log det to other probes.
    assert solution.logevidence == pytest.approx(usual.logevidence, abs=0.05)
    assert np.abs(solution.brightness - usual.brightness).max() < 1e-6 * usual.brightness.max()
    return other._inverter.source.factoriser.name, other._inverter.term.fft_name


@pytest.mark.parametrize("solver", ["superlu", "mumps"])
def test_a_library_factor_can_be_asked_for(usual, solver):
    if solver == "mumps" and not HAS_PETSC:
        with pytest.raises(InputError, match="solver='mumps' cannot be used: petsc4py"):
            problem(solver=solver)
        return
    assert back_ends_that_agree(problem(solver=solver), usual) == (solver, "own")


def test_a_wrong_factor_is_a_warning(untested, usual, monkeypatch):
    right = cholesky.solve_many
    monkeypatch.setattr(cholesky, "solve_many", lambda *arrays: 1.001 * right(*arrays))
    with pytest.warns(UserWarning, match=r"own sparse factor failed its self-test \(its error is"):
        other = problem()
    assert back_ends_that_agree(other, usual) == (LIBRARY, "own")


def test_an_fft_that_does_not_import_is_a_warning(untested, usual, monkeypatch):
    monkeypatch.setitem(sys.modules, "casa_lensmodel.imaging.simd_convolution", None)
    with pytest.warns(UserWarning, match=r"own FFT failed its self-test \(ModuleNotFoundError"):
        other = problem()
    assert back_ends_that_agree(other, usual) == ("own", "ducc0")


def test_the_environment_can_keep_our_simd_code_from_even_being_imported(python, monkeypatch):
    monkeypatch.setenv("LENSMODEL_OWN_KERNELS", "0")
    script = (
        "import sys, warnings, numpy as np\n"
        "from casa_lensmodel import LensProblem\n"
        "warnings.filterwarnings('error', '.*self-test')\n"
        "uv = np.random.default_rng(0).normal(0, 2e5, (200, 2))\n"
        "arrays = (uv, np.ones(200), 1, np.ones((8, 8)), 0.2)\n"
        "problem = LensProblem.from_arrays(*arrays, logdet='corrected')\n"
        "problem.invert({'thetaE': 0.5, 'dra': 0.03}, 1.0).gradient()\n"
        "print(problem._inverter.source.factoriser.name, problem._inverter.term.fft_name,\n"
        "      'casa_lensmodel.numerics.simd' in sys.modules)\n"
    )
    assert python("-c", script).stdout.split()[-3:] == [LIBRARY, "ducc0", "False"]
