"""The pass that compares a model with the data of one Measurement Set, for calibration.

In the formulae, d is a Stokes I visibility, w its weight and m the model's visibility.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.imaging import correlations_of
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.stokes import Baselines, Correlations
from casa_lensmodel.models.instrument.gains import BaselineSums


@dataclass(frozen=True)
class ModelSums:
    """The sums over the data from which one step of calibration is solved.

    The derivatives are those of the log likelihood, -chi2 / 2 (eq. 4 of Powell et al. 2021), with
    the sky held fixed. Their four parameters are changes of the set's log flux scale, its spectral
    index, and its offsets east and north in arcsec.
    """

    slope: np.ndarray  # [4], the gradient
    curvature: np.ndarray  # [4, 4], minus the Hessian, in the Gauss-Newton approximation
    baselines: BaselineSums | None  # for the antenna gains, if the set has any


def model_sums(ms: MeasurementSet, model: Predictor, error: Predictor | None) -> ModelSums:
    """Return the sums that compare the selected data of `ms` with `model`.

    `error` is a draw from the model's uncertainty. Without its power, amplitudes would come out
    too high, as the prior pulls the source down.
    """
    gains = ms.instrument.gains
    sums = ModelSums(np.zeros(4), np.zeros((4, 4)), BaselineSums(gains) if gains else None)
    with open_table(ms.path) as table:
        for block in ms.blocks(table):
            cells = correlations_of(ms, block, model.sky.centre)
            row_gains = cells.baselines.gains
            # The gains are solved for afresh, so their sums must leave the present ones out.
            baselines = replace(cells.baselines, gains=None)
            cells = replace(cells, baselines=baselines)
            cross, power = _cross_and_power(ms, block, cells, model, error)
            if gains and sums.baselines and row_gains is not None:
                intervals = gains.intervals.numbers(block.table.getcol("TIME"))
                where = (intervals, block.table.getcol("ANTENNA1"), block.table.getcol("ANTENNA2"))
                moments = _phase_gradients(baselines) * (power @ baselines.per_metre)
                sums.baselines.add(where, cross.sum(axis=1), power.sum(axis=1), moments)
                cross *= row_gains.conj()[:, None]
                power *= np.abs(row_gains[:, None]) ** 2
            _add_derivatives(sums, baselines, cross, power, ms.instrument.reference_hz)
    return sums


def _cross_and_power(
    ms: MeasurementSet, block: Block, cells: Correlations, model: Predictor, error: Predictor | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return w d conj(m) and w |m|^2, as [row, channel]. The second includes the `error`."""
    weighted_real, weighted_imaginary, weights = cells.stokes_i().planes
    predicted = model.planes(ms, block, cells.baselines)
    cross = (weighted_real + 1j * weighted_imaginary) * (predicted[0] - 1j * predicted[1])
    power = (predicted**2).sum(axis=0)
    if error:
        power += (error.planes(ms, block, cells.baselines) ** 2).sum(axis=0)
    power *= weights
    return cross, power


def _phase_gradients(baselines: Baselines) -> np.ndarray:
    """Return how each row's phase turns with an offset of the sky, as [(east, north), row].

    Times a channel's `per_metre`, it is in radians per arcsec.
    """
    return 2 * math.pi * ARCSEC * baselines.uvw[:, :2].T


def _add_derivatives(
    sums: ModelSums, baselines: Baselines, cross: np.ndarray, power: np.ndarray, reference_hz: float
) -> None:
    """Add one block to the slope and the curvature; the arrays are as from `_cross_and_power`."""
    per_metre = baselines.per_metre

    # The log flux scale and the spectral index change only the log of the model's amplitude.
    log_frequencies = np.log(per_metre * LIGHT_SPEED / reference_hz)
    amplitude_gradients = np.array([np.ones_like(log_frequencies), log_frequencies])
    sums.slope[:2] += amplitude_gradients @ (cross.real - power).sum(axis=0)
    sums.curvature[:2, :2] += (amplitude_gradients * power.sum(axis=0)) @ amplitude_gradients.T

    # The offsets change only its phase.
    phase_gradients = _phase_gradients(baselines)
    sums.slope[2:] += phase_gradients @ (cross.imag @ per_metre)
    sums.curvature[2:, 2:] += (phase_gradients * (power @ per_metre**2)) @ phase_gradients.T
