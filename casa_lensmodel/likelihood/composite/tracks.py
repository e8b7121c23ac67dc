"""The uncertainty of a lens, as models along each of its independent directions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from casa_lensmodel.models.source.composite.source import LensedSource

_MOST_MODELS_OF_A_SHORT_TRACK = 4  # A longer one reaches nearly all of its draws.


def stratified(count: int, random: np.random.Generator) -> np.ndarray:
    """Return evenly spaced quantiles in a random order, which scatter less than random ones."""
    return (random.permutation(count) + 0.5) / count


@dataclass(frozen=True)
class Track:
    """Lenses along one direction, each with its best source, and draws of the distance along it."""

    distances: np.ndarray  # rising; the best lens is among them, at 0
    models: Sequence[LensedSource]
    draws: np.ndarray
    # Whether only the difference between the two ends counts. Those of a straight step leave a
    # curved valley on the same side, and the effect of that cancels in it.
    is_linear: bool = False

    def through(self, values: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """Return the change from the best lens, at any distances, of what has those `values`."""
        changes = np.array(values) - values[int(np.abs(self.distances).argmin())]
        if self.is_linear:
            slope = (changes[-1] - changes[0]) / (self.distances[-1] - self.distances[0])
            return lambda distances: np.multiply.outer(distances, slope)
        return interpolate.CubicSpline(self.distances, changes)

    def drawn_changes(self, values: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Return the changes [draw, ...] at the first `count` draws, of what has those `values`.

        A magnification can change so fast along a long track that a spline overshoots by orders of
        magnitude. So there the changes are kept within those at the models.
        """
        curve = self.through(values)
        changes = curve(self.draws[:count])
        if len(self.distances) <= _MOST_MODELS_OF_A_SHORT_TRACK:
            return changes
        at_models = curve(self.distances)
        return np.clip(changes, at_models.min(axis=0), at_models.max(axis=0))
