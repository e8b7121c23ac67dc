"""What is reported of a cube: sums over its planes, the spectrum and the polarisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.likelihood.line.spectrum import Line, Spectrum
from casa_lensmodel.likelihood.line.window import find_window
from casa_lensmodel.likelihood.measured_source import FittedPlane
from casa_lensmodel.likelihood.spectra import polarisation
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.cube_source import CubeFindings
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE

# The Stokes parameter that the parallel hands measure besides I, by casacore's code for the first
# hand: V (3) for RR, and Q (1) for XX.
_SECOND_PARALLEL_STOKES = {5: 3, 9: 1}


@dataclass(frozen=True)
class PlaneResult:
    """The numbers of one plane."""

    fluxes: np.ndarray  # these two are as in `PlaneSource`
    covariance: np.ndarray
    logevidence: float
    logevidence_error: float
    chi2: float
    likelihood_chi2: float  # with the weights that the likelihood has
    nvis: int
    weight: float
    noise_inflation: float
    residual_peak: float  # in sigma


@dataclass(frozen=True)
class Cube:
    """The inverted planes. Their images, and each one's model of the sky, are in `folder`."""

    dataset: Dataset
    folder: Path
    findings: CubeFindings
    planes: dict[CubePlane, PlaneResult]  # those that have data
    moment_maps: dict[str, Picture]  # by the names of the products
    brightness: np.ndarray | None  # [vertex, channel, Stokes parameter], unless that is too large
    worst: FittedPlane  # the plane with the largest residual
    mean_residual: np.ndarray  # Jy/beam; the weighted mean over the planes of Stokes I
    plane_notices: list[Notice]

    @property
    def axes(self) -> CubeAxes:
        return self.dataset.planes.axes

    def _table(self, value: Callable[[PlaneResult], float]) -> np.ndarray:
        """Return a value by [channel, Stokes parameter], with NaN where there are no data."""
        values = [
            value(self.planes[plane]) if plane in self.planes else np.nan
            for plane in self.axes.planes
        ]
        return np.reshape(values, (-1, len(self.axes.stokes)))

    def _spectrum(self, stokes: int) -> Spectrum:
        """Return the fluxes of one Stokes parameter."""
        nchannels = len(self.axes.planes) // len(self.axes.stokes)
        fluxes = np.full((nchannels, 2), np.nan)
        covariances = np.full((nchannels, 2, 2), np.nan)
        for plane, result in self.planes.items():
            if plane.stokes == stokes:
                fluxes[plane.channel] = result.fluxes
                covariances[plane.channel] = result.covariance
        common_errors = self.findings.common_errors
        if common_errors is None:
            common_errors = np.zeros((0, nchannels, 2))
        return Spectrum(fluxes, covariances, common_errors)

    @lazy
    def line(self) -> Line:
        """The line in the fluxes of the channels."""
        planes, spectrum = self.dataset.planes, self._spectrum(0)
        window = self.findings.window
        if window is None:
            sigmas = np.sqrt(self.sum_inflation * spectrum.covariances[:, 0, 0])
            request = self.dataset.source.line
            window = find_window(planes.velocities, spectrum.fluxes[:, 0], sigmas, request)
        if error := self.findings.magnification_error:
            spectrum = replace(spectrum, common_errors=(spectrum.fluxes * [0.0, error])[None])
        return Line(spectrum, planes.velocities, planes.channel_width, window, self.sum_inflation)

    @property
    def notices(self) -> list[Notice]:
        notices = [*self.findings.notices, *self.plane_notices]
        if not (self.axes.channels and self.line.window.has_line):
            return notices
        velocity = self.line.velocities[self.line.window.in_line].mean()
        if abs(velocity) > CUBE.farthest_line:
            hertz = self.axes.channels.frequencies[self.line.window.in_line].mean()
            message = (
                f"The line lies {velocity:.0f} km/s from restfreq, so its widths and speeds are "
                f"not those in the source's own frame. Give its observed frequency as restfreq, "
                f"which is about '{hertz / 1e9:.6g}GHz'."
            )
            notices.append(Notice("line_far_from_restfreq", message))
        return [*notices, *self.line.window.notices]

    @property
    def likelihood_chi2(self) -> float:
        """The misfit of the planes of Stokes I, with the weights that their likelihoods have."""
        return float(np.nansum(self._table(lambda plane: plane.likelihood_chi2)[:, 0]))

    @property
    def noise_inflation(self) -> float:
        """The noise inflation of one plane, as a weighted mean over the planes of Stokes I."""
        weights = self._table(lambda plane: plane.weight)[:, 0]
        inflations = self._table(lambda plane: plane.noise_inflation)[:, 0]
        return float(np.nansum(weights * inflations) / np.nansum(weights))

    @property
    def sum_inflation(self) -> float:
        """The factor by which the noise that planes share raises the variance of their sum."""
        return self.dataset.data.noise_inflation / self.noise_inflation

    def totals(self) -> dict[str, Any]:
        """Return the fields of the mean's `SourceResult` that the planes replace."""
        parallel = [0]
        first_hand = self.dataset.observation.sets[0].used_windows[0].correlations.min()
        if len(self.axes.stokes) > 1 and first_hand in _SECOND_PARALLEL_STOKES:
            parallel.append(_SECOND_PARALLEL_STOKES[first_hand])
        nvis = int(np.nansum(self._table(lambda plane: plane.nvis)[:, parallel]))
        logevidence = np.nansum(self._table(lambda plane: plane.logevidence))
        return {
            "strength": self.findings.strength,
            "logevidence": logevidence + self.findings.further_logevidence,
            "logevidence_error": np.nansum(self._table(lambda plane: plane.logevidence_error)),
            "chi2": np.nansum(self._table(lambda plane: plane.chi2)[:, parallel]),
            "nvis": nvis,
            "ndata": 2 * nvis,
            "noise_inflation": self.noise_inflation,
            "residual_peak": np.nanmax(self._table(lambda plane: plane.residual_peak)),
        }

    def to_dict(self, scales: Scales | None) -> dict[str, Any]:
        """Return the keys that a cube adds to a task's result."""
        keys = dict(self.findings.keys)
        if channels := self.axes.channels:
            keys["spectrum"] = {
                "frequency": channels.frequencies,
                "velocity": channels.velocities,
                "restfreq": channels.rest_hz,
                "frame": channels.frame,
                "sum_inflation": self.sum_inflation,
                **self._spectrum(0).columns(),
            }
            if self.line.window.has_line:
                keys["line"] = (self.findings.line or self.line).keys(channels.rest_hz, scales)
            if self.line.window.has_continuum:
                keys["continuum"] = self.line.continuum_keys()
        if len(self.axes.stokes) > 1:
            keys["polarisation"] = {name: self._polarisation(name) for name in ("lensed", "source")}
        return keys

    def drawing(self) -> dict[str, Any]:
        """Return what only the figures of a line need."""
        if not self.axes.channels:
            return {}
        window = self.line.window
        return {
            **self.findings.drawing,
            "line_channels": np.flatnonzero(window.in_line),
            "continuum_channels": np.flatnonzero(window.in_continuum),
            "channel_noise": self._table(lambda plane: plane.weight)[:, 0] ** -0.5,
            "channel_width": self.line.channel_width,
        }

    def _polarisation(self, name: str) -> dict[str, Any]:
        """Return the polarisation of the "lensed" or "source" flux, averaged over channels."""
        columns = [self._spectrum(stokes).columns() for stokes in range(len(self.axes.stokes))]
        fluxes = np.column_stack([column[f"{name}_flux"] for column in columns])
        variances = np.column_stack([column[f"{name}_flux_error"] for column in columns]) ** 2
        nchannels = np.isfinite(fluxes).sum(axis=0)
        mean = np.nansum(fluxes, 0) / nchannels
        error = np.sqrt(self.sum_inflation * np.nansum(variances, 0)) / nchannels
        return {"flux": mean, "flux_error": error} | polarisation(mean, error)
