"""Model visibilities, on the rows and channels of a Measurement Set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.gridder import Gridder
from ..fourier.stokes import Baselines, Correlations, model_planes, put_model
from .access import Block
from .directions import SkyGrid
from .imaging import baselines_of
from .measurement_set import MeasurementSet


@dataclass(frozen=True)
class Predictor:
    """An unpolarised sky, in Jy/pixel."""

    sky: SkyGrid
    image: np.ndarray
    gridder: Gridder

    def _put(
        self, model: np.ndarray, baselines: Baselines, channels: np.ndarray, hands: np.ndarray
    ) -> None:
        parallel = np.isin(np.arange(model.shape[2]), hands)
        put_model(model, baselines, channels, parallel, self.image, self.sky.grid, self.gridder)

    def planes(self, baselines: Baselines) -> np.ndarray:
        """As from `model_planes`."""
        return model_planes(baselines, self.image, self.sky.grid, self.gridder)

    def predict(self, ms: MeasurementSet, block: Block, model: np.ndarray) -> None:
        """Put the model into the selected channels of `model`."""
        window, baselines = ms.windows[block.description], baselines_of(ms, block, self.sky.centre)
        self._put(model, baselines, window.channels, np.flatnonzero(window.parallel))

    def subtract(self, cells: Correlations, model: np.ndarray) -> float:
        """The same, and turn the data of `cells` into residuals. Returns chi2; reads no table."""
        self._put(model, cells.baselines, cells.channels, cells.hands)
        return cells.subtract(model)
