"""Model visibilities, on the rows and channels of a Measurement Set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.ms.instrument import response
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.imaging import baselines_of
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.stokes import Baselines, Correlations, model_planes, put_model

Filler = Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Predictor:
    """An unpolarised sky, in Jy/pixel."""

    sky: SkyGrid
    image: np.ndarray
    gridder: Gridder
    _responses: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def response(self, ms: MeasurementSet, block: Block) -> np.ndarray | float:
        """The primary beam that the block sees the sky through, if it is modelled."""
        if not ms.instrument.pbcor:
            return 1.0
        if (key := (id(ms), block.field)) not in self._responses:
            self._responses.clear()
            self._responses[key] = response(ms, block.field, self.sky)
        return self._responses[key]

    def planes(self, ms: MeasurementSet, block: Block, baselines: Baselines) -> np.ndarray:
        """As from `model_planes`."""
        image = self.image * self.response(ms, block)
        return model_planes(baselines, image, self.sky.grid, self.gridder)

    def filler(self, ms: MeasurementSet, block: Block, baselines: Baselines) -> Filler:
        """A function that puts the model into the selected channels of a block's cells, and reads
        no table. It may return [row, channel] factors for the weights, 0 where there is no model.
        """
        window, seen = ms.windows[block.description], self.response(ms, block)

        def fill(model: np.ndarray) -> None:
            where = baselines, window.channels, window.parallel
            put_model(model, *where, self.image * seen, self.sky.grid, self.gridder)

        return fill

    def predict(self, ms: MeasurementSet, block: Block, model: np.ndarray) -> None:
        self.filler(ms, block, baselines_of(ms, block, self.sky.centre))(model)

    def subtract(self, fill: Filler, cells: Correlations, model: np.ndarray) -> float:
        """Fill `model`, and turn the data into residuals. Returns the likelihood's chi2."""
        if (factors := fill(model)) is not None:
            cells = replace(cells, weights=cells.weights * factors[..., None])
        return cells.subtract(model)
