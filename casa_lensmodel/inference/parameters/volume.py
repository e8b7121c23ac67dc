"""The normalisation of the lens's prior, which is flat in the components of its vector."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.inference.parameters.space import ParameterSpace, fitted_as, with_kappa0
from casa_lensmodel.models.mass.keys import range_of, split

_NODES = 400


def log_prior_volume(space: ParameterSpace) -> float:
    """The log of the integral of exp(-|residuals|^2 / 2) over the allowed vectors.

    The priors are a product over the keys. One on kappa0 is normalised at the start's q and slope.
    """
    return sum(math.log(_extent(space, key)) for key in space.keys)


def _extent(space: ParameterSpace, key: str) -> float:
    start, allowed = space.start, range_of(key)
    low, high = (0.0, allowed.period) if allowed.period else (allowed.low, allowed.high)
    low = max(low, 0.0) if space.is_paired(key) else low
    priors = [each for each in space.priors if fitted_as(each.key) == key]
    for prior in priors:
        reach = 2 * (prior.high - prior.low) * prior.gaussian
        ends = [prior.low - reach, prior.high + reach]
        if prior.key != key:
            ends = [with_kappa0(start, split(key)[0], max(end, 0.0)).get(key) for end in ends]
        if allowed.period:
            middle, half = sum(ends) / 2, min(ends[1] - ends[0], allowed.period) / 2
            low, high = middle - half, middle + half
        else:
            low, high = max(low, ends[0]), min(high, ends[1])
    edges = (np.geomspace if allowed.logarithmic else np.linspace)(low, high, _NODES + 1)
    exponents = [
        sum(prior.position(start.changed({key: value})) ** 2 for prior in priors if prior.gaussian)
        for value in (edges[1:] + edges[:-1]) / 2
    ]
    return float(np.exp(-np.array(exponents) / 2) @ np.diff(space.measure(key, edges)))
