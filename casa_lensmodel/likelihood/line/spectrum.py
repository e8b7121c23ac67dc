"""The fluxes of a cube's channels with their errors, and the numbers of its line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.likelihood.line.settings import SPECTRUM
from casa_lensmodel.likelihood.line.window import LineWindow, baseline_weights
from casa_lensmodel.models.mass.physical import Scales

_LUMINOSITY = 3.25e7  # K km/s pc^2, for 1 Jy km/s, 1 GHz and 1 Mpc (Solomon et al. 1992)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Pairs of a lensed and an unlensed flux, in Jy. A channel with no data has NaN."""

    fluxes: np.ndarray  # [channel, 2]
    covariances: np.ndarray  # of each channel's own errors: [channel, 2, 2]
    # Independent errors that move all the channels at once, as the lens's do: [error, channel, 2].
    common_errors: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """Return the fluxes and the magnification of each channel, with their errors."""
        common = self.common_errors
        covariances = self.covariances + np.einsum("eki,ekj->kij", common, common)
        lensed, unlensed = self.fluxes.T
        lensed_error, unlensed_error = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).T
        is_significant = np.abs(unlensed) > SPECTRUM.magnification_sigma * unlensed_error
        unlensed_if_significant = np.where(is_significant, unlensed, np.nan)
        magnification = lensed / unlensed_if_significant
        gradient = np.column_stack([np.ones(len(lensed)), -magnification])
        variance = np.einsum("ki,kij,kj->k", gradient, covariances, gradient)
        return {
            "lensed_flux": lensed,
            "lensed_flux_error": lensed_error,
            "source_flux": unlensed,
            "source_flux_error": unlensed_error,
            "magnification": magnification,
            "magnification_error": np.sqrt(variance.clip(0)) / np.abs(unlensed_if_significant),
        }

    def draws(self, sum_inflation: float) -> np.ndarray:
        """Return spectra [draw, channel, 2] whose sums scatter as they should.

        `sum_inflation` allows for the noise that neighbouring channels share.
        """
        random = np.random.default_rng(0)
        variances, axes = np.linalg.eigh(sum_inflation * np.nan_to_num(self.covariances))
        noise = random.standard_normal((SPECTRUM.ndraws, *self.fluxes.shape))
        own = np.einsum("kij,dkj->dki", axes, noise * np.sqrt(variances.clip(0)))
        amounts = random.standard_normal((SPECTRUM.ndraws, len(self.common_errors)))
        return self.fluxes + own + np.tensordot(amounts, self.common_errors, 1)


@dataclass(frozen=True, eq=False)
class Line:
    """The line in a spectrum whose channels are at evenly spaced `velocities`, in km/s."""

    spectrum: Spectrum
    velocities: np.ndarray
    channel_width: float  # in km/s
    window: LineWindow
    sum_inflation: float = 1.0

    def keys(self, rest_hz: float, scales: Scales | None) -> dict[str, Any]:
        """Return a result's `line`."""
        lines = self._without_continuum(self._best_and_draws())
        smoothing = self._smoothing(lines[:, :, 1])
        rows = [self._numbers(line, smoothing) for line in lines]
        if scales and scales.source_parsecs:
            for row in rows:
                row["luminosity"] = _luminosity(row, rest_hz, scales)
        inside = self.velocities[self.window.in_line]
        ends = [inside.min() - self.channel_width / 2, inside.max() + self.channel_width / 2]
        return _with_errors(rows) | {"range": ends}

    def continuum_keys(self) -> dict[str, Any]:
        """Return a result's `continuum`, in Jy at the middle of the line's range."""
        levels = self._continuum(self._best_and_draws())[:, self.window.in_line].mean(axis=1)
        rows = [
            {"lensed_flux": lensed, "source_flux": unlensed, "magnification": lensed / unlensed}
            for lensed, unlensed in levels
        ]
        return _with_errors(rows)

    def _best_and_draws(self) -> np.ndarray:
        return np.concatenate([self.spectrum.fluxes[None], self.spectrum.draws(self.sum_inflation)])

    def _continuum(self, spectra: np.ndarray) -> np.ndarray:
        """Return the continuum in each channel of some spectra [spectrum, channel, 2]."""
        if not self.window.has_continuum:
            return np.zeros_like(spectra)
        offsets = self.velocities - self.velocities.mean()
        sigmas = np.sqrt(self.sum_inflation) * self.spectrum.columns()["lensed_flux_error"]
        weights = baseline_weights(
            offsets, self.spectrum.fluxes[:, 0], sigmas, self.window.in_continuum
        )
        level, slope = np.einsum("tk,ski->tsi", weights, np.nan_to_num(spectra))
        return level[:, None] + slope[:, None] * offsets[:, None]

    def _without_continuum(self, spectra: np.ndarray) -> np.ndarray:
        """Return the line alone, with zero beyond its window and with any gaps interpolated."""
        lines = spectra - self._continuum(spectra)
        has_data = np.isfinite(self.spectrum.fluxes[:, 0])
        channels = np.arange(len(has_data))
        if not has_data.all():
            lines = np.apply_along_axis(
                lambda line: np.interp(channels, channels[has_data], line[has_data], 0, 0), 1, lines
            )
        return lines * self.window.in_line[:, None]

    def _smoothing(self, profiles: np.ndarray) -> float:
        """Return the sigma, in channels, that keeps noise from spoiling the width of the line."""
        best = np.abs(profiles[0])
        peak_snr = best.max() / np.std(profiles[1:, best.argmax()])
        equivalent_sigma = abs(profiles[0].sum()) / best.max() / math.sqrt(2 * math.pi)
        wanted = (SPECTRUM.peak_snr / peak_snr) ** 2 / (2 * math.sqrt(math.pi))
        return min(wanted, SPECTRUM.most_smoothing * equivalent_sigma)

    def _numbers(self, line: np.ndarray, smoothing: float) -> dict[str, float]:
        lensed_flux, flux = line.sum(axis=0) * self.channel_width
        profile = np.pad(line[:, 1] * np.sign(flux), 1)
        return {
            "flux": flux,
            "lensed_flux": lensed_flux,
            "magnification": lensed_flux / flux,
            "centre": line[:, 1] @ self.velocities / line[:, 1].sum(),
            "fwhm": _full_width(ndimage.gaussian_filter(profile, smoothing)) * self.channel_width,
        }


def _full_width(profile: np.ndarray) -> float:
    """Return the channels between the outermost places where a profile is at half of its peak."""
    excess = np.pad(profile, 1) - profile.max() / 2
    first, last = np.flatnonzero(excess > 0)[[0, -1]]
    before = excess[first] / (excess[first] - excess[first - 1])
    after = excess[last] / (excess[last] - excess[last + 1])
    return float(last - first + before + after)


def _luminosity(line: Mapping[str, float], rest_hz: float, scales: Scales) -> float:
    """Return L' in K km/s pc^2, for a line's `flux` and `centre`."""
    stretch = 1 + (scales.redshifts[-1] or 0.0)
    megaparsecs = scales.source_parsecs / ARCSEC / 1e6 * stretch**2
    observed_ghz = rest_hz / 1e9 * (1 - 1e3 * line["centre"] / LIGHT_SPEED)
    return _LUMINOSITY * line["flux"] * (megaparsecs / observed_ghz) ** 2 / stretch**3


def _with_errors(rows: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """Return the first row, with the rms of the others about it as its "errors"."""
    best, *draws = rows
    errors = {
        key: math.sqrt(np.mean([(draw[key] - value) ** 2 for draw in draws]))
        for key, value in best.items()
    }
    return {**best, "errors": errors}
