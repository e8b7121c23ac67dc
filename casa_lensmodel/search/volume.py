"""The normalisation of the lens's prior, which is flat in the components of its vector."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..lens.model import ANGLES, RANGES, einstein_radius
from .space import ParameterSpace

_NODES = 400


def log_prior_volume(space: ParameterSpace) -> float:
    """The log of the integral of exp(-|residuals|^2 / 2) over the allowed vectors.

    The priors are a product over the keys. One on kappa0 is normalised at the start's q and slope.
    """
    return sum(math.log(_extent(space, key)) for key in space.keys)


def _extent(space: ParameterSpace, key: str) -> float:
    start, (low, high) = space.start, (0.0, 180.0) if key in ANGLES else (-math.inf, math.inf)
    priors = [each for each in space.priors if each.key.replace("kappa0", "thetaE") == key]
    for prior in priors:
        reach = 2 * (prior.high - prior.low) * prior.gaussian
        ends = [prior.low - reach, prior.high + reach]
        if prior.key == "kappa0":
            ends = [einstein_radius(max(end, 0.0), start.slope, start.q) for end in ends]
        if key in ANGLES:
            middle, half = sum(ends) / 2, min((ends[1] - ends[0]) / 2, 90.0)
            low, high = middle - half, middle + half
        else:
            low, high = max(low, ends[0], RANGES[key].low), min(high, ends[1], RANGES[key].high)
    edges = np.linspace(low, high, _NODES + 1)
    values = (edges[1:] + edges[:-1]) / 2
    changes: list[dict[str, Any]] = [{key: value} for value in values]
    exponents = [
        sum(prior.position(replace(start, **change)) ** 2 for prior in priors if prior.gaussian)
        for change in changes
    ]
    return float(np.exp(-np.array(exponents) / 2) @ np.diff(space.measure(key, edges)))
