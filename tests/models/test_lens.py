"""Deflections against lenstronomy and against an integral of kappa; reading a lens."""

import json

import mocks
import numpy as np
import pytest
from scipy import integrate

from casa_lensmodel import InputError, LensProblem, raytrace
from casa_lensmodel.models.mass.io.file import coreless_unless_given, read_lens


def deflection(lens, dra, ddec):
    return np.array([dra, ddec]) - raytrace(lens, dra, ddec)


@pytest.mark.parametrize("q", [1.0, 0.7, 0.2])
@pytest.mark.parametrize("slope", [1.4, 2.0, 2.6])
def test_agrees_with_lenstronomy(q, slope):
    from lenstronomy.LensModel.lens_model import LensModel

    lens = {"thetaE": 1.3, "slope": slope, "q": q, "pa": 25, "dra": 0.2, "ddec": -0.1, "rcore": 0}
    lens |= {"shear": 0.07, "shear_pa": 70}
    dra, ddec = np.random.default_rng(0).uniform(-3, 3, (2, 200))
    # lenstronomy's angles run from x to y, so x is north and y is east.
    e1, e2 = (1 - q) / (1 + q) * np.array([np.cos(np.radians(50)), np.sin(np.radians(50))])
    g1, g2 = 0.07 * np.array([np.cos(np.radians(140)), np.sin(np.radians(140))])
    theirs = [
        {"theta_E": 1.3, "gamma": slope, "e1": e1, "e2": e2, "center_x": -0.1, "center_y": 0.2},
        {"gamma1": g1, "gamma2": g2, "ra_0": -0.1, "dec_0": 0.2},
    ]
    north, east = LensModel(["EPL", "SHEAR"]).alpha(ddec, dra, theirs)
    assert np.abs(deflection(lens, dra, ddec) - [east, north]).max() < 1e-6 * 1.3


@pytest.mark.parametrize(
    ("q", "slope", "rcore"), [(0.2, 2.0, 0.2), (0.2, 2.5, 0.05), (0.5, 1.5, 0.3), (1.0, 2.2, 0.1)]
)
def test_agrees_with_an_integral_of_the_papers_kappa(q, slope, rcore):
    lens = {"kappa0": 0.9, "slope": slope, "q": q, "pa": 0, "rcore": rcore}

    def kappa(minor, major):
        scale = 0.9 * (2 - slope / 2) * q ** (slope - 1.5) / 2
        return scale * (q**2 * (major**2 + rcore**2) + minor**2) ** ((1 - slope) / 2)

    turns = (np.arange(8000) + 0.5) * np.pi / 8000
    along = np.array([np.sin(turns), np.cos(turns)])
    for point in np.array([[0.02, 0.05], [0.3, -0.5], [-1.1, 0.4], [0.0, 0.7]]):
        # In polar coordinates about the point, opposite rays together converge.
        def ring(r, point=point):
            difference = kappa(*(point[:, None] - r * along)) - kappa(*(point[:, None] + r * along))
            return (along * difference).mean(axis=1)

        near = integrate.quad_vec(ring, 0, 4, epsabs=1e-9)[0]
        far = integrate.quad_vec(lambda t: ring(4 / t**2) * 8 / t**3, 1e-4, 1, epsabs=1e-8)[0]
        tail = ring(4e8) * 4e8 / (slope - 1)
        assert np.abs(deflection(lens, *point) - near - far - tail).max() < 1e-6
    assert (
        np.abs(deflection(lens, 0.3, -0.5) - deflection(lens | {"rcore": 0}, 0.3, -0.5)).max()
        > 0.01
    )


def test_raytrace_broadcasts_and_survives_the_centre():
    dra, ddec = raytrace({"thetaE": 1, "rcore": 0}, [[0.0], [2.0]], [0.0, 0.0, 0.0])
    assert dra.shape == ddec.shape == (2, 3)
    np.testing.assert_allclose(dra[:, 0], [0, 1], atol=1e-12)


def test_kappa0_units_and_angles():
    given = {"thetaE": "400mas", "slope": 1.8, "q": 0.6, "pa": -20, "shear_pa": "3.5rad"}
    lens = read_lens(given)[0].to_dict()
    assert (lens["thetaE"], lens["pa"]) == pytest.approx((0.4, 160))
    assert lens["shear_pa"] == pytest.approx(np.degrees(3.5) - 180)
    assert pytest.approx(lens["kappa0"] * 1.1 * 0.6**-0.1 / 1.2) == 0.4**0.8
    del lens["thetaE"]
    assert read_lens(lens)[0].thetaE == pytest.approx(0.4)
    with pytest.warns(UserWarning, match="disagree"):
        raytrace(lens | {"thetaE": 0.5}, 1, 1)


@pytest.mark.parametrize(
    ("lens", "message"),
    [
        ({"theta_E": 1}, "did you mean 'thetaE'"),
        ({"thetaE": 1, "sheer": 0.1}, "did you mean 'shear'"),
        ({"thetaE": 1, "q": 1.4}, "use 1/q"),
        ({"thetaE": -1}, "out of range"),
        ({"thetaE": 1, "slope": 3}, "from 1.05 to 2.95"),
        ({"thetaE": float("nan")}, "give a number"),
        ({"q": 0.5}, "no size"),
        ({"thetaE": 1, "origin": "07:51:41.5 +27.16.31.4"}, "give a frame"),
        ("absent.lens.json", "cannot read"),
        ([1.0], "give a dict"),
    ],
)
def test_bad_lenses_are_refused(lens, message):
    with pytest.raises(InputError, match=message):
        raytrace(lens, 0, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_lens_file_of_format_1_opens(tmp_path, encoding):
    (path := tmp_path / "a.lens.json").write_text(
        json.dumps({"format": 1, "lens": {"thetaE": 0.5, "q": 0.8}, "chi2": None}), encoding
    )
    assert (read_lens(path)[0].thetaE, read_lens(path)[0].q) == (0.5, 0.8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 99, "lens": {"thetaE": 1}}', "upgrade"),
        ('{"thetaE": 1,\n"q": }', "line 2"),
        ('{"thetaE": 1, "thetaE": 2}', "twice"),
    ],
)
def test_bad_lens_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "a.lens.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_lens(path)


@pytest.mark.parametrize("miss", [0.0, 5e-17, 1e-8])
@pytest.mark.parametrize("kind", ["steep", "galaxy", "point", "nfw", "pjaffe"])
def test_a_pixel_at_the_centre_of_any_profile_changes_little(kind, miss):
    uv, vis, sigmas, mask, cell = mocks.array_data(500)
    problem = LensProblem.from_arrays(uv, vis, sigmas, mask, cell)
    east, north = (np.argwhere(mask)[0] - np.array(mask.shape) // 2) * cell
    shapes = {"point": {}, "nfw": {"concentration": 60}, "pjaffe": {"rt": 0.1}}

    def solved(miss):
        place = {"dra": east + miss, "ddec": north}
        steep = place | {"slope": 2.9, "rcore": 0, "m1": 0.01}
        lens = mocks.LENS | {"redshifts": [0.5, 3]}
        if kind == "steep":
            lens |= steep
        elif kind == "galaxy":
            lens["galaxies"] = [steep | {"thetaE": 0.05}]
        else:
            lens["subhalos"] = [place | shapes[kind] | {"profile": kind, "mass": 1e9}]
        return problem.invert(lens, 40.0)

    solution = solved(miss)
    assert np.isfinite(solution.logevidence)
    # That one ray lands elsewhere, which frees or ties a few vertices against 1,000 data.
    assert solution.chi2 == pytest.approx(solved(1e-4).chi2, rel=0.01)


def test_a_start_has_no_core_unless_it_names_one(tmp_path):
    start = {"thetaE": 1, "galaxies": [{"thetaE": 0.2}, {"thetaE": 0.1, "rcore": 0.03}]}
    (path := tmp_path / "a.json").write_text(json.dumps({"lens": start | {"RCORE": 0.02}}))
    for given, main_core in ((start, 0), ({"lens": start}, 0), (path, 0.02)):
        lens = read_lens(coreless_unless_given(given))[0]
        assert [galaxy.rcore for galaxy in (lens, *lens.galaxies)] == [main_core, 0, 0.03]
    assert read_lens(start)[0].rcore == 1e-4
