"""What a fit has found of the lens, whatever the model of the source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class LensPosterior:
    """Weighted samples of a lens, with its errors. Arrays run over the space's `reported` keys."""

    space: ParameterSpace
    lenses: list[Lens]
    weights: np.ndarray  # of sum 1
    covariance: np.ndarray  # it includes `prior_shift`
    prior_shift: np.ndarray  # how far another prior on the source would move each key
    excursions: Sequence[Sequence[Lens]]  # one sigma away, in a list for each independent error
    total_logevidence: float  # marginalised over the lens
    effective_samples: float | None = None  # None unless the samples are nested sampling's


@dataclass(frozen=True)
class Outcome:
    """The best lens of a fit, its rivals and its errors."""

    lens: Lens
    logevidence: float  # for that lens, on the scale of the other evidences here
    alternatives: Sequence[tuple[Lens, float]]  # other modes with their evidence, best first
    notices: Sequence[Notice]  # the reasons to doubt the lens
    remarks: Sequence[Notice]  # warnings that cast no doubt on the choice of the mode
    lens_logodds: float
    posterior: LensPosterior | None
