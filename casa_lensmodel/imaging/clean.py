"""A deep CLEAN of compressed data.

The sidelobes of a bright arc look like noise, so a plain threshold stops far too early. Instead
each cycle cleans deeply, but only where emission is already detected, and the cycles go on for as
long as the noise falls. They are exact, as the beam is twice as wide as the image.

A whole ring can leave nothing above its own sidelobes. If the cycles stall far above the thermal
noise, they go on at the highest residuals, and that is kept if it halves the noise.
"""

from __future__ import annotations

import logging
import weakref
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution
from casa_lensmodel.imaging.mask import faint_emission, padded, robust_rms
from casa_lensmodel.imaging.settings import CLEAN
from casa_lensmodel.numerics.compiling import compiled

log = logging.getLogger(__name__)

# The loop gain was chosen by judgement. It is not a setting, because compiled code reads it.
_LOOP_GAIN = 0.4


@dataclass(frozen=True)
class Cleaned:
    """The result of CLEAN. The images are [nx, ny]."""

    model: np.ndarray  # Jy/pixel
    residual: np.ndarray  # Jy/beam
    restored: np.ndarray  # Jy/beam
    beam: Beam

    @property
    def rms(self) -> float:
        """The noise of the residual image, in Jy/beam."""
        return robust_rms(self.residual)


# The same data are CLEANed for their mask, and for the fit within each mask.
_already_cleaned: weakref.WeakKeyDictionary[Compressed, Cleaned] = weakref.WeakKeyDictionary()


def clean(data: Compressed, nthreads: int = 1) -> Cleaned:
    """Return the naturally weighted CLEAN image, with a model that is nowhere negative.

    Its arrays are shared with other callers: do not change them.
    """
    if data not in _already_cleaned:
        _already_cleaned[data] = _clean_in_cycles(data, nthreads)
    return _already_cleaned[data]


def _clean_in_cycles(data: Compressed, nthreads: int) -> Cleaned:
    beam = fit_beam(data)
    cell = data.grid.cell_arcsec
    shape = data.grid.shape
    beam_pixels = beam.width / cell
    convolve = cpu_convolution(data, np.ones(shape, bool), nthreads)
    flat_beam = (data.beam / data.total_weight).astype(np.float32).ravel()
    beam_strides = np.array([data.beam.shape[1], 1])
    zero_lag = int(beam_strides @ shape)

    dirty = data.dirty / data.total_weight
    model = np.zeros(shape)
    residual = dirty
    restored = dirty
    rms = robust_rms(dirty)
    at_stall: Cleaned | None = None  # the result when the cycles first stalled
    sidelobe_limited = False
    for cycle in range(CLEAN.max_cycles):
        peak = residual.max()
        if cycle == 0:
            level = CLEAN.brightest_fraction * peak
        else:
            level = max(CLEAN.detection_sigma * rms, CLEAN.detection_fraction * peak)
        if at_stall is not None and sidelobe_limited:
            level = min(level, CLEAN.brightest_fraction * peak)
        detected = restored > level
        if peak < CLEAN.faint_search_sigma * rms:
            detected |= faint_emission(restored, residual, beam_pixels, CLEAN.faint_detection_sigma)
        support = padded(detected, beam_pixels / 2) | (model > 0)
        if not peak > 0 or not support.any():
            break

        offsets = np.argwhere(support) @ beam_strides
        threshold = max(CLEAN.depth_sigma * rms, CLEAN.depth_fraction * peak)
        iterations = CLEAN.work_per_cycle // len(offsets)
        model[support] = _hogbom(
            residual[support], model[support], offsets, flat_beam, zero_lag, threshold, iterations
        )
        residual = dirty - convolve(model.ravel()).reshape(shape) / data.total_weight
        restored = beam.restore(model, cell) + residual
        previous_rms = rms
        rms = robust_rms(residual)
        log.debug("CLEAN: %d pixels, peak %.3g, noise %.3g", len(offsets), residual.max(), rms)

        # chi2 per datum gives the thermal noise, even if the weights have the wrong scale.
        chi2 = data.sums.power - data.total_weight * float(np.vdot(model, dirty + residual))
        thermal_limit = CLEAN.thermal_ratio**2 * chi2 / data.sums.independent_data
        sidelobe_limited = rms**2 * data.total_weight > thermal_limit
        noise_stalled = rms > CLEAN.stall_noise_fraction * previous_rms
        peak_is_faint = peak < CLEAN.stall_peak_sigma * rms
        peak_stalled = residual.max() > CLEAN.stall_peak_fraction * peak
        if cycle > 0 and noise_stalled and (peak_is_faint or peak_stalled):
            if at_stall is not None or not sidelobe_limited:
                break
            at_stall = Cleaned(model.copy(), residual, restored, beam)

    if at_stall is not None and rms > at_stall.rms / CLEAN.recovery_factor:
        return at_stall
    return Cleaned(model, residual, restored, beam)


@compiled
def _hogbom(
    residual: np.ndarray,
    model: np.ndarray,
    offsets: np.ndarray,
    flat_beam: np.ndarray,
    zero_lag: int,
    threshold: float,
    iterations: int,
) -> np.ndarray:
    """Run Hogbom's loop down to `threshold` on a list of pixels, in place, and return `model`.

    The dirty beam between the pixels j and k is `flat_beam[zero_lag + offsets[k] - offsets[j]]`. A
    negative component only takes back flux that is in the model.
    """
    peak_pixel = 0
    flux = 0.0  # The first iteration only finds the peak.
    for _ in range(iterations):
        beam_start = zero_lag - offsets[peak_pixel]
        peak = 0.0
        model[peak_pixel] += flux
        for k in range(len(residual)):
            residual[k] -= flux * flat_beam[beam_start + offsets[k]]
            if abs(residual[k]) > peak and (residual[k] > 0 or model[k] > 0):
                peak_pixel = k
                peak = abs(residual[k])
        if peak <= threshold:
            break
        flux = max(_LOOP_GAIN * residual[peak_pixel], -model[peak_pixel])
    return model
