"""Calibrate with no lens, against CLEAN's models: enough to make a mask and to find the lens."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np
import scipy

from casa_lensmodel.casa.passes.model_sums import model_sums
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.clean import clean
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import SELFCAL

log = logging.getLogger(__name__)


def calibrate_without_lens(dataset: Dataset) -> Dataset:
    """Return the data with rough offsets and gains, if those are solved for and are needed."""
    if dataset.calibration.request.solves_offsets and len(dataset.observation.sets) > 1:
        dataset = _with_sets_aligned(dataset)
    if dataset.calibration.unit_gains:
        dataset = _with_first_gains(dataset)
    return dataset


def _with_first_gains(dataset: Dataset) -> Dataset:
    """Solve for gains against CLEAN's model. Data that need next to none stay as they are."""
    calibration = dataset.calibration
    uncalibrated = [
        replace(instrument, gains=gains, solved=True)
        for instrument, gains in zip(dataset.instruments, calibration.unit_gains, strict=True)
    ]
    dataset = replace(dataset, observation=dataset.observation.with_instruments(uncalibrated))
    for number in range(SELFCAL.most_cleans):
        is_first = number == 0
        clean_sky = dataset.cleaned.model / dataset.data.response
        model = Predictor(dataset.sky, clean_sky, dataset.gridder)
        change = 0.0
        instruments = []
        for ms in dataset.observation.sets:
            sums = model_sums(ms, model, None).baselines
            old = ms.instrument.gains
            assert sums and old
            amplitudes = calibration.solves_amplitudes and not is_first
            new = sums.solve(amplitudes=amplitudes, hold_position=True)
            mean_square = np.average(np.abs(new.values - old.values) ** 2, weights=new.weights)
            change = max(change, math.sqrt(mean_square))
            instruments.append(replace(ms.instrument, gains=new, solved=True))
        log.info("Against CLEAN's model, the gains change by %.1f deg", math.degrees(change))
        is_harmless = change < SELFCAL.harmless_phase
        if not (is_first and is_harmless):
            dataset = dataset.with_instruments(instruments)
        if is_harmless:
            break
    return dataset


def _with_sets_aligned(dataset: Dataset) -> Dataset:
    """Move each set to where its dirty image best matches CLEAN's model of the first set."""
    observation = dataset.observation
    grid = dataset.data.grid
    instruments = dataset.instruments
    images = (
        observation.of_sets([ms]).compressed(dataset.sky, dataset.gridder)
        for ms in observation.sets
    )
    model = clean(next(images), dataset.gridder.nthreads).model
    for number, data in enumerate(images, 1):
        match = scipy.signal.correlate(data.dirty, model, method="fft")
        lag = np.subtract(np.unravel_index(match.argmax(), match.shape), grid.shape) + 1
        if np.abs(lag).max() > 1:
            old = instruments[number]
            east, north = old.offset + grid.positions(lag) - grid.positions(np.zeros(2))
            instruments[number] = replace(old, offset=(float(east), float(north)), solved=True)
    if any(instrument.solved for instrument in instruments):
        return dataset.with_instruments(instruments)
    return dataset
