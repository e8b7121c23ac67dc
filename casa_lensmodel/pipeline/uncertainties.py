"""A result's `errors` and `intervals`, from samples of a posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

PERCENTILES = (16, 50, 84)


def percentiles(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the `PERCENTILES` of the finite samples, or NaNs if there are none."""
    if weights is None:
        weights = np.ones(len(values))
    usable = np.flatnonzero(np.isfinite(values) & (weights > 0))
    if not len(usable):
        return np.full(len(PERCENTILES), np.nan)
    order = usable[values[usable].argsort()]
    below = weights[order].cumsum() - weights[order] / 2
    return np.interp(PERCENTILES, 100 * below / weights[order].sum(), values[order])


@dataclass(frozen=True)
class Uncertainties:
    """The error (one sigma) and the `PERCENTILES` of some quantities, by their keys in a result."""

    errors: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of_samples(
        cls, best: Mapping[str, float], samples: Sequence[Mapping[str, float]]
    ) -> Uncertainties:
        """Return the uncertainties from equally weighted samples, with their rms about `best`."""
        errors = {}
        intervals = {}
        for key, value in best.items():
            values = np.array([sample[key] for sample in samples], float)
            changes = values[np.isfinite(values)] - value
            errors[key] = math.sqrt(np.mean(changes**2)) if len(changes) else math.nan
            intervals[key] = percentiles(values).tolist()
        return cls(errors, intervals)

    def __or__(self, other: Uncertainties) -> Uncertainties:
        return Uncertainties(self.errors | other.errors, self.intervals | other.intervals)

    def widened(self, key: str, sigma: float) -> Uncertainties:
        """Return a copy, with an independent Gaussian error added to one quantity."""
        low, middle, high = self.intervals[key]
        interval = [
            middle - math.hypot(middle - low, sigma),
            middle,
            middle + math.hypot(high - middle, sigma),
        ]
        return self | Uncertainties({key: math.hypot(self.errors[key], sigma)}, {key: interval})

    def to_dict(self) -> dict[str, Any]:
        return {"errors": dict(self.errors), "intervals": dict(self.intervals)}
