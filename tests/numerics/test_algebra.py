"""The sparse factor and the vector arithmetic, against dense ones."""

import numpy as np
import pytest
from mocks import HAS_PETSC
from scipy import sparse, spatial

from casa_lensmodel import EvaluationError
from casa_lensmodel.numerics.sparse.cholesky import Pattern
from casa_lensmodel.numerics.sparse.columns import column_dots, row_dots, subtract_columns
from casa_lensmodel.numerics.sparse.libraries import MUMPS, SUPERLU
from casa_lensmodel.numerics.sparse.protocol import rows_of

LAYOUTS = {
    "scattered": lambda random, n: random.normal(size=(n, 2)),
    "clumped": lambda random, n: random.normal(size=(n, 2)) ** 5,
    "thin": lambda random, n: random.normal(size=(n, 2)) * [1, 1e-6],
}


@pytest.fixture(params=["own", "superlu", "mumps"])
def analyse(request):
    if request.param == "mumps" and not HAS_PETSC:
        pytest.skip("MUMPS needs PETSc")
    return {"own": Pattern, "superlu": SUPERLU.analyse, "mumps": MUMPS.analyse}[request.param]


def regularisation_weights(points, random):
    """Positive definite, and reaching two edges of a mesh as the curvature prior does."""
    corners, n = spatial.Delaunay(points, qhull_options="QJ").simplices, len(points)
    entries = random.normal(size=corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())
    root = sparse.csr_matrix(entries, (n, n)) + sparse.identity(n)
    return (root.T @ root).tocsr()


@pytest.mark.parametrize("n", [5, 17, 130, 900])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_factor_is_the_dense_one(analyse, layout, n):
    random = np.random.default_rng(n)
    points = LAYOUTS[layout](random, n)
    rough = regularisation_weights(points, random)
    terms = [sparse.identity(n, format="csr"), sparse.triu(rough, format="csr")]
    pattern = analyse(terms, points)
    dense = 0.7 * np.eye(n) + 2.0 * rough.toarray()
    inverse = np.linalg.inv(dense)
    for term, entries in zip(terms, pattern.inverse_entries([0.7, 2.0]), strict=True):
        assert entries == pytest.approx(inverse[rows_of(term), term.indices], abs=1e-12)
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 2e-5)):
        factor = pattern.factor([0.7, 2.0], dtype)
        assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
        for shape in ((n,), (n, 3), (n, 32), (n, 37)):
            rhs = random.normal(size=shape)
            exact = np.linalg.solve(dense, rhs)
            assert np.abs(factor.solve(rhs) - exact).max() < tolerance * np.abs(exact).max()


@pytest.mark.parametrize("kind", ["diagonal", "one place", "unrelated places"])
def test_the_points_only_guide_the_order(kind):
    random = np.random.default_rng(0)
    points = random.normal(size=(200, 2))
    matrix = sparse.diags(random.uniform(1, 2, 200)).tocsr()
    if kind != "diagonal":
        matrix += regularisation_weights(points, random)
        points = 0 * points if kind == "one place" else random.permutation(points)
    found = Pattern([sparse.triu(matrix, format="csr")], points).logdet([1.0])
    assert found == pytest.approx(np.linalg.slogdet(matrix.toarray())[1], abs=1e-9)


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(analyse, value):
    matrix = sparse.csr_matrix(([1.0] * 39 + [value], (range(40), range(40))))
    with pytest.raises(EvaluationError, match="positive definite"):
        analyse([matrix], np.random.default_rng(0).normal(size=(40, 2))).logdet([1.0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1001, 4), (77, 32), (50, 3), (1, 1)])
def test_arithmetic_on_columns(shape, dtype):
    random = np.random.default_rng(1)
    a, b = random.normal(size=(2, *shape)).astype(dtype)
    weights, scales = random.normal(size=(2, shape[1]))
    np.testing.assert_allclose(column_dots(a, b), (a.astype(float) * b).sum(axis=0), atol=1e-4)
    rows = random.integers(0, len(a), (2, 20))
    np.testing.assert_allclose(
        row_dots(a, rows[0], b, rows[1]), (a[rows[0]].astype(float) * b[rows[1]]).sum(axis=1)
    )
    expected = (a - weights * b) * scales
    subtract_columns(a, weights, b, scales)
    np.testing.assert_allclose(a, expected, atol=1e-5)
