"""A deep CLEAN of compressed data.

The sidelobes of a bright arc look like noise, so a plain threshold stops far too early. Instead
each cycle cleans deeply, but only where emission is already detected, and the cycles go on for as
long as the noise falls. They are exact, as the beam is twice as wide as the image.

A whole ring can leave nothing above its own sidelobes. If the cycles stall far above the thermal
noise, they go on at the highest residuals, and that is kept if it halves the noise.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from ..compiling import compiled
from ..fourier.compress import Compressed
from ..fourier.convolution import BeamConvolution
from .beam import Beam, fit_beam
from .mask import faint_emission, padded, robust_rms

log = logging.getLogger(__name__)

_DETECTION = 4.5  # in sigma
_DEPTH = 1.5
_MOST_CYCLES = 40
_THERMAL = 2.0  # a noise below this many times that of the visibilities holds few sidelobes
_CYCLE_WORK = 300_000_000  # iterations times pixels


@dataclass(frozen=True)
class Cleaned:
    """The model is in Jy/pixel, and the rest in Jy/beam."""

    model: np.ndarray
    residual: np.ndarray
    restored: np.ndarray
    beam: Beam

    @property
    def rms(self) -> float:
        return robust_rms(self.residual)


def clean(data: Compressed, nthreads: int = 1) -> Cleaned:
    """The naturally weighted CLEAN image, with a model that is nowhere negative."""
    beam, cell, shape = fit_beam(data), data.grid.cell_arcsec, data.grid.shape
    convolve = BeamConvolution(data, np.ones(shape, bool), nthreads)
    lags = (data.beam / data.total_weight).astype(np.float32).ravel()
    strides, width = np.array([data.beam.shape[1], 1]), beam.width / cell
    residual = restored = dirty = data.dirty / data.total_weight
    model, rms = np.zeros(shape), robust_rms(dirty)
    stalled: Cleaned | None = None
    confused = False
    for cycle in range(_MOST_CYCLES):
        peak = residual.max()
        level = max(_DETECTION * rms, 0.4 * peak) if cycle else 0.7 * peak
        level = min(level, 0.7 * peak) if stalled and confused else level
        found = restored > level
        if peak < 15 * rms:
            found |= faint_emission(restored, residual, width, _DETECTION - 0.5)
        support = padded(found, width / 2) | (model > 0)
        if not peak > 0 or not support.any():
            break
        places = np.argwhere(support) @ strides
        model[support] = _hogbom(
            residual[support], model[support], places, lags, int(strides @ shape),
            max(_DEPTH * rms, 0.1 * peak), _CYCLE_WORK // len(places),
        )  # fmt: skip
        residual = dirty - convolve(model.ravel()).reshape(shape) / data.total_weight
        restored, last, rms = beam.restore(model, cell) + residual, rms, robust_rms(residual)
        log.debug("CLEAN: %d pixels, peak %.3g, noise %.3g", len(places), residual.max(), rms)
        chi2 = data.sums.power - data.total_weight * float(np.vdot(model, dirty + residual))
        confused = rms**2 * data.total_weight > _THERMAL**2 * chi2 / data.sums.independent_data
        if cycle and rms > 0.97 * last and (peak < 8 * rms or residual.max() > 0.8 * peak):
            if stalled or not confused:
                break
            stalled = Cleaned(model.copy(), residual, restored, beam)
    return (
        stalled if stalled and rms > stalled.rms / 2 else Cleaned(model, residual, restored, beam)
    )


@compiled
def _hogbom(
    residual: np.ndarray, model: np.ndarray, places: np.ndarray, lags: np.ndarray, zero: int,
    threshold: float, iterations: int,
) -> np.ndarray:  # fmt: skip
    """Hogbom's loop on the pixels at `places`. A negative component only takes flux back."""
    top, flux = 0, 0.0
    for _ in range(iterations):
        start, highest = zero - places[top], 0.0
        model[top] += flux
        for k in range(len(residual)):
            residual[k] -= flux * lags[start + places[k]]
            if abs(residual[k]) > highest and (residual[k] > 0 or model[k] > 0):
                top, highest = k, abs(residual[k])
        if highest <= threshold:
            break
        flux = max(0.4 * residual[top], -model[top])
    return model
