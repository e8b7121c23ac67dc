"""Predict model visibilities on the rows and channels of a Measurement Set."""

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

# A function that puts a model into the selected channels of a [row, channel, correlation] array.
# It may return [row, channel] factors for the weights, which are 0 where there is no model.
Filler = Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Predictor:
    """The visibilities of an unpolarised sky `image`, which is in Jy/pixel on the grid `sky`.

    This applies the response D of Powell et al. (2021), by the NUFFT of their eq. 11.
    """

    sky: SkyGrid
    image: np.ndarray
    gridder: Gridder
    # The primary beam of the last set and field that were asked for.
    _responses: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def response(self, ms: MeasurementSet, block: Block) -> np.ndarray | float:
        """Return the primary beam of the block's field on the grid, or 1 if it is not modelled."""
        if not ms.instrument.pbcor:
            return 1.0
        key = (id(ms), block.field)
        if key not in self._responses:
            self._responses.clear()
            self._responses[key] = response(ms, block.field, self.sky)
        return self._responses[key]

    def _apparent_image(self, primary_beam: np.ndarray | float) -> np.ndarray:
        """Return the image times the primary beam. With no beam it is not a copy."""
        if isinstance(primary_beam, float) and primary_beam == 1.0:
            return self.image
        return self.image * primary_beam

    def planes(self, ms: MeasurementSet, block: Block, baselines: Baselines) -> np.ndarray:
        """Return the block's model, phased to the sky's centre.

        It is in Jy, as [(real, imaginary), row, channel].
        """
        image = self._apparent_image(self.response(ms, block))
        return model_planes(baselines, image, self.sky.grid, self.gridder)

    def filler(self, ms: MeasurementSet, block: Block, baselines: Baselines) -> Filler:
        """Return the block's `Filler`. That reads no table, so any thread may call it."""
        window = ms.windows[block.description]
        primary_beam = self.response(ms, block)

        def fill(model: np.ndarray) -> None:
            image = self._apparent_image(primary_beam)
            grid = self.sky.grid
            put_model(model, baselines, window.channels, window.parallel, image, grid, self.gridder)

        return fill

    def predict(self, ms: MeasurementSet, block: Block, model: np.ndarray) -> None:
        """Fill the selected channels of `model`, which is [row, channel, correlation]."""
        fill = self.filler(ms, block, baselines_of(ms, block, self.sky.centre))
        fill(model)

    def subtract(self, fill: Filler, cells: Correlations, model: np.ndarray) -> float:
        """Fill `model`, turn the data of `cells` into residuals, and return their chi2 (eq. 4)."""
        weight_factors = fill(model)
        if weight_factors is not None:
            cells = replace(cells, weights=cells.weights * weight_factors[..., None])
        return cells.subtract(model)
