"""Calibrate with no lens, against CLEAN's models: enough to make a mask and to find the lens."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from ..calibration.gains import Gains
from ..prepare.clean import clean
from .model_sums import model_sums
from .prediction import Predictor
from .scene import Scene

log = logging.getLogger(__name__)

_MOST_CLEANS = 2
_HARMLESS = math.radians(2)  # gains that change less than this do not upset a mask or a search


def with_gains(scene: Scene, ones: Sequence[Gains], *, amplitudes: bool) -> Scene:
    """The data stay as they are if they need next to none; `ones` are each set's gains of 1."""
    pairs = zip(scene.observation.sets, ones, strict=True)
    unit = [replace(ms.treatment, gains=gains, solved=True) for ms, gains in pairs]
    scene = replace(scene, observation=scene.observation.treated(unit))
    for number in range(_MOST_CLEANS):
        sets, sky = scene.observation.sets, scene.cleaned.model / scene.data.response
        model, change, treatments = Predictor(scene.mask.sky, sky, scene.gridder), 0.0, []
        for ms in sets:
            sums, old = model_sums(ms, model, None).baselines, ms.treatment.gains
            assert sums and old
            new = sums.solve(amplitudes=amplitudes and number > 0, hold_position=True)
            misses = np.average(np.abs(new.values - old.values) ** 2, weights=new.weights)
            change = max(change, math.sqrt(misses))
            treatments.append(replace(ms.treatment, gains=new, solved=True))
        log.info("Against CLEAN's model, the gains change by %.1f deg", math.degrees(change))
        if change < _HARMLESS and not number:
            break
        scene = scene.treated(treatments)
        if change < _HARMLESS:
            break
    return scene


def aligned(scene: Scene) -> Scene:
    """Each set is moved to where its image best matches CLEAN's model of the first."""
    observation, treatments = scene.observation, [ms.treatment for ms in scene.observation.sets]
    alone = (
        observation.of_sets([ms]).compressed(scene.mask.sky, scene.gridder)
        for ms in observation.sets
    )
    model, grid = clean(next(alone), scene.gridder.nthreads).model, scene.data.grid
    for k, data in enumerate(alone, 1):
        match = signal.correlate(data.dirty, model, method="fft")
        lag = np.subtract(np.unravel_index(match.argmax(), match.shape), grid.shape) + 1
        if np.abs(lag).max() > 1:
            east, north = treatments[k].offset + grid.positions(lag) - grid.positions(0 * lag)
            treatments[k] = replace(treatments[k], offset=(float(east), float(north)), solved=True)
    return scene.treated(treatments) if any(each.solved for each in treatments) else scene
