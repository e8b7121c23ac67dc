"""The mesh against Qhull, and the priors against the integrals that they stand for."""

import numpy as np
import pytest
from scipy import sparse, spatial

from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.models.source.pixellated.priors import CURVATURE_LENGTH, PRIORS
from casa_lensmodel.numerics.sparse.choice import usual_factoriser


def prior_of(name, mesh):
    return PRIORS[name](mesh, np.ones(mesh.nvertices), usual_factoriser())


def mesh_of(points, size=1.0):
    return Mesh.build(points, points, size)


@pytest.mark.parametrize("seed", range(4))
def test_the_triangles_are_those_of_qhull(seed):
    mesh = mesh_of(np.random.default_rng(seed).standard_normal((500, 2)) ** 3)
    theirs = spatial.Delaunay(mesh.points).simplices
    theirs = theirs[theirs.max(axis=1) < mesh.nvertices]
    assert set(map(frozenset, mesh.triangles[mesh.is_real])) == set(map(frozenset, theirs))


def test_interpolation_is_exact_for_a_plane():
    random = np.random.default_rng(0)
    points, targets = random.uniform(-1, 1, (400, 2)), random.uniform(-0.7, 0.7, (300, 2))
    found = mesh_of(points).interpolation(targets) @ (points @ [2.0, -3.0] + 1)
    np.testing.assert_allclose(found, targets @ [2.0, -3.0] + 1, atol=1e-6)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(("n", "size"), [(80, 1.0), (160, 1.0), (80, 0.01)])
def test_a_prior_is_an_integral_whatever_the_spacing_and_the_scale(name, n, size):
    points = np.mgrid[-2 : 2 : n * 1j, -2 : 2 : n * 1j].reshape(2, -1).T
    points += np.random.default_rng(0).normal(0, 0.04 / n, points.shape)
    width, k2 = 0.4, CURVATURE_LENGTH**-2
    rough = prior_of(name, mesh_of(size * points, size)).root @ np.exp(
        -(points**2).sum(axis=1) / (2 * width**2)
    )
    integrals = {
        "magnitude": width**2,
        "gradient": 1 + width**2,
        "curvature": 2 / width**2 + 2 * k2 + (k2 * width) ** 2,
    }
    assert rough @ rough == pytest.approx(np.pi * integrals[name], rel=0.01)


@pytest.mark.parametrize("name", PRIORS)
def test_the_log_determinant_with_coincident_and_collinear_vertices(name):
    points = np.mgrid[0:12, 0:12].reshape(2, -1).T / 6.0
    prior = prior_of(name, mesh_of(np.concatenate([points, points[::5], points[::7] + 1e-9])))
    root = prior.root.toarray()
    singular = np.linalg.svd(root, compute_uv=False)
    assert prior.logdet == pytest.approx(2 * np.log(singular).sum(), abs=1e-3)
    np.testing.assert_allclose(
        prior.upper.toarray(), sparse.triu(root.T @ root).toarray(), rtol=1e-9
    )


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_is_continuous_when_an_edge_flips(name):
    points = np.concatenate(
        [[[0, 0], [1, 0], [1, 1], [0, 1]], 3 * np.random.default_rng(0).normal(size=(4, 2)) + 9]
    )
    nudge = np.zeros_like(points)
    nudge[0] = 1e-5
    meshes = [mesh_of(points + sign * nudge) for sign in (1, -1)]
    assert {*map(tuple, meshes[0].edges)} != {*map(tuple, meshes[1].edges)}
    before, after = (prior_of(name, mesh).upper.toarray() for mesh in meshes)
    assert np.abs(before - after).max() < 1e-4 * np.abs(before).max()
