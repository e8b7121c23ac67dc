"""The data term (eq. 4 of Powell et al. 2021) of many channels at once.

A sky is one vector: the masked pixels of the first channel, then those of the second, and so on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from casa_lensmodel.likelihood.inverter import Inverter


@dataclass(frozen=True)
class Continuum:
    """The sky that all channels share, as the channels beyond the line measure it."""

    sky: np.ndarray  # [masked pixel], in Jy/arcsec^2
    errors: np.ndarray  # independent errors of it, whose squares add: [masked pixel, error]


class ChannelStack:
    """chi2 = power - 2 x . rhs + x . C x, for the line's sky x. Any continuum is marginalised.

    The channels count as independent, with their weights divided by `sum_inflation`. That is right
    for whatever changes slowly with velocity, and overstates the errors of anything else. `mean` is
    the problem of all the channels as one plane.
    """

    def __init__(
        self,
        channels: Sequence[Inverter],
        sum_inflation: float,
        continuum: Continuum | None,
        mean: Inverter,
    ) -> None:
        self._terms = [channel.term for channel in channels]
        self._scale = 1 / sum_inflation
        weights = self._scale * np.array([channel.data.total_weight for channel in channels])
        self._shares = weights / weights.sum()
        npixels = len(mean.term.rhs)
        self.diagonal = self._scale * np.repeat([term.diagonal for term in self._terms], npixels)
        under_line = continuum.sky if continuum else np.zeros(npixels)
        rhs = self._scale * np.array([term.rhs - term.apply(under_line) for term in self._terms])
        self.power = self._scale * sum(term.chi2(under_line) for term in self._terms)
        # Marginalising the continuum lowers C by U^T U, which acts on the mean of the channels.
        self._coupling = np.zeros((0, npixels))
        if continuum:
            dirty = mean.term.apply(continuum.errors) * (weights.sum() / mean.data.total_weight)
            matrix = dirty.T @ continuum.errors + np.eye(dirty.shape[1])
            lower = linalg.cholesky(matrix, lower=True)
            self._coupling = linalg.solve_triangular(lower, dirty.T, lower=True)
            pull = linalg.solve_triangular(lower, rhs.sum(axis=0) @ continuum.errors, lower=True)
            rhs -= np.outer(self._shares, pull @ self._coupling)
            self.power -= pull @ pull
        self.rhs = rhs.ravel()

    def __len__(self) -> int:
        return len(self._terms)

    def apply(self, skies: np.ndarray) -> np.ndarray:
        """Return C x for `skies` that are [pixel of the stack] or [pixel of the stack, column]."""
        by_channel = skies.reshape(len(self), -1, *skies.shape[1:])
        shared = self._coupling.T @ (self._coupling @ np.tensordot(self._shares, by_channel, 1))
        result = np.empty(by_channel.shape)
        for channel, term in enumerate(self._terms):
            result[channel] = self._scale * term.apply(by_channel[channel])
            if len(self._coupling):
                result[channel] -= self._shares[channel] * shared
        return result.reshape(skies.shape)
