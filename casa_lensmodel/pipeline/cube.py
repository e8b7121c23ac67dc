"""Invert each plane of a cube on one mesh, and write it away before the next."""

from __future__ import annotations

import logging
import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.casa.images.cubes import CubeImage
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.casa.passes.plane_prediction import PlanePredictor, plane_file
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.joint import Joint
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.measurements import Fitted, Measurements
from casa_lensmodel.likelihood.spectra import Fluxes, Moments, polarisation
from casa_lensmodel.pipeline.cube_planes import CubePlanes
from casa_lensmodel.products.pictures import source_grid

log = logging.getLogger(__name__)

_DRAWS = 32
_ALIKE = 0.03  # of its peak; planes whose beams differ by less share their errors
_FOR_STRENGTH = 6  # planes
_MOST_KEPT = 2e7  # brightnesses, for the mesh file


class Cube:
    """`mean` is the inversion of all the data as one plane, and gives the mesh and its prior.

    One strength serves every plane, so that all have the same resolution at the same noise. The
    images are written in `folder`, under the names of the products.
    """

    def __init__(
        self, layers: CubePlanes, mean: Measurements, strength: float | None, folder: Path
    ) -> None:
        self._layers, self._mean, self.folder, axes = layers, mean, folder, layers.axes
        lead, scene = mean.inverter, layers.scene
        if not strength and axes.channels:
            parts = layers.brightest(lead, _FOR_STRENGTH)
            joint = Joint(parts, [1.0] * len(parts))
            strength = joint.tuned(mean.plane, 0.0, lead.layout.quick_logdet).strength
            del parts, joint
        self.strength = strength or mean.solution.strength
        self._behind = source_grid(mean, scene.observation.origin)
        self._raster = mean.plane.mesh.interpolation(self._behind.grid.all_positions(), mean.seen)
        self._raster *= self._behind.grid.cell_arcsec**2
        self._fluxes, self._errors = Fluxes(mean), list[tuple[Compressed, np.ndarray, np.ndarray]]()
        self._rows: dict[CubePlane, dict[str, float]] = {}
        self._moments = None
        if channels := axes.channels:
            width = abs(channels.step_hz) / channels.rest_hz * LIGHT_SPEED / 1e3
            self._moments = Moments(channels.velocities, width)
        shape = (mean.solution.nsource, len(axes.planes) // len(axes.stokes), len(axes.stokes))
        self.brightness = (
            np.full(shape, np.nan, np.float32) if math.prod(shape) < _MOST_KEPT else None
        )
        self.notices: list[Notice] = []
        self.worst: Fitted = mean
        self._invert_all()

    def _invert_all(self) -> None:
        layers, images = self._layers, dict[str, CubeImage]()
        with ExitStack() as stack:
            for plane, data in layers:
                for name, picture in self._invert(plane, data).items():
                    if name not in images:
                        image = CubeImage(
                            self.folder / name, picture, layers.scene.observation, layers.axes
                        )
                        images[name] = stack.enter_context(closing(image))
                    images[name].put(plane, picture)
                log.info("Plane %d of %d", len(self._rows), len(layers.axes.planes))
        if empty := len(layers.axes.planes) - len(self._rows):
            message = f"{empty} plane(s) of the cube have no usable data, and are masked."
            self.notices.append(Notice("empty_planes", message))

    def _invert(self, plane: CubePlane, data: Compressed) -> dict[str, Picture]:
        inverter = self._layers.inverter(self._mean.inverter, data)
        solution = inverter.solve(self._mean.plane, self.strength, inverter.layout.quick_logdet)
        fitted, (draws, sigma) = Fitted(inverter, solution), self._spread(data, solution.system)
        self.notices += solution.notices[: not self.notices]
        np.save(plane_file(self.folder, plane), fitted.model)
        peak = float(np.abs(fitted.significance).max())
        if peak > max((row["peak"] for row in self._rows.values()), default=0.0):
            self.worst = fitted
        self._rows[plane] = self._fluxes.of(solution.brightness, draws) | {
            "chi2": solution.chi2, "nvis": data.sums.nvis, "peak": peak,
            "logevidence": solution.logevidence, "logevidence_error": solution.logevidence_error,
            "likelihood_chi2": solution.chi2 / data.sums.redundancy,
            "weight": data.total_weight, "noise_inflation": data.noise_inflation,
        }  # fmt: skip
        source = (self._raster @ solution.brightness).reshape(sigma.shape)
        if self._moments and not plane.stokes:
            self._moments.add(plane.channel, source, sigma)
        if self.brightness is not None:
            self.brightness[:, plane.channel, plane.stokes] = solution.brightness
        sky, beam = self._layers.scene.mask.sky, fit_beam(data)
        return {
            "source": Picture(self._behind, source, "Jy/pixel"),
            "source.sigma": Picture(self._behind, sigma, "Jy/pixel"),
            "model": Picture(sky, fitted.model * data.response, "Jy/pixel"),
            "dirty": Picture(sky, data.dirty / data.total_weight, "Jy/beam", beam),
            "psf": Picture(sky, data.psf, "Jy/beam", beam),
            "residual": Picture(sky, fitted.residual, "Jy/beam", beam),
        }

    def _spread(self, data: Compressed, system: Any) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the source's error, and its sigma as an image."""
        for other, draws, sigma in self._errors:
            if np.abs(data.beam - other.beam).max() < _ALIKE * data.total_weight:
                return draws, sigma
        draws = posterior_draws(system, _DRAWS)
        sigma = np.sqrt(sum((self._raster @ draw) ** 2 for draw in draws) / _DRAWS)
        self._errors = [(data, draws, sigma.reshape(self._behind.grid.shape)), *self._errors[:1]]
        return self._errors[0][1:]

    @property
    def maps(self) -> dict[str, Picture]:
        """By the names of the products."""
        found = self._moments.maps() if self._moments else {}
        return {f"source.{name}": Picture(self._behind, *each) for name, each in found.items()}

    @property
    def predictor(self) -> PlanePredictor:
        scene, axes = self._layers.scene, self._layers.axes
        return PlanePredictor(
            scene.mask.sky, self._mean.model, scene.gridder, axes=axes, folder=self.folder
        )

    def _column(self, key: str) -> np.ndarray:
        """[channel, Stokes parameter]; NaN where there are no data."""
        axes = self._layers.axes
        values = [self._rows.get(plane, {}).get(key, np.nan) for plane in axes.planes]
        return np.reshape(values, (-1, len(axes.stokes)))

    @property
    def likelihood_chi2(self) -> float:
        """The misfit of the planes of Stokes I, with the weights that their likelihoods have."""
        return float(np.nansum(self._column("likelihood_chi2")[:, 0]))

    @property
    def _noise_inflation(self) -> float:
        """That of one plane, as a weighted mean over the planes of Stokes I."""
        weights, inflations = self._column("weight")[:, 0], self._column("noise_inflation")[:, 0]
        return float(np.nansum(weights * inflations) / np.nansum(weights))

    def result(self) -> dict[str, Any]:
        """The keys that it adds to the result of the mean, or replaces."""
        axes, column = self._layers.axes, self._column
        # The parallel hands measure I, and Q with linear feeds or V with circular ones.
        codes = self._layers.scene.observation.sets[0].used_windows[0].correlations
        parallel = [0] if axes.stokes == "I" else [0, *{5: [3], 9: [1]}.get(codes.min(), [])]
        nvis = int(np.nansum(column("nvis")[:, parallel]))
        result = {key: np.nansum(column(key)) for key in ("logevidence", "logevidence_error")}
        result |= {"chi2": np.nansum(column("chi2")[:, parallel]), "nvis": nvis, "ndata": 2 * nvis}
        result |= {"strength": self.strength, "residual_peak": np.nanmax(column("peak"))}
        result["noise_inflation"] = self._noise_inflation
        # Neighbouring planes may share their noise, which adds to the variance of their sum.
        sum_inflation = self._layers.scene.data.noise_inflation / self._noise_inflation
        keys = [
            key
            for key in next(iter(self._rows.values()))
            if key.startswith(("lensed", "source", "mag"))
        ]
        if channels := axes.channels:
            axis: dict[str, Any] = {
                "frequency": channels.frequencies,
                "velocity": channels.velocities,
            }
            axis |= {"restfreq": channels.rest_hz, "frame": channels.frame}
            axis["sum_inflation"] = sum_inflation
            result["spectrum"] = axis | {key: column(key)[:, 0] for key in keys}
        if len(axes.stokes) > 1:
            result["polarisation"] = {}
            for name in ("lensed", "source"):
                fluxes, errors = column(f"{name}_flux"), column(f"{name}_flux_error")
                count = np.isfinite(fluxes).sum(axis=0)
                fluxes, errors = (
                    np.nansum(fluxes, 0) / count,
                    np.sqrt(sum_inflation * np.nansum(errors**2, 0)) / count,
                )
                own = {"flux": fluxes, "flux_error": errors} | polarisation(fluxes, errors)
                result["polarisation"][name] = own
        return result
