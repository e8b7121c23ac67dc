"""Anderson's acceleration of a fixed-point iteration.

Taking turns with the source is slow wherever the source can imitate what is being solved for.
"""

from __future__ import annotations

import numpy as np

_DEPTH = 8
_SETBACK = 3.0  # a residual that grows this much starts the history anew


class Anderson:
    def __init__(self) -> None:
        self._images: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def step(self, x: np.ndarray, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The next point, given that `x` maps to `image`."""
        root = np.sqrt(weights)
        sizes = [np.linalg.norm(root * each) for each in self._residuals]
        setback = np.linalg.norm(root * (image - x)) > _SETBACK * min(sizes, default=np.inf)
        kept = len(sizes) if setback else -_DEPTH
        self._images = [*self._images[kept:], image]
        self._residuals = [*self._residuals[kept:], image - x]
        changes = root * np.diff(self._residuals, axis=0)
        shares = np.linalg.lstsq(changes.T, root * (image - x), rcond=1e-5)[0]
        return image - shares @ np.diff(self._images, axis=0)
