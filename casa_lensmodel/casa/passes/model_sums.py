"""The pass that sets a model beside the data of one set, for calibration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.imaging import correlations_of
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.models.instrument.gains import BaselineSums


@dataclass(frozen=True)
class ModelSums:
    """`slope` and `curvature` are those of the log likelihood in changes of the set's log scale,
    its spectral index, and its offsets east and north.
    """

    slope: np.ndarray
    curvature: np.ndarray
    baselines: BaselineSums | None


def model_sums(ms: MeasurementSet, model: Predictor, error: Predictor | None) -> ModelSums:
    """`error` is a draw from the model's uncertainty. Without its power, amplitudes would come out
    too high, as the prior pulls the source down.
    """
    gains = ms.instrument.gains
    sums = ModelSums(np.zeros(4), np.zeros((4, 4)), BaselineSums(gains) if gains else None)
    with open_table(ms.path) as table:
        for block in ms.blocks(table):
            cells = correlations_of(ms, block, model.sky.centre)
            baselines, applied = replace(cells.baselines, gains=None), cells.baselines.gains
            real, imaginary, weights = replace(cells, baselines=baselines).stokes_i().planes
            m = model.planes(ms, block, baselines)
            cross, power = (real + 1j * imaginary) * (m[0] - 1j * m[1]), (m**2).sum(axis=0)
            power += (error.planes(ms, block, baselines) ** 2).sum(axis=0) if error else 0.0
            power *= weights
            per_metre, metres = baselines.per_metre, 2 * math.pi * ARCSEC * baselines.uvw[:, :2].T
            if gains and sums.baselines and applied is not None:
                times, *antennas = map(block.table.getcol, ("TIME", "ANTENNA1", "ANTENNA2"))
                where = (gains.intervals.numbers(times), *antennas)
                sums.baselines.add(where, cross.sum(1), power.sum(1), metres * (power @ per_metre))
                cross *= applied.conj()[:, None]
                power *= np.abs(applied[:, None]) ** 2
            logs = np.log(per_metre * LIGHT_SPEED / ms.instrument.reference_hz) ** [[0], [1]]
            sums.slope[:2] += logs @ (cross.real - power).sum(axis=0)
            sums.slope[2:] += metres @ (cross.imag @ per_metre)
            sums.curvature[:2, :2] += logs * power.sum(axis=0) @ logs.T
            sums.curvature[2:, 2:] += metres * (power @ per_metre**2) @ metres.T
    return sums
