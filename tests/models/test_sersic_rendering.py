"""A lensed Sersic profile, against integrals over the source plane."""

import numpy as np
import pytest
from scipy import special

from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import Sersic
from casa_lensmodel.models.source.parametric.rendering import rendering_shape
from casa_lensmodel.models.source.parametric.sersic_rendering import render_sersic, sersic_box

SPHERE = Lens(1.0, rcore=0.0)


def images_behind_sphere(centre, radius, n, q, pa):
    """Return points and fluxes, from rings in the source plane and the sphere's known images."""
    r = np.geomspace(1e-5, 1e3, 700)[:, None]
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    b = special.gammaincinv(2 * n, 0.5)
    flux = r**2 * np.exp(-b * np.hypot(r, 0.01) ** (1 / n)) * np.ones_like(angles)
    flux /= flux.sum()
    ellipses = radius * r * (np.cos(angles) + 1j * q * np.sin(angles))
    beta = complex(centre[1], centre[0]) + ellipses * np.exp(1j * np.radians(pa))  # north + i east
    size = np.abs(beta)
    points = np.stack([beta + beta / size, beta - beta / size]).ravel()
    fluxes = np.stack([flux * (1 / size + 1), flux * np.maximum(1 / size - 1, 0)]).ravel()
    return np.column_stack([points.imag, points.real]), fluxes


@pytest.mark.parametrize(("radius", "n"), [(0.05, 4.0), (0.06, 1.0), (0.1, 0.25), (1e-4, 2.0)])
def test_the_visibilities_hold_the_cusp_and_the_wings(radius, n):
    centre, cell = np.array([0.45, -0.3]), 0.05
    sersic = Sersic(centre, 1.0, radius, n, 0.5, 30.0)
    middle, side, notices = sersic_box(SPHERE, sersic, cell)
    assert not notices
    shape = rendering_shape(side, cell)
    grid = Grid(shape, cell, (shape[0] / 2, shape[1] / 2), tuple(middle))
    image = render_sersic(SPHERE, sersic, grid).ravel()
    points, fluxes = images_behind_sphere(centre, radius, n, 0.5, 30.0)
    for uv in np.array([[0, 0], [0.02, 0.01], [-0.1, 0.12], [0.25, 0], [0.1, -0.22]]) / cell:
        drawn = np.exp(2j * np.pi * grid.all_positions() @ uv) @ image
        exact = np.exp(2j * np.pi * points @ uv) @ fluxes
        assert abs(drawn - exact) < 1e-4 * fluxes.sum()


def test_wings_that_are_cut_short_bring_a_warning():
    sersic = Sersic(np.zeros(2), 1.0, 0.2, 4.0, 1.0, 0.0)
    *_, (notice,) = sersic_box(SPHERE, sersic, 0.004)
    share = special.gammaincc(8, 7.66925 * 20**0.25)
    assert notice.code == "source_wings"
    assert f"{share:.1%}"[:-1] in notice.message
