"""Numbers with units, directions, redshifts and cosmologies, as users give them."""

import json
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy import constants, cosmology
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column

from casa_lensmodel import InputError, raytrace
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.units import to_number
from casa_lensmodel.inference.parameters.priors import parse_prior
from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.physical import Scales

HALO = {"profile": "point", "mass": 1e9, "dra": 0.5, "ddec": 0}


@pytest.mark.parametrize(
    ("given", "unit", "expected"),
    [
        ("1MJy", "Jy", 1e6),
        ("3mjy", "Jy", 3e-3),
        ("3 mJY", "Jy", 3e-3),
        ("2nJy", "Jy", 2e-9),
        ("2µJy", "Jy", 2e-6),
        ("5ghz", "Hz", 5e9),
        ("5mhz", "Hz", 5e6),
        ("5MHZ", "Hz", 5e6),
        ("5mHz", "Hz", 5e-3),
        ("1Ms", "s", 1e6),
        ("2H", "s", 7200),
        ("4MAS", "arcsec", 4e-3),
        (20 * u.uas, "arcsec", 2e-5),
        (1 * u.hourangle, "deg", 15),
        (0.3 * u.THz, "Hz", 3e11),
        (30 * u.km / u.s, "m/s", 3e4),
        (2 * u.Unit(1e9 * u.Msun), "Msun", 2e9),
        (u.Dex(9, u.dex(u.Msun)), "Msun", 1e9),
        (constants.M_sun, "Msun", 1),
        (70 * u.percent, "", 0.7),
    ],
    ids=str,
)
def test_a_quantity_is_converted(given, unit, expected):
    assert to_number(given, "it", unit) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("given", "unit"),
    [
        ("1MJY", "Jy"),
        ("1Mjy", "Jy"),
        ("1Mas", "arcsec"),
        ("1.5.2arcsec", "arcsec"),
        ("1 000 mas", "arcsec"),
        ("1,5", "arcsec"),
        ("1h30min", "s"),
        (3 * u.kpc, "arcsec"),
        (3 * u.deg, ""),
        ([1, 2] * u.mas, "arcsec"),
    ],
    ids=str,
)
def test_a_doubtful_quantity_is_refused(given, unit):
    with pytest.raises(InputError, match="it is"):
        to_number(given, "it", unit)


def test_quantities_in_a_lens_its_priors_and_its_rays():
    numbers = {"thetaE": 1.2, "q": 0.7, "pa": 90, "subhalos": [HALO]}
    halo = HALO | {"mass": (1e9 * u.Msun).to(u.kg), "dra": 500 * u.mas}
    lens = {"thetaE": 1200 * u.mas, "q": 0.7 * u.one, "pa": np.pi / 2 * u.rad, "subhalos": [halo]}
    expected = raytrace(numbers, [1.0, 2.0], [0.3, 0.6], [0.5, 3])
    for east, north in (
        ([1 * u.arcsec, 2000 * u.mas], [300, 600] * u.mas),
        (Column([1000, 2000], unit="mas"), Column([0.3, 0.6])),
    ):
        assert np.allclose(raytrace(lens, east, north, [0.5, 3]), expected, rtol=0, atol=1e-12)
    start = read_lens(lens, Scales.parse([0.5, 3], "Planck18"))[0]
    prior = parse_prior("subhalos.0.mass", to_builtin([1e8, 1e10] * u.Msun), start)
    assert (prior.low, prior.high) == (1e8, 1e10)


def test_a_skycoord_is_a_direction():
    position = SkyCoord("7h51m41.5s", "-27d16m31.4s")
    for given in (position, position.galactic):
        assert str(Direction.parse(given, "it")) == "ICRS 07:51:41.50000000 -27.16.31.4000000"
    origin = read_lens({"thetaE": 1, "origin": SkyCoord(10 * u.deg, 20 * u.deg, frame="fk5")})
    assert str(Direction.parse(origin[0].origin, "it")).startswith("J2000 00:40:00.0000")


@pytest.mark.parametrize(
    "universe",
    [
        cosmology.FlatLambdaCDM(70, 0.3),
        cosmology.LambdaCDM(65, 0.3, 0.4),
        cosmology.LambdaCDM(65, 0.4, 0.9),
        cosmology.Flatw0waCDM(68, 0.31, w0=-0.8, wa=-0.5),
        cosmology.Planck15.clone(H0=73, name="Planck15"),
        cosmology.WMAP9,
    ],
    ids=lambda universe: type(universe).__name__,
)
@pytest.mark.filterwarnings("ignore:Use ``angular_diameter_distance")
def test_any_cosmology_gives_astropys_critical_density_also_from_a_file(universe):
    to_lens, to_source = universe.angular_diameter_distance([0.5, 3])
    between = universe.angular_diameter_distance_z1z2(0.5, 3)
    per_radian = constants.c**2 / (4 * np.pi * constants.G) * to_lens * to_source / between
    lens = read_lens(
        {"thetaE": 1, "subhalos": [HALO], "redshifts": [0.5, 3], "cosmology": universe}
    )
    Path("a.json").write_text(json.dumps(lens[0].to_dict()))
    density = read_lens("a.json")[0].scales.critical_density
    assert density == pytest.approx(per_radian.to_value(u.Msun) * mocks.ARCSEC**2, rel=1e-7)


def test_a_cosmology_given_alone_applies_to_the_lens_own_redshifts():
    lens = {"thetaE": 1e-6, "dra": 9, "subhalos": [HALO], "redshifts": [0.5, 3]}
    with pytest.warns(UserWarning, match="now taken for"):
        bends = [
            0.3 - raytrace(lens, 0.5, 0.3, cosmology={"H0": hubble, "Om0": 0.3})[1]
            for hubble in (50, 100)
        ]
    assert bends[1] / bends[0] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"H0": 0.7, "Om0": 0.3}, "H0 is 0.7"),
        ({"H0": 70}, "Om0"),
        ({"H0": 70, "Om": 0.3}, "did you mean 'Om0'"),
        ({"H0": 70, "Om0": 0.3, "m_nu": 0.06}, "Tcmb0"),
        ({"H0": 70, "Om0": 0.3, "Ob0": 0.5}, "astropy refuses"),
        (cosmology.w0wzCDM(70, 0.3, 0.7), "cannot record"),
        (70, "give a name"),
    ],
)
def test_a_bad_cosmology_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        Scales.parse([0.5, 3], given)
