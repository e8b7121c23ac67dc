"""Model visibilities, on the rows and channels of a Measurement Set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.gridder import Gridder
from ..fourier.stokes import Baselines, stokes_i
from .access import Block
from .directions import SkyGrid
from .measurement_set import MeasurementSet
from .observation import baselines_of


@dataclass(frozen=True)
class Predictor:
    """An unpolarised sky, in Jy/pixel."""

    sky: SkyGrid
    image: np.ndarray
    gridder: Gridder

    def predict(self, ms: MeasurementSet, block: Block, model: np.ndarray) -> Baselines:
        """Put the model into the selected channels of `model`."""
        window, baselines = ms.windows[block.description], baselines_of(ms, block, self.sky.centre)
        uv = np.nan_to_num(baselines.uv, nan=0.0, posinf=0.0, neginf=0.0)
        values = self.gridder.to_visibilities(uv, self.image, self.sky.grid) * baselines.phases()
        values = np.nan_to_num(values).reshape(len(model), -1, 1).astype(np.complex64)
        model[:, window.channels] = values * window.parallel
        return baselines

    def subtract(
        self, ms: MeasurementSet, block: Block, model: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """`predict`, and return the residuals and chi2."""
        window, baselines = ms.windows[block.description], self.predict(ms, block, model)
        residual = ms.read_cube(block, ms.column) - model
        left = stokes_i(
            baselines, residual, ms.read_flags(block), ms.read_weights(block),
            window.channels, np.flatnonzero(window.parallel),
        )  # fmt: skip
        return residual, left.sums.power
