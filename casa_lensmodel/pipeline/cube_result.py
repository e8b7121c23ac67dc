"""What is reported of a cube: sums over its planes, the spectrum and the polarisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.likelihood.spectra import polarisation
from casa_lensmodel.pipeline.dataset import Dataset

# The Stokes parameter that the parallel hands measure besides I, by casacore's code for the first
# hand: V (3) for RR, and Q (1) for XX.
_SECOND_PARALLEL_STOKES = {5: 3, 9: 1}


@dataclass(frozen=True)
class PlaneResult:
    """The numbers of one plane."""

    fluxes: dict[str, float]  # as from `Fluxes.of`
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
    strength: float
    planes: dict[CubePlane, PlaneResult]  # those that have data
    moment_maps: dict[str, Picture]  # by the names of the products
    brightness: np.ndarray | None  # [vertex, channel, Stokes parameter], unless that is too large
    worst: SolutionImages  # the plane with the largest residual
    mean_residual: np.ndarray  # Jy/beam; the weighted mean over the planes of Stokes I
    notices: list[Notice]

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

    def _flux_table(self, key: str) -> np.ndarray:
        return self._table(lambda plane: plane.fluxes[key])

    @property
    def likelihood_chi2(self) -> float:
        """The misfit of the planes of Stokes I, with the weights that their likelihoods have."""
        return float(np.nansum(self._table(lambda plane: plane.likelihood_chi2)[:, 0]))

    @property
    def noise_inflation(self) -> float:
        """That of one plane, as a weighted mean over the planes of Stokes I."""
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
        return {
            "strength": self.strength,
            "logevidence": np.nansum(self._table(lambda plane: plane.logevidence)),
            "logevidence_error": np.nansum(self._table(lambda plane: plane.logevidence_error)),
            "chi2": np.nansum(self._table(lambda plane: plane.chi2)[:, parallel]),
            "nvis": nvis,
            "ndata": 2 * nvis,
            "noise_inflation": self.noise_inflation,
            "residual_peak": np.nanmax(self._table(lambda plane: plane.residual_peak)),
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that a cube adds to a task's result."""
        keys: dict[str, Any] = {}
        if channels := self.axes.channels:
            keys["spectrum"] = {
                "frequency": channels.frequencies,
                "velocity": channels.velocities,
                "restfreq": channels.rest_hz,
                "frame": channels.frame,
                "sum_inflation": self.sum_inflation,
            }
            for key in next(iter(self.planes.values())).fluxes:
                keys["spectrum"][key] = self._flux_table(key)[:, 0]
        if len(self.axes.stokes) > 1:
            keys["polarisation"] = {name: self._polarisation(name) for name in ("lensed", "source")}
        return keys

    def _polarisation(self, name: str) -> dict[str, Any]:
        """Return that of the "lensed" or the "source" flux, averaged over the channels."""
        fluxes = self._flux_table(f"{name}_flux")
        variances = self._flux_table(f"{name}_flux_error") ** 2
        nchannels = np.isfinite(fluxes).sum(axis=0)
        mean = np.nansum(fluxes, 0) / nchannels
        error = np.sqrt(self.sum_inflation * np.nansum(variances, 0)) / nchannels
        return {"flux": mean, "flux_error": error} | polarisation(mean, error)
