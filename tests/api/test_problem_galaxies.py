"""Further galaxies, on direct Fourier sums."""

import direct_skies
import numpy as np
import pytest
from direct_skies import GAUSSIAN, LENS, arrays, extended_vis

from casa_lensmodel import InputError, LensProblem, raytrace
from casa_lensmodel.inference.checks.convergence import unplaced_galaxies
from casa_lensmodel.inference.composite.galaxies import _swapped
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.config import FitConfig, LensConstraints, parse_ngalaxies
from casa_lensmodel.pipeline.galaxies import with_found_members
from casa_lensmodel.pipeline.search import SearchSetup

COMPANION = {"thetaE": 0.3, "dra": 1.1, "ddec": -1.0}
SOURCE = GAUSSIAN | {"dra": 0.3, "ddec": -0.2}
ORIGIN = "J2000 04:00:00 +60.00.00"


@pytest.fixture(scope="module")
def pair():
    landing = direct_skies.landing

    def past_both(dra, ddec):
        east, north = dra - COMPANION["dra"], ddec - COMPANION["ddec"]
        bend = COMPANION["thetaE"] / np.hypot(east, north)
        x, y = landing(dra, ddec, LENS | {"thetaE": 0.85})
        return x - bend * east, y - bend * north

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct_skies, "landing", past_both)
        data = arrays(extended_vis(SOURCE), 1000, seed=1)
    return LensProblem.from_arrays(*data, sourcemodel="auto", nthreads=1)


@pytest.mark.slow
@pytest.mark.parametrize("ngalaxies", ["auto", pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_second_galaxy_is_found_unaided(pair, ngalaxies):
    fit = pair.fit(fixed={"slope": 2}, ngalaxies=ngalaxies)
    (galaxy,) = fit.lens["galaxies"]
    assert fit.converged and fit.to_dict()["ngalaxies"] == 2
    for key, value in COMPANION.items():
        assert abs(galaxy[key] - value) < 3.5 * fit.errors[f"galaxies.0.{key}"] < 0.2
    assert ("galaxy_found" in [each["code"] for each in fit.warnings]) == (ngalaxies == "auto")
    assert fit.to_dict()["found_members"] == ["galaxies.0"]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_one_galaxy_is_kept_on_request_and_is_not_called_converged(pair):
    fit = pair.fit(fixed={"slope": 2}, ngalaxies=1, posterior="none")
    assert "galaxies" not in fit.lens and not fit.converged


def setup_for(ngalaxies=None, start=None, fixed=(), priors=(), origin=ORIGIN):
    config = FitConfig(LensConstraints((), dict(fixed), dict(priors)), ngalaxies=ngalaxies)
    return SearchSetup.of(
        config, Options(), start, start, origin, Scales.parse([0.5, 2], "Planck18")
    )


def test_a_sky_position_becomes_priors_on_the_offsets_of_a_galaxy():
    place = {"mean": "J2000 04:00:00.2 +60.00.01", "sigma": "50mas"}
    space = setup_for(priors={"galaxies.0.position": place}).space
    assert space.sought == ["galaxies.0."]
    for axis, mean in (("dra", 1.5), ("ddec", 1.0)):
        prior = space.given_priors[f"galaxies.0.{axis}"]
        assert prior == pytest.approx({"mean": mean, "sigma": 0.05}, abs=1e-4)
    held = setup_for(fixed={"position": place["mean"]}).space
    assert held.start.dra == pytest.approx(1.5, abs=1e-4) and "dra" not in held.keys


@pytest.mark.parametrize(("error", "codes"), [(0.1, []), (0.7, ["galaxy_unplaced"])])
def test_a_galaxy_that_the_data_hardly_place_casts_doubt_on_the_fit(error, codes):
    errors = {"galaxies.0.dra": error, "galaxies.0.ddec": 0.1}
    notices = unplaced_galaxies(setup_for(2).space, errors, Lens(1.0))
    assert [notice.code for notice in notices] == codes


def test_a_galaxy_that_is_held_flat_has_a_free_angle():
    assert "galaxies.0.pa" in setup_for(fixed={"galaxies.0.q": 0.7}).space.keys
    assert "galaxies.0.pa" not in setup_for(2).space.keys


def test_a_fit_from_a_result_frees_what_that_fit_had_found():
    start = Lens(1.0, galaxies=(Lens(0.2, dra=2.0), Lens(0.3, dra=-2.0)))
    free = ["thetaE", "galaxies.0.thetaE", "galaxies.1.thetaE", "galaxies.1.dra"]
    earlier = {"free": free, "found_members": ["galaxies.1"]}
    config = FitConfig(LensConstraints(fixed={"galaxies.1.dra": -2}))
    assert with_found_members(config, earlier, start).constraints.free == ("galaxies.1.thetaE",)


def test_a_sheet_needs_a_prior():
    with pytest.raises(InputError, match="cannot measure kappa_ext"):
        LensConstraints.among(["kappa_ext"], {}, {})


def test_galaxies_in_the_lens_count():
    start = Lens(1.0, galaxies=(Lens(0.2, dra=2.0),))
    assert not setup_for(2, start).space.sought
    assert setup_for(3, start).space.sought == ["galaxies.1."]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ngalaxies": 1, "start": Lens(1.0, galaxies=(Lens(0.2),))}, "lens has 2 galaxies"),
        ({"ngalaxies": 4}, "the limit is 2"),
        ({"ngalaxies": 1, "fixed": {"galaxies.0.q": 1}}, "galaxies.0.q"),
        ({"priors": {"position": ORIGIN}}, "a direction and its error"),
        ({"fixed": {"position": ORIGIN, "dra": 0}}, "keep one"),
        ({"fixed": {"position": ORIGIN}, "origin": ""}, "no phase centre"),
        ({"fixed": {"galaxies.0.position": ORIGIN, "galaxies.0.redshift": 1}}, "where the member"),
    ],
)
def test_what_cannot_be_searched_for_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        setup_for(**arguments)


@pytest.mark.parametrize("value", [0, 1.5, True, "two", None])
def test_a_bad_count_is_refused(value):
    with pytest.raises(InputError, match="ngalaxies is"):
        parse_ngalaxies(value)


def test_making_another_galaxy_the_main_one_keeps_the_images():
    lens = Lens(0.4, q=0.6, pa=20, shear=0.05, galaxies=(Lens(0.9, dra=1.0),))
    swapped = _swapped(lens, "galaxies.0.")
    places = np.random.default_rng(0).normal(size=(2, 30))
    shifts = np.subtract(raytrace(lens, *places), raytrace(swapped, *places))
    assert swapped.thetaE == 0.9 and np.ptp(shifts, axis=1).max() < 1e-9
