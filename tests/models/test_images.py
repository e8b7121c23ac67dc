"""The images of a point, against lenstronomy and against what is known in closed form."""

import numpy as np
import pytest

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.delays import delays_days
from casa_lensmodel.models.mass.images import find_images, magnifications
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.tracer import Tracer

SCALES = Scales.parse([0.5, 2.0], "Planck18")
QUAD = Lens(1.1, 2.0, 0.7, 25.0, 0.1, -0.05, rcore=0.0, shear=0.06, shear_pa=110.0)


def in_lenstronomy(lens):
    """Return the model and its values. Its x is north and its y east."""
    from astropy.cosmology import Planck18
    from lenstronomy.LensModel.lens_model import LensModel

    names = ["SHEAR_GAMMA_PSI"]
    shear = {"gamma_ext": lens.shear, "psi_ext": np.radians(lens.shear_pa)}
    values = [shear | {"ra_0": lens.ddec, "dec_0": lens.dra}]
    for galaxy in (lens, *lens.galaxies):
        names.append("EPL")
        shape = {"e1": galaxy.ellipticity.real, "e2": galaxy.ellipticity.imag}
        centre = {"center_x": galaxy.ddec, "center_y": galaxy.dra}
        values.append({"theta_E": galaxy.thetaE, "gamma": galaxy.slope} | shape | centre)
    for halo in lens.subhalos:
        names.append("POINT_MASS")
        radius = np.sqrt(halo.mass / np.pi / SCALES.critical_density)
        values.append({"theta_E": radius, "center_x": halo.ddec, "center_y": halo.dra})
    return LensModel(names, z_lens=0.5, z_source=2.0, cosmo=Planck18), values


CASES = {
    "quad": (QUAD, (0.13, -0.02), 4),
    "shallow, with a central image": (QUAD.changed({"slope": 1.5}), (0.2, 0.05), 5),
    "steep": (QUAD.changed({"slope": 2.7}), (0.6, 0.3), 2),
    "far outside": (QUAD, (30.0, -20.0), 1),
    "two galaxies": (
        Lens(1.0, 2.1, 0.8, rcore=0.0, galaxies=(Lens(0.4, q=0.9, dra=1.5, ddec=0.4, rcore=0.0),)),
        (0.45, 0.1),
        5,
    ),
    "subhalo on an image": (
        Lens(1.0, q=0.8, rcore=0.0, subhalos=(Subhalo("point", 1e8, 1.51, 0.01),), scales=SCALES),
        (0.5, 0.0),
        3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_images_magnifications_and_delays_are_those_of_lenstronomy(name):
    pytest.importorskip("lenstronomy")
    lens, source, count = CASES[name]
    positions, signed = find_images(lens, np.array(source))
    assert len(positions) == count
    model, values = in_lenstronomy(lens)
    east, north = positions.T
    landed = np.column_stack(model.ray_shooting(north, east, values)[::-1])
    assert np.abs(landed - source).max() < 1e-10
    assert signed == pytest.approx(model.magnification(north, east, values), rel=1e-6)
    arrivals = model.arrival_time(north, east, values)
    delays = delays_days(lens, positions, np.array(source), SCALES)
    assert delays == pytest.approx(arrivals - arrivals[0], rel=1e-7)


@pytest.mark.parametrize("size", [1e-3, 1.0, 30.0])
def test_an_isothermal_sphere_of_any_size_has_its_two_known_images(size):
    lens = Lens(size, rcore=0.0)
    direction = np.array([0.6, -0.8])
    positions, signed = find_images(lens, 0.25 * size * direction)
    assert np.abs(positions / size - np.outer([1.25, -0.75], direction)).max() < 1e-10
    assert signed == pytest.approx([5.0, -3.0], rel=1e-8)
    assert magnifications(lens, [2 * size * direction]) == pytest.approx([2.0], rel=1e-8)


@pytest.mark.parametrize("offset", [1e-2, 1e-4, 1e-5])
def test_both_images_of_a_close_pair_are_found(offset):
    curves, _ = curves_and_caustics(QUAD)
    for point in curves[0][7::41]:
        image = point + offset * (point - (QUAD.dra, QUAD.ddec))
        positions, signed = find_images(QUAD, Tracer(QUAD).trace(image[None])[0])
        assert np.hypot(*(positions - image).T).min() < 1e-8
        assert np.sign(signed).tolist() in ([1, 1, -1, -1], [1, -1])


def test_a_pair_on_the_radial_critical_curve_arrives_saddle_first():
    lens = Lens(1.0, slope=1.5, rcore=0.0)
    # The deflection is the square root of the radius, so that curve has a radius of 1/4.
    for angle in np.arange(0.1, 6.0):
        image = (0.25 + 3e-6) * np.array([[np.sin(angle), np.cos(angle)]])
        _, signed = find_images(lens, Tracer(lens).trace(image)[0])
        assert np.sign(signed).tolist() == [1, -1, 1]


def test_a_perfect_ring_and_delays_without_redshifts_are_refused():
    with pytest.raises(InputError, match="ring"):
        find_images(Lens(1.0), np.zeros(2))
    with pytest.raises(InputError, match="redshifts"):
        delays_days(QUAD, np.ones((1, 2)), np.zeros(2), None)
