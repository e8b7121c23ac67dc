"""Light that the first mask misses."""

import mocks
import numpy as np
import pytest
from direct_skies import CELL, GAUSSIAN, arrays, extended_vis, grown_behind_lens, landing
from scipy import ndimage

from casa_lensmodel import lensinvert
from casa_lensmodel.likelihood.composite.outside import is_stray
from casa_lensmodel.likelihood.composite.overlooked import overlooked_light
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.pipeline import composite_invert

CORE = GAUSSIAN | {"dra": 0.45, "ddec": 0.0, "fwhm": 0.08}
LOBE = GAUSSIAN | {"dra": 0.45, "ddec": 0.22, "fwhm": 0.1, "flux": 0.0006}
PIXELS = CELL * (np.indices((44, 44)) - 22)


def overlooked(*sources):
    """Where the rays of the light that is found land, if only the core's images are masked."""
    rays = np.array(landing(*(PIXELS + 1e-6)))
    is_lit = np.hypot(rays[0] - CORE["dra"], rays[1] - CORE["ddec"]) < 0.12
    mask = ndimage.binary_dilation(is_lit, iterations=2)
    grown = grown_behind_lens(arrays(extended_vis(*sources), 300, 1, mask), "gaussian")
    observed = grown.fitter.observed
    points = overlooked_light(observed.inverter, grown.best.evaluation, observed.beam)
    return np.column_stack(landing(*points.T))


def test_a_lobe_beside_the_source_is_found():
    distances = np.linalg.norm(overlooked(CORE, LOBE) - (LOBE["dra"], LOBE["ddec"]), axis=1)
    assert distances.min() < LOBE["fwhm"] / 2


def test_noise_and_a_distant_neighbour_are_not():
    assert len(overlooked(CORE)) == 0
    assert len(overlooked(CORE, LOBE | {"dra": -0.6})) == 0


def test_an_envelope_beyond_the_mask_is_dropped_when_the_source_is_followed():
    rays = np.array(landing(*(PIXELS + 1e-6)))
    is_lit = np.hypot(rays[0] - CORE["dra"], rays[1] - CORE["ddec"]) < 0.12
    mask = ndimage.binary_dilation(is_lit, iterations=2)
    grown = grown_behind_lens(arrays(extended_vis(CORE), 300, 1, mask), "gaussian")
    inverter, model = grown.fitter.observed.inverter, grown.best.model
    (core,) = model.components

    def placed(**values):
        start = core.values(model.frame) | values
        return Envelope.at("gaussian", start, model.frame, core.emission, core.constraints)

    stray, faint = placed(dra=-0.5, ddec=-0.4, flux=1.0), placed(flux=1e-6)
    whole = model.with_component(stray).with_component(faint)
    assert [is_stray(inverter, whole, part) for part in whole.components] == [False, True, False]
    assert grown._without_strays(whole).components == (core, faint)


@pytest.mark.slow
@pytest.mark.parametrize(("sourcemodel", "is_added"), [("auto", True), ("gaussian", False)])
def test_only_a_source_that_can_grow_gets_the_light_and_the_user_is_told(
    sourcemodel, is_added, monkeypatch
):
    corner = np.array([[2.9, 2.4]])
    found = iter([corner])
    nothing = np.zeros((0, 2))
    monkeypatch.setattr(composite_invert, "overlooked_light", lambda *_: next(found, nothing))
    quiet = mocks.write_ms("one.ms", mocks.sky_behind(mocks.LENS, mocks.SOURCE[:1]), times=6)
    quick = {"savemodel": "none", "report": False, "cell": 0.14}
    result = lensinvert(quiet, "out", mocks.LENS, sourcemodel=sourcemodel, **quick)
    told = [
        entry["message"] for entry in result["warnings"] if entry["code"] == "faint_light_added"
    ]
    assert len(told) == is_added and all("dra=2.9, ddec=2.4" in message for message in told)
