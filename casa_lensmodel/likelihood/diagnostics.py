"""Reasons not to trust an inversion."""

from __future__ import annotations

import math

import numpy as np
from scipy import signal, special

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.smearing import smearing_loss
from casa_lensmodel.likelihood.counterimages import images_outside
from casa_lensmodel.likelihood.measurements import Fitted, Measurements
from casa_lensmodel.likelihood.reliability import reliability_notices

_CHI2_TOLERANCE = 0.1
_ALIASED_SHARE = 0.01
_SMEARING_LOSS = 0.01
_FALSE_ALARMS = 0.01  # the chance that pure noise sets off the warning on residuals
_NOISE_TOLERANCE = 0.1  # of the residual's rms
_NOISE_FALSE_ALARMS = 0.003  # the same chance, for the warning on that rms
_BRIGHT_IMAGE = 5.0  # in sigma
_LEAST_MULTIPLE = 0.01  # of the lensed flux


def data_notices(data: Compressed, mask: np.ndarray) -> list[Notice]:
    """What the grid cannot represent of the data."""
    notices, grid = [], data.grid
    if (share := data.aliased_weight / data.total_weight) > _ALIASED_SHARE:
        message = (
            f"{share:.0%} of the weight is on baselines too long for a cell of "
            f"{grid.cell_arcsec:.3g} arcsec, so the model cannot fit them. Use a smaller cell, "
            "or leave them out with uvrange."
        )
        notices.append(Notice("cell_too_large", message))
    # The neglected phase is pi w r^2; it matters if it moves the brightest pixel by its noise.
    radii2 = (((np.argwhere(mask) - grid.reference) * grid.cell_arcsec * ARCSEC) ** 2).sum(axis=1)
    phases = math.pi * radii2 * math.sqrt(data.sums.depth / data.total_weight)
    error = float((np.abs(data.dirty[mask]) * phases).max()) / math.sqrt(data.total_weight)
    if error > 1:
        message = (
            f"The w-term, which is neglected about the centre of the grid, reaches "
            f"{phases.max():.2g} rad in the mask, or {error:.1f} times the noise. Centre the grid "
            "on the lens with phasecenter."
        )
        notices.append(Notice("w_term", message))
    bright = mask & (data.dirty >= 0.5 * data.dirty[mask].max())
    offsets = (np.argwhere(bright) - grid.reference) * grid.cell_arcsec * ARCSEC
    loss = smearing_loss(data.sums.smearing / data.total_weight, offsets)
    if loss > max(_SMEARING_LOSS, math.sqrt(data.total_weight) / np.abs(data.dirty[mask]).max()):
        message = (
            f"Averaging in time and frequency lowers the lensed images by up to {loss:.0%}, which "
            "is not modelled. Go back to less averaged data, and move their phase centre to the "
            "lens with phaseshift before you average them."
        )
        notices.append(Notice("smearing", message))
    return notices


def fit_notices(
    measured: Fitted, beam: Beam, scatter: float = 0.0, nplanes: int = 1
) -> list[Notice]:
    """What the model leaves unexplained. The residuals are judged by the noise that they show.

    For the worst of several planes, `scatter` is chi2 for each datum of them all.
    """
    notices, data, solution = [], measured.inverter.data, measured.solution
    ndata = data.sums.independent_data
    # Each of the source's degrees of freedom takes 1 from chi2. At the best strength, the prior's
    # penalty is their number.
    absorbed = min(solution.system.penalty(solution.brightness), solution.nsource, ndata / 2)
    reduced = scatter or solution.chi2 / (2 * data.sums.nvis)
    reduced = max(reduced, min(reduced * ndata / (ndata - absorbed), 1.0))
    if abs(reduced - 1) > max(_CHI2_TOLERANCE, 5 * math.sqrt(2 / ndata)):
        message = (
            f"chi2 is {reduced:.3g} for each datum, not 1: the weights are not 1/sigma^2, or the "
            "model is poor. The strength, the evidence and all errors rest on the weights; "
            "measure them with lensnoise."
        )
        notices.append(Notice("chi2_off", message))
    significance = np.abs(measured.significance) / math.sqrt(max(reduced, 1e-30))
    nbeams = nplanes * max(significance.size * (data.grid.cell_arcsec / beam.width) ** 2, 1.0)
    if significance.max() > max(5.0, math.sqrt(2 * math.log(nbeams / _FALSE_ALARMS))):
        pixel = np.unravel_index(significance.argmax(), significance.shape)
        dra, ddec = data.grid.positions(np.array(pixel))
        inside = measured.inverter.mask[pixel]
        message = (
            f"A residual of {significance.max():.1f} sigma remains at dra={dra:.4g}, "
            f"ddec={ddec:.4g} arcsec, {'inside' if inside else 'outside'} the mask. Look at the "
            f".residual image, and check {'the lens and the cell' if inside else 'the mask'}. "
            "If that light is not lensed, give its place in unlensed."
        )
        notices.append(Notice("residual_peak", message))
    return notices


def noise_notices(fitted: Fitted, nplanes: int = 1) -> list[Notice]:
    """Warn if the residual outside the mask is noisier than the likelihood implies.

    That catches any noise which adds up in an image more than the weights say, even where chi2 is
    right. `fitted` may be the worst of `nplanes` planes.
    """
    data, outside = fitted.inverter.data, ~fitted.inverter.mask
    if not outside.any():
        return []
    variance = float(np.mean(fitted.significance[outside] ** 2))
    if variance < (1 + _NOISE_TOLERANCE) ** 2:
        return []
    # The dirty beam is the correlation of the pixels' noise, so it gives the scatter of `variance`.
    pairs = signal.correlate(outside.astype(float), outside.astype(float), method="fft")
    freedom = outside.sum() ** 2 / np.sum(pairs * (data.beam[1:, 1:] / data.total_weight) ** 2)
    if special.chdtrc(freedom, freedom * variance) > _NOISE_FALSE_ALARMS / nplanes:
        return []
    message = (
        f"Outside the mask, the residual is {math.sqrt(variance):.2f} times as noisy as the "
        "likelihood assumes, so the errors may be too small by that factor, and differences of "
        "evidence too large by its square. Run lensnoise, if you have not. Other causes are the "
        "sidelobes of light that the model misses, calibration errors (try selfcal), and noise "
        "that integrations or hands share (average those first)."
    )
    return [Notice("excess_noise", message)]


def source_notices(measured: Measurements, beam: Beam) -> list[Notice]:
    """What makes the source, or its magnification, meaningless."""
    notices = []
    if not measured.magnification > 0:
        message = (
            "No part of the source is both detected and magnified, so magnification and "
            "source_flux mean nothing. Check the lens and the mask."
        )
        notices.append(Notice("no_magnification", message))
    # Rays fold over where there are several images, so some pixels have their parity reversed.
    inverter = measured.inverter
    rays = np.full((*inverter.mask.shape, 2), np.nan)
    rays[inverter.mask] = measured.plane.rays
    east, north = rays[1:, :-1] - rays[:-1, :-1], rays[:-1, 1:] - rays[:-1, :-1]
    flipped = east[..., 0] * north[..., 1] < east[..., 1] * north[..., 0]
    if measured.sky[:-1, :-1][flipped].sum() < _LEAST_MULTIPLE * measured.lensed_flux:
        message = (
            "With this lens the emission in the mask is imaged only once, so any lens would fit "
            "it as well. Check the lens's centre and thetaE, and that the mask holds every image."
        )
        notices.append(Notice("single_image", message))
    notices += inverter.light.notices(measured.sky[inverter.mask]) if inverter.light else []
    notices += reliability_notices(measured)
    outside = images_outside(inverter, measured.solution, beam)
    noise = math.sqrt(max(measured.solution.chi2 / (2 * inverter.data.sums.nvis), 1.0))
    if outside.significance > _BRIGHT_IMAGE * noise:
        message = (
            f"This lens predicts an image of {outside.significance / noise:.0f} sigma at "
            f"dra={outside.position[0]:.4g}, ddec={outside.position[1]:.4g} arcsec, outside the "
            "mask, where the fit does not test it. Add that place with lensmask's region; if the "
            "data show nothing there, the lens is wrong."
        )
        notices.append(Notice("image_outside_mask", message))
    return notices
