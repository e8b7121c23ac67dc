"""Reasons not to trust an inversion: warnings about the data, the fit, the noise and the source."""

from __future__ import annotations

import math

import numpy as np
import scipy
from scipy import special

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.smearing import smearing_loss
from casa_lensmodel.likelihood.measured_source import FittedPlane, MeasuredSource
from casa_lensmodel.likelihood.settings import WARNINGS
from casa_lensmodel.models.mass.rays import cast


def data_notices(data: Compressed, mask: np.ndarray) -> list[Notice]:
    """Return warnings about what the grid cannot represent of the data."""
    return [
        *_aliasing_notices(data),
        *_w_term_notices(data, mask),
        *_smearing_notices(data, mask),
    ]


def _offsets_rad(grid: Grid, selected: np.ndarray) -> np.ndarray:
    """Return the offsets of the `selected` pixels from the tangent point, in radians: [n, 2]."""
    return (np.argwhere(selected) - grid.reference) * grid.cell_arcsec * ARCSEC


def _aliasing_notices(data: Compressed) -> list[Notice]:
    fraction = data.aliased_weight / data.total_weight
    if fraction > WARNINGS.max_aliased_fraction:
        message = (
            f"{fraction:.0%} of the weight is on baselines too long for a cell of "
            f"{data.grid.cell_arcsec:.3g} arcsec, so the model cannot fit them. Use a smaller "
            "cell, or leave them out with uvrange."
        )
        return [Notice("cell_too_large", message)]
    return []


def _w_term_notices(data: Compressed, mask: np.ndarray) -> list[Notice]:
    """Warn if the neglected phase, pi w r^2, changes any masked pixel by more than its noise."""
    squared_radii = (_offsets_rad(data.grid, mask) ** 2).sum(axis=1)
    rms_w = math.sqrt(data.sums.depth / data.total_weight)
    phases = math.pi * squared_radii * rms_w
    error_sigma = float((np.abs(data.dirty[mask]) * phases).max()) / math.sqrt(data.total_weight)
    if error_sigma > 1:
        message = (
            f"The w-term, which is neglected about the centre of the grid, reaches "
            f"{phases.max():.2g} rad in the mask, or {error_sigma:.1f} times the noise. Centre the "
            "grid on the lens with phasecenter."
        )
        return [Notice("w_term", message)]
    return []


def _smearing_notices(data: Compressed, mask: np.ndarray) -> list[Notice]:
    """Warn if averaging has lowered the bright pixels notably, and by more than their noise."""
    bright = mask & (data.dirty >= WARNINGS.bright_fraction * data.dirty[mask].max())
    loss = smearing_loss(data.sums.smearing / data.total_weight, _offsets_rad(data.grid, bright))
    noise_over_peak = math.sqrt(data.total_weight) / np.abs(data.dirty[mask]).max()
    if loss > max(WARNINGS.max_smearing_loss, noise_over_peak):
        message = (
            f"Averaging in time and frequency lowers the lensed images by up to {loss:.0%}, which "
            "is not modelled. Go back to less averaged data, and move their phase centre to the "
            "lens with phaseshift before you average them."
        )
        return [Notice("smearing", message)]
    return []


def fit_notices(
    measured: FittedPlane, beam: Beam, scatter: float = 0.0, nplanes: int = 1
) -> list[Notice]:
    """Return warnings about what the model leaves unexplained.

    The residuals are judged by the noise that they show. `measured` may be the worst of `nplanes`
    planes; `scatter` is then chi2 for each datum of them all.
    """
    reduced_chi2 = _reduced_chi2(measured, scatter)
    ndata = measured.inverter.data.sums.independent_data
    tolerance = max(WARNINGS.chi2_tolerance, WARNINGS.chi2_sigma * math.sqrt(2 / ndata))
    notices = []
    if abs(reduced_chi2 - 1) > tolerance:
        message = (
            f"chi2 is {reduced_chi2:.3g} for each datum, not 1: the weights are not 1/sigma^2, or "
            "the model is poor. The strength, the evidence and all errors rest on the weights; "
            "measure them with lensnoise."
        )
        notices.append(Notice("chi2_off", message))
    return notices + _residual_peak_notices(measured, beam, reduced_chi2, nplanes)


def _reduced_chi2(fitted: FittedPlane, scatter: float) -> float:
    """Return chi2 for each datum, raised towards 1 for the noise that the source has absorbed."""
    sums = fitted.inverter.data.sums
    ndata = sums.independent_data
    absorbed = min(fitted.degrees_of_freedom, ndata / 2)
    reduced_chi2 = scatter or fitted.chi2 / (2 * sums.nvis)
    return max(reduced_chi2, min(reduced_chi2 * ndata / (ndata - absorbed), 1.0))


def _residual_peak_notices(
    fitted: FittedPlane, beam: Beam, reduced_chi2: float, nplanes: int
) -> list[Notice]:
    """Warn if the residual has a higher peak than noise would give in so many beams."""
    grid = fitted.inverter.data.grid
    significance = np.abs(fitted.significance) / math.sqrt(max(reduced_chi2, 1e-30))
    nbeams = nplanes * max(significance.size * (grid.cell_arcsec / beam.width) ** 2, 1.0)
    highest_of_noise = math.sqrt(2 * math.log(nbeams / WARNINGS.residual_false_alarm))
    if significance.max() > max(WARNINGS.min_residual_sigma, highest_of_noise):
        pixel = np.unravel_index(significance.argmax(), significance.shape)
        dra, ddec = grid.positions(np.array(pixel))
        inside = fitted.inverter.mask[pixel]
        message = (
            f"A residual of {significance.max():.1f} sigma remains at dra={dra:.4g}, "
            f"ddec={ddec:.4g} arcsec, {'inside' if inside else 'outside'} the mask. Look at the "
            f".residual image, and check {'the lens and the cell' if inside else 'the mask'}. "
            "If that light is not lensed, give its place in unlensed."
        )
        return [Notice("residual_peak", message)]
    return []


def noise_notices(
    fitted: FittedPlane, nplanes: int = 1, residual: np.ndarray | None = None
) -> list[Notice]:
    """Warn if the residual outside the mask is noisier than the likelihood implies.

    That catches any noise which adds up in an image more than the weights say, even where chi2 is
    right. `fitted` may be the worst of `nplanes` planes. A `residual` in Jy/beam, of the same data
    under a better model, is judged in place of that of `fitted`.
    """
    data = fitted.inverter.data
    outside = ~fitted.inverter.mask
    if not outside.any():
        return []
    if residual is None:
        residual = fitted.residual
    variance = float(np.mean(residual[outside] ** 2)) * data.total_weight
    if variance < (1 + WARNINGS.noise_tolerance) ** 2:
        return []
    # The dirty beam is the correlation of the pixels' noise, so it gives the scatter of `variance`.
    pairs_by_lag = scipy.signal.correlate(
        outside.astype(float), outside.astype(float), method="fft"
    )
    correlation = data.beam[1:, 1:] / data.total_weight
    degrees_of_freedom = outside.sum() ** 2 / np.sum(pairs_by_lag * correlation**2)
    chance = special.chdtrc(degrees_of_freedom, degrees_of_freedom * variance)
    if chance > WARNINGS.noise_false_alarm / nplanes:
        return []
    message = (
        f"Outside the mask, the residual is {math.sqrt(variance):.2f} times as noisy as the "
        "likelihood assumes, so the errors may be too small by that factor, and differences of "
        "evidence too large by its square. Run lensnoise, if you have not. Other causes are the "
        "sidelobes of light that the model misses, calibration errors (try selfcal), and noise "
        "that integrations or hands share (average those first)."
    )
    return [Notice("excess_noise", message)]


def source_notices(measured: MeasuredSource, beam: Beam) -> list[Notice]:
    """Return warnings about what makes the source, or its magnification, meaningless."""
    inverter = measured.inverter
    quantities = measured.quantities
    notices = []
    if not quantities.magnification > 0:
        message = (
            "No part of the source is both detected and magnified, so magnification and "
            "source_flux mean nothing. Check the lens and the mask."
        )
        notices.append(Notice("no_magnification", message))
    if _flux_of_reversed_parity(measured) < WARNINGS.min_reversed_fraction * quantities.lensed_flux:
        message = (
            "With this lens the emission in the mask is imaged only once, so any lens would fit "
            "it as well. Check the lens's centre and thetaE, and that the mask holds every image."
        )
        notices.append(Notice("single_image", message))
    if inverter.light:
        notices += inverter.light.notices(measured.sky[inverter.mask])
    return notices + measured.notices(beam)


def _flux_of_reversed_parity(fitted: FittedPlane) -> float:
    """Return the lensed flux, in Jy, in pixels whose parity is reversed.

    Rays fold over wherever there are several images, so with one image this is zero.
    """
    mask = fitted.inverter.mask
    rays = np.full((*mask.shape, 2), np.nan)
    rays[mask] = cast(fitted.lens, fitted.inverter.pixels, fitted.inverter.data.grid.cell_arcsec)
    east = rays[1:, :-1] - rays[:-1, :-1]
    north = rays[:-1, 1:] - rays[:-1, :-1]
    is_reversed = east[..., 0] * north[..., 1] < east[..., 1] * north[..., 0]
    return float(fitted.sky[:-1, :-1][is_reversed].sum())
