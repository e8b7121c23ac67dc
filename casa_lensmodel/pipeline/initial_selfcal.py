"""Calibrate with no lens, against CLEAN's models: enough to make a mask and to find the lens."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from casa_lensmodel.casa.passes.model_sums import model_sums
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.clean import clean
from casa_lensmodel.models.instrument.gains import Gains
from casa_lensmodel.pipeline.dataset import Scene

log = logging.getLogger(__name__)

_MOST_CLEANS = 2
_HARMLESS = math.radians(2)  # gains that change less than this do not upset a mask or a search


def with_gains(scene: Scene, ones: Sequence[Gains], *, amplitudes: bool) -> Scene:
    """The data stay as they are if they need next to none; `ones` are each set's gains of 1."""
    pairs = zip(scene.observation.sets, ones, strict=True)
    unit = [replace(ms.instrument, gains=gains, solved=True) for ms, gains in pairs]
    scene = replace(scene, observation=scene.observation.with_instruments(unit))
    for number in range(_MOST_CLEANS):
        sets, sky = scene.observation.sets, scene.cleaned.model / scene.data.response
        model, change, instruments = Predictor(scene.mask.sky, sky, scene.gridder), 0.0, []
        for ms in sets:
            sums, old = model_sums(ms, model, None).baselines, ms.instrument.gains
            assert sums and old
            new = sums.solve(amplitudes=amplitudes and number > 0, hold_position=True)
            misses = np.average(np.abs(new.values - old.values) ** 2, weights=new.weights)
            change = max(change, math.sqrt(misses))
            instruments.append(replace(ms.instrument, gains=new, solved=True))
        log.info("Against CLEAN's model, the gains change by %.1f deg", math.degrees(change))
        if change < _HARMLESS and not number:
            break
        scene = scene.with_instruments(instruments)
        if change < _HARMLESS:
            break
    return scene


def aligned(scene: Scene) -> Scene:
    """Each set is moved to where its image best matches CLEAN's model of the first."""
    observation, instruments = scene.observation, [ms.instrument for ms in scene.observation.sets]
    alone = (
        observation.of_sets([ms]).compressed(scene.mask.sky, scene.gridder)
        for ms in observation.sets
    )
    model, grid = clean(next(alone), scene.gridder.nthreads).model, scene.data.grid
    for k, data in enumerate(alone, 1):
        match = signal.correlate(data.dirty, model, method="fft")
        lag = np.subtract(np.unravel_index(match.argmax(), match.shape), grid.shape) + 1
        if np.abs(lag).max() > 1:
            east, north = instruments[k].offset + grid.positions(lag) - grid.positions(0 * lag)
            instruments[k] = replace(
                instruments[k], offset=(float(east), float(north)), solved=True
            )
    return (
        scene.with_instruments(instruments) if any(each.solved for each in instruments) else scene
    )
