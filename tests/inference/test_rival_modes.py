"""The errors of a lens that has a rival."""

from types import SimpleNamespace

import numpy as np
import pytest
from mocks import LENS

from casa_lensmodel.inference.composite.fit import _with_rivals
from casa_lensmodel.inference.composite.lenses import FreeLenses
from casa_lensmodel.inference.outcome import LensPosterior
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.lens import Lens


def test_a_rival_widens_the_errors_as_a_mixture_does():
    best = Lens(**LENS)
    space = ParameterSpace(best, {"slope": 2}, {})

    def mode(lens, logevidence):
        model = SimpleNamespace(
            lens=lens, lenses=FreeLenses(space), lens_entries=space.vector(lens)
        )
        return SimpleNamespace(model=model, logevidence=logevidence)

    lenses = [best.changed({"dra": best.dra + offset}) for offset in (-0.01, 0.01)]
    alone = LensPosterior(space, lenses, np.full(2, 0.5), None, None, [], 0.0)
    rival = mode(best.changed({"dra": best.dra + 0.1}), -np.log(3))
    both = _with_rivals(alone, mode(best, 0.0), [rival])
    variances = dict(zip(space.reported, np.diag(both.covariance), strict=True))
    assert variances["dra"] == pytest.approx(0.01**2 + 0.1**2 / 4)
    assert variances["ddec"] == pytest.approx(0, abs=1e-12)
