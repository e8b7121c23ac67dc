"""Anderson's acceleration of a fixed-point iteration x -> g(x).

Solving in turns for the source and for other unknowns, such as gains, converges slowly wherever the
source can imitate those unknowns. Anderson's method extrapolates from the last few iterations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AndersonSettings:
    """The tuned constants of `Anderson`. All were chosen by judgement."""

    depth: int = 8  # This many earlier iterations are remembered.
    restart_growth: float = 3.0  # A residual this many times the smallest clears the history.
    rcond: float = 1e-5  # Singular values below this fraction of the largest are ignored.


SETTINGS = AndersonSettings()


class Anderson:
    """The history of a fixed-point iteration, from which it extrapolates the next point."""

    def __init__(self) -> None:
        self._outputs: list[np.ndarray] = []  # g(x)
        self._residuals: list[np.ndarray] = []  # g(x) - x

    def step(self, x: np.ndarray, output: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the next point to try, given that g(x) = `output`.

        All three arrays are [n]. `weights` weighs the square of each element of the residual.
        """
        root_weights = np.sqrt(weights)
        residual = output - x
        norms = [np.linalg.norm(root_weights * earlier) for earlier in self._residuals]
        smallest_norm = min(norms, default=np.inf)
        if np.linalg.norm(root_weights * residual) > SETTINGS.restart_growth * smallest_norm:
            self._outputs = []
            self._residuals = []
        self._outputs = [*self._outputs[-SETTINGS.depth :], output]
        self._residuals = [*self._residuals[-SETTINGS.depth :], residual]
        changes = root_weights * np.diff(self._residuals, axis=0)
        coefficients = np.linalg.lstsq(changes.T, root_weights * residual, rcond=SETTINGS.rcond)[0]
        return output - coefficients @ np.diff(self._outputs, axis=0)
