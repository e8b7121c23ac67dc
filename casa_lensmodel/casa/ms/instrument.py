"""How a set sees the sky: gains, flux scale, offset, spectral index and primary beam."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.directions import SkyGrid, rotation, separation
from casa_lensmodel.imaging.stokes import Baselines
from casa_lensmodel.models.instrument.gains import Gains
from casa_lensmodel.models.instrument.primary_beam import voltage

if TYPE_CHECKING:
    from casa_lensmodel.casa.ms.measurement_set import MeasurementSet

_FAINTEST = 0.01  # response; a pointing that misses the lens has next to no weight either way


@dataclass(frozen=True)
class InstrumentModel:
    """The set sees `scale` times the sky, displaced by `offset` arcsec east and north."""

    scale: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)
    index: float = 0.0
    reference_hz: float = 1.0
    pbcor: bool = False
    gains: Gains | None = None
    solved: bool = False  # whether it is one step of a calibration, and so not worth a cache entry

    def applied(
        self, baselines: Baselines, ms: MeasurementSet, block: Block, centre: Direction
    ) -> Baselines:
        if not self.gains and self == InstrumentModel():
            return baselines
        shares = (
            self.scale * (baselines.per_metre[None] * LIGHT_SPEED / self.reference_hz) ** self.index
        )
        first, second = (block.table.getcol(f"ANTENNA{k}") for k in (1, 2))
        if self.pbcor:
            # The grid's centre gets each dish and channel's own beam. How the beam changes across
            # the grid is in `response`, which has the usual dish at the middle of the band.
            angle = np.array(separation(centre, ms.pointings[block.field]) * ARCSEC)
            each = voltage(angle, np.outer(ms.dishes, baselines.per_metre), ms.telescope)
            shares = shares * each[first] * each[second] / _usual_power(ms, angle)
        times = block.table.getcol("TIME")
        return replace(
            baselines, shares=shares if (shares != 1).any() else None,
            delay=baselines.delay + baselines.uvw[:, :2] @ self.offset * ARCSEC,
            gains=self.gains.of_rows(times, first, second) if self.gains else None,
        )  # fmt: skip


def _usual_power(ms: MeasurementSet, radians: np.ndarray) -> np.ndarray:
    dish = np.array(ms.dish_metres * ms.middle_hz / LIGHT_SPEED)
    return np.maximum(voltage(radians, dish, ms.telescope) ** 2, _FAINTEST)


def response(ms: MeasurementSet, field: int, sky: SkyGrid) -> np.ndarray:
    """The primary beam of one pointing at each pixel."""
    grid, pointing = sky.grid, rotation(ms.pointings[field], sky.centre)[:2, 2]
    east, north = (
        (np.arange(n) - middle) * grid.cell_arcsec * ARCSEC - at
        for n, middle, at in zip(grid.shape, grid.reference, pointing, strict=True)
    )
    return _usual_power(ms, np.hypot(east[:, None], north))
