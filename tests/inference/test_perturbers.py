"""A small mass on the arcs: its starts, its false minima, and the shortcut before a field."""

from dataclasses import replace

import direct_skies
import numpy as np
import pytest
from direct_skies import GAUSSIAN, LENS, arrays, extended_vis

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite import galaxies, hops, observed
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.composite.perturbers import perturber_at
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.substructure.candidate import enclosed_masses
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.request import parse_sourcemodel

PLACE = (1.113, -0.274)
THETA_E, RT = 0.1, 0.2
SMOOTH = Lens(**LENS)
SPACE = ParameterSpace(SMOOTH, {"slope": 2}, {})


def smooth_fit(vis, sourcemodel):
    inverter = inverter_from_arrays(*arrays(vis, 3000, seed=1), nthreads=1)
    grown = composite.invert(inverter, parse_sourcemodel(["gaussian"], {}, {}), SMOOTH)
    fitted = grown.fitter.fit(behind_free(grown.best.model, SPACE, SMOOTH))
    return replace(grown, fits=[fitted], request=parse_sourcemodel(sourcemodel, {}, {}))


@pytest.fixture(scope="module")
def perturbed():
    landing = direct_skies.landing

    def past_the_halo(dra, ddec):
        east, north = dra - PLACE[0], ddec - PLACE[1]
        radii = np.hypot(east, north)
        bend = THETA_E**2 / RT * (radii + RT - np.hypot(radii, RT)) / radii**2
        x, y = landing(dra, ddec)
        return x - bend * east, y - bend * north

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct_skies, "landing", past_the_halo)
        return smooth_fit(extended_vis(GAUSSIAN), ["gaussian"])


def model_with(grown, perturber):
    lens = SMOOTH.with_member(perturber)
    space = SPACE.with_subhalo(perturber, {"thetaE": [1e-3, 1], "rt": [0.02, 2]})
    return behind_free(grown.best.model, space.around(lens, []), lens)


def miss(fitted):
    (halo,) = fitted.model.lens.subhalos
    return np.hypot(halo.dra - PLACE[0], halo.ddec - PLACE[1])


def test_a_subhalo_that_starts_on_a_ray_is_not_stuck_there(perturbed):
    anchors = perturbed.best.model.anchors.points
    on_ray = anchors[np.linalg.norm(anchors - PLACE, axis=1).argmin()]
    assert np.linalg.norm(on_ray - PLACE) > 0.03
    assert miss(perturbed.fitter.fit(model_with(perturbed, perturber_at(*on_ray, 0.1, 0.2)))) < 0.01


def test_a_hop_finds_the_subhalo_from_a_fit_that_has_not(perturbed, monkeypatch):
    start = model_with(perturbed, perturber_at(PLACE[0] - 0.21, PLACE[1] + 0.4, THETA_E, RT))
    with monkeypatch.context() as patch:
        patch.setattr(composite.Fitter, "_end", lambda _, model, *rest: stay(model))
        stuck = perturbed.fitter.fit(start)
    assert miss(stuck) > 0.4
    assert miss(hops.hopped(perturbed.fitter, stuck)) < 0.01


def stay(model):
    return {"vector": model.vector.tolist(), "tolerance": 0.0, "settled": True}


def test_on_a_large_grid_a_perturber_is_found_before_any_field(perturbed, monkeypatch):
    assert galaxies.obvious_perturber(perturbed, SPACE) is None
    monkeypatch.setattr(observed, "FITTING", replace(observed.FITTING, costly_grid_pixels=0))
    search = galaxies.obvious_perturber(perturbed, SPACE)
    assert miss(search.grown.best) < 0.01 and search.remark.code == "perturber_found"
    assert "subhalos.0.rt" in search.space.keys


def test_a_clump_of_the_source_is_not_taken_for_a_perturber(monkeypatch):
    clump = GAUSSIAN | {"dra": 0.2, "ddec": -0.06, "flux": 0.001, "fwhm": 0.06}
    grown = smooth_fit(extended_vis(GAUSSIAN) + extended_vis(clump), "auto")
    monkeypatch.setattr(observed, "FITTING", replace(observed.FITTING, costly_grid_pixels=0))
    assert grown.leaves_residual and galaxies.obvious_perturber(grown, SPACE) is None


def test_compact_starts_have_the_inner_mass_of_a_broad_subhalo_and_lie_around_it():
    scales = Scales.parse([0.35, 3.2], "Planck18")
    broad = Subhalo("pjaffe", 1e10, 1.0, 0.0, 1.0)
    starts = hops.compact_within(broad, scales, 0.05)
    (inner_mass,) = enclosed_masses(broad, scales, np.array([0.1]))
    assert [start.mass for start in starts] == pytest.approx(9 * [1.5 * inner_mass])
    assert len({(start.dra, start.ddec) for start in starts}) == 9 and starts[0].dra == 1
    assert hops.compact_within(replace(broad, rt=0.04), scales, 0.05) == []


@pytest.mark.parametrize(
    "code", ["no_lens", "single_image", "rival_mode", "galaxy_unplaced", "residual_peak"]
)
def test_a_scan_warns_if_its_fit_doubted_the_lens(code):
    fit = {"warnings": [{"code": code}]}
    options = {"free": [], "fixed": {}, "priors": {}, "frees_multipoles": True}
    notices = ScanFreedom.choose(SMOOTH, None, fit, **options).notices([])
    assert [notice.code for notice in notices] == ([] if "residual" in code else ["doubtful_lens"])
