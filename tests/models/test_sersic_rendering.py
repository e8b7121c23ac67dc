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
    """Return points and fluxes, from rings in the source plane and the sphere's known images.

    Positions are north + i east. The magnification diverges at 0, so the light near there is taken
    from rings about 0, and the rest from rings about the source.
    """
    middle = complex(centre[1], centre[0])
    major = radius * np.exp(1j * np.radians(pa))
    circle = np.exp(2j * np.pi * np.arange(300) / 300)
    b = special.gammaincinv(2 * n, 0.5)

    def light(beta):
        scaled = (beta - middle) / major
        r = np.hypot(scaled.real, scaled.imag / q)
        return np.exp(-b * np.hypot(r, 0.01) ** (1 / n))

    log_r, log_step = np.linspace(np.log(1e-5), np.log(1e3), 700, retstep=True)
    r = np.exp(log_r)[:, None]
    outer = middle + major * r * (circle.real + 1j * q * circle.imag)
    outer_flux = light(outer) * q * (radius * r) ** 2 * log_step
    step = 0.002
    inner = np.arange(step / 2, 0.4, step)[:, None] * circle
    inner_flux = light(inner) * np.abs(inner) * step
    inner_flux *= np.exp(-(np.abs(inner / 0.1) ** 2))
    total = outer_flux.sum()
    outer_flux *= 1 - np.exp(-(np.abs(outer / 0.1) ** 2))
    beta = np.concatenate([outer, inner])
    flux = np.concatenate([outer_flux, inner_flux]) / total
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
    assert f"{share:.2%}" in notice.message
