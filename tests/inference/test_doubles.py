"""A lens that makes two images, and its twin that swaps them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from direct_skies import GAUSSIAN, LENS, arrays, extended_vis, images_of

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.doubles import twin_of, with_twin_tried
from casa_lensmodel.inference.composite.growth import distinct
from casa_lensmodel.inference.composite.lenses import FreeLenses, behind_free
from casa_lensmodel.inference.outcome import LensPosterior
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.request import parse_sourcemodel

TRUE = Lens(**LENS)
SOURCE = GAUSSIAN | {"dra": 0.33, "ddec": -0.25}
PLACE = np.array([SOURCE["dra"], SOURCE["ddec"]])


def test_the_twin_images_a_source_to_the_same_places_and_a_quad_has_none():
    places, magnifications = images_of(SOURCE)
    assert len(places) == 2 and np.prod(magnifications) < 0
    twin = twin_of(TRUE, PLACE)
    np.testing.assert_allclose((twin.dra + TRUE.dra, twin.ddec + TRUE.ddec), places.sum(axis=0))
    assert twin_of(TRUE, np.array([0.07, -0.02])) is None


def test_a_fit_that_has_the_images_the_wrong_way_round_is_put_right():
    inverter = inverter_from_arrays(*arrays(extended_vis(SOURCE), 300, seed=1), nthreads=1)
    twin = twin_of(TRUE, PLACE)
    space = ParameterSpace(twin, {"slope": 2, "shear": 0.04, "shear_pa": 100}, {})
    held = composite.invert(inverter, parse_sourcemodel("gaussian", {}, {}), twin)
    wrong = replace(held, fits=[held.fitter.fit(behind_free(held.best.model, space, twin))])
    assert np.hypot(wrong.lens.dra - TRUE.dra, wrong.lens.ddec - TRUE.ddec) > 0.3
    lens = with_twin_tried(wrong).lens
    assert np.hypot(lens.dra - TRUE.dra, lens.ddec - TRUE.ddec) < 0.1


def fitted_in(space, lens, logevidence=0.0):
    model = SimpleNamespace(
        lenses=FreeLenses(space), lens=lens, lens_entries=space.vector(lens), points=()
    )
    curvature = SimpleNamespace(root=1e-3 * np.eye(len(space.keys)))
    return SimpleNamespace(model=model, logevidence=logevidence, curvature=curvature)


def test_rivals_are_compared_and_mixed_though_their_spaces_have_other_units():
    twin = twin_of(TRUE, PLACE)
    space = ParameterSpace(TRUE, {"slope": 2}, {})
    wider = space.around(TRUE.changed({"thetaE": 1.3 * TRUE.thetaE}), [twin, TRUE])
    best = fitted_in(space, TRUE)
    assert distinct([best, fitted_in(wider, TRUE, -1.0)]) == [best]

    lenses = [TRUE.changed({"thetaE": TRUE.thetaE + step}) for step in (-0.01, 0.01)]
    alone = LensPosterior(space, lenses, np.full(2, 0.5), None, None, [], 0.0)
    both = composite._with_rivals(alone, best, [fitted_in(wider, twin)])
    np.testing.assert_allclose(both.weights, np.full(4, 0.25))
    for lens, original in zip(both.lenses[2:], lenses, strict=True):
        np.testing.assert_allclose(
            [lens.thetaE, lens.dra, lens.ddec], [original.thetaE, twin.dra, twin.ddec]
        )
