"""Apply a set's `InstrumentModel` to its rows, and find its primary beam on a grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.directions import SkyGrid, rotation, separation
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.settings import POINTING
from casa_lensmodel.imaging.stokes import Baselines
from casa_lensmodel.models.instrument.primary_beam import voltage


def through_instrument(
    baselines: Baselines, ms: MeasurementSet, block: Block, centre: Direction
) -> Baselines:
    """Return a block's baselines about `centre`, with the set's flux scale, offset and gains."""
    instrument = ms.instrument
    if instrument.is_ideal:
        return baselines
    frequency_ratios = baselines.per_metre[None] * LIGHT_SPEED / instrument.reference_hz
    shares = instrument.scale * frequency_ratios**instrument.index
    first = block.table.getcol("ANTENNA1")
    second = block.table.getcol("ANTENNA2")
    if instrument.pbcor:
        # The grid's centre gets each dish and channel's own beam. How the beam changes across
        # the grid is in `response`, which has the usual dish at the middle of the band.
        angle = np.array(separation(centre, ms.pointings[block.field]) * ARCSEC)
        voltages = voltage(angle, np.outer(ms.dishes, baselines.per_metre), ms.telescope)
        shares = shares * voltages[first] * voltages[second] / _usual_power(ms, angle)
    gains = None
    if instrument.gains:
        gains = instrument.gains.of_rows(block.table.getcol("TIME"), first, second)
    return replace(
        baselines,
        shares=shares if (shares != 1).any() else None,
        delay=baselines.delay + baselines.uvw[:, :2] @ instrument.offset * ARCSEC,
        gains=gains,
    )


def response(ms: MeasurementSet, field: int, sky: SkyGrid) -> np.ndarray:
    """Return the primary beam of one pointing at each pixel, as [nx, ny]."""
    grid = sky.grid
    pointing = rotation(ms.pointings[field], sky.centre)[:2, 2]
    east, north = (
        (np.arange(npixels) - middle) * grid.cell_arcsec * ARCSEC - offset
        for npixels, middle, offset in zip(grid.shape, grid.reference, pointing, strict=True)
    )
    return _usual_power(ms, np.hypot(east[:, None], north))


def _usual_power(ms: MeasurementSet, radians: np.ndarray) -> np.ndarray:
    """Return the primary beam of the set's median dish, at the middle of its band."""
    dish_wavelengths = np.array(ms.dish_metres * ms.middle_hz / LIGHT_SPEED)
    return np.maximum(
        voltage(radians, dish_wavelengths, ms.telescope) ** 2, POINTING.faintest_response
    )
