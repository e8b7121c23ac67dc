"""The normalisation of the lens's prior, which is flat in the entries of its vector."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from casa_lensmodel.inference.parameters.priors import KeyPrior
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.inference.parameters.space import ParameterSpace, fitted_as, with_kappa0
from casa_lensmodel.models.mass.keys import range_of, split


def log_prior_volume(space: ParameterSpace) -> float:
    """Return the log of the integral of exp(-|residuals|^2 / 2) over the allowed vectors.

    The priors are a product over the keys. One on kappa0 is normalised at the start's q and slope.
    """
    return sum(math.log(_integral(space, key)) for key in space.keys)


def _integral(space: ParameterSpace, key: str) -> float:
    """Return one key's factor of the volume, by the midpoint rule."""
    priors = [prior for prior in space.priors if fitted_as(prior.key) == key]
    low, high = _limits(space, key, priors)
    spaced = np.geomspace if range_of(key).logarithmic else np.linspace
    edges = spaced(low, high, PARAMETERS.volume_steps + 1)
    gaussians = [prior for prior in priors if prior.gaussian]
    squared_residuals = [
        sum(prior.position(space.start.changed({key: value})) ** 2 for prior in gaussians)
        for value in (edges[1:] + edges[:-1]) / 2
    ]
    return float(np.exp(-np.array(squared_residuals) / 2) @ np.diff(space.measure(key, edges)))


def _limits(space: ParameterSpace, key: str, priors: Sequence[KeyPrior]) -> tuple[float, float]:
    """Return the values of a key between which its range and its `priors` allow it."""
    parameter = range_of(key)
    low, high = (0.0, parameter.period) if parameter.period else (parameter.low, parameter.high)
    if space.is_paired(key):
        low = max(low, 0.0)
    for prior in priors:
        first, last = prior.extent
        if prior.key != key:  # a prior on kappa0 limits thetaE
            prefix = split(key)[0]
            first = with_kappa0(space.start, prefix, max(first, 0.0)).get(key)
            last = with_kappa0(space.start, prefix, max(last, 0.0)).get(key)
        if parameter.period:
            middle = (first + last) / 2
            half_width = min(last - first, parameter.period) / 2
            low, high = middle - half_width, middle + half_width
        else:
            low, high = max(low, first), min(high, last)
    return low, high
