"""The adaptive prior, against the true source."""

import mocks
import numpy as np
import pytest
from mocks import LENS, array_data

from casa_lensmodel import LensProblem

UV, VIS, SIGMA, MASK, CELL = DATA = array_data()


def error(solution):
    """The rms within 0.6 arcsec of the source."""
    truth = mocks.source_brightness(*solution.vertices.T)
    near = np.linalg.norm(solution.vertices - mocks.SOURCE[0][:2], axis=1) < 0.6
    return np.sqrt(np.mean((solution.brightness - truth)[near] ** 2))


@pytest.mark.parametrize("regularization", ["curvature", "gradient", "magnitude"])
def test_the_evidence_rises_and_the_source_improves(regularization):
    plain, adaptive = (
        LensProblem.from_arrays(*DATA, regularization=regularization, adaptive=choice).invert(LENS)
        for choice in (False, True)
    )
    assert adaptive.logevidence > plain.logevidence + 20
    assert error(adaptive) < error(plain)


def test_a_mask_three_times_larger_changes_little():
    dra, ddec = CELL * (np.indices((64, 64)) - 32)
    radii = np.hypot(dra - LENS["dra"], ddec - LENS["ddec"])
    tight, wide = (radii > 0.4) & (radii < 1.7), radii < 2.87
    assert wide.sum() > 3 * tight.sum()
    errors = [
        error(LensProblem.from_arrays(UV, VIS, SIGMA, mask, CELL, adaptive=True).invert(LENS))
        for mask in (tight, wide)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)


def test_a_result_is_the_same_whatever_came_before_and_at_its_own_strength():
    problem = LensProblem.from_arrays(*DATA, adaptive=True, logdet="corrected")
    first = problem.invert(LENS)
    problem.invert(LENS | {"q": 0.9})
    again = problem.invert(LENS, first.strength)
    assert again.logevidence == pytest.approx(first.logevidence, abs=0.01)
