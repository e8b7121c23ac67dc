"""Invert each plane of a cube on one mesh, and write it away before the next.

The inversion of all the data as one plane, the mean, gives the mesh and its prior. One strength
serves every plane, so that all have the same resolution at the same noise.
"""

from __future__ import annotations

import logging
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.casa.images.cubes import CubeImage
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.casa.passes.plane_prediction import plane_file
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.likelihood_sum import LikelihoodSum
from casa_lensmodel.likelihood.measurements import Measurements, SolutionImages
from casa_lensmodel.likelihood.spectra import Fluxes, Moments
from casa_lensmodel.pipeline.cube_result import Cube, PlaneResult
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE
from casa_lensmodel.products.pictures import sky_pictures, source_grid

log = logging.getLogger(__name__)


def invert_planes(dataset: Dataset, mean: Measurements, folder: Path) -> Cube:
    """Invert every plane, and write the cubes in `folder`, under the names of the products."""
    axes = dataset.planes.axes
    solver = _PlaneSolver(dataset, mean, folder)
    images: dict[str, CubeImage] = {}
    with ExitStack() as open_images:
        for plane, data in dataset.planes:
            for name, picture in solver.invert(plane, data).items():
                if name not in images:
                    image = CubeImage(folder / name, picture, dataset.observation, axes)
                    images[name] = open_images.enter_context(closing(image))
                images[name].put(plane, picture)
            log.info("Plane %d of %d", len(solver.results), len(axes.planes))
    notices = solver.notices
    if empty := len(axes.planes) - len(solver.results):
        message = f"{empty} plane(s) of the cube have no usable data, and are masked."
        notices = [*notices, Notice("empty_planes", message)]
    moments = solver.moments.maps() if solver.moments else {}
    return Cube(
        dataset=dataset,
        folder=folder,
        strength=solver.strength,
        planes=solver.results,
        moment_maps={
            f"source.{name}": Picture(solver.source_sky, pixels, unit)
            for name, (pixels, unit) in moments.items()
        },
        brightness=solver.brightness,
        worst=solver.worst,
        mean_residual=solver.mean_residual,
        notices=notices,
    )


def _common_strength(dataset: Dataset, mean: Measurements) -> float:
    """Return the given strength, or else the best for the brightest planes together."""
    if dataset.source.strength:
        return dataset.source.strength
    if not dataset.has_channels:
        return mean.solution.strength
    planes = dataset.planes.brightest(mean.inverter, CUBE.planes_for_strength)
    joint = LikelihoodSum(planes, [1.0] * len(planes))
    return joint.tuned(mean.plane, 0.0, mean.inverter.layout.quick_logdet).strength


@dataclass(frozen=True)
class _SourceErrors:
    """The errors of the source in one plane, which serve any other with about the same beam."""

    beam: np.ndarray
    draws: np.ndarray  # [draw, vertex]
    sigma: np.ndarray  # an image, in Jy/pixel


class _PlaneSolver:
    """Inverts one plane after another, and gathers what is kept of each."""

    def __init__(self, dataset: Dataset, mean: Measurements, folder: Path) -> None:
        self._dataset = dataset
        self._mean = mean
        self._folder = folder
        self._fluxes = Fluxes(mean)
        self._recent_errors: list[_SourceErrors] = []
        self.strength = _common_strength(dataset, mean)
        self.source_sky = source_grid(mean.window(), dataset.observation.origin)
        grid = self.source_sky.grid
        self._to_image = mean.plane.mesh.interpolation(grid.all_positions(), mean.seen)
        self._to_image *= grid.cell_arcsec**2
        self.results: dict[CubePlane, PlaneResult] = {}
        self.notices: list[Notice] = []
        self.worst: SolutionImages = mean
        self._weighted_residuals = np.zeros(mean.inverter.mask.shape)
        self._total_weight = 0.0

        axes = dataset.planes.axes
        self.moments = None
        if channels := axes.channels:
            width_kms = abs(channels.step_hz) / channels.rest_hz * LIGHT_SPEED / 1e3
            self.moments = Moments(channels.velocities, width_kms)
        shape = (mean.solution.nsource, len(axes.planes) // len(axes.stokes), len(axes.stokes))
        self.brightness = None
        if math.prod(shape) < CUBE.most_kept_brightnesses:
            self.brightness = np.full(shape, np.nan, np.float32)

    @property
    def mean_residual(self) -> np.ndarray:
        """The weighted mean of the residuals of Stokes I so far, in Jy/beam."""
        if not self._total_weight:
            return self._weighted_residuals
        return self._weighted_residuals / self._total_weight

    def invert(self, plane: CubePlane, data: Compressed) -> dict[str, Picture]:
        """Return the images of one plane, by the names of the products."""
        inverter = self._dataset.planes.inverter(self._mean.inverter, data)
        solution = inverter.solve(self._mean.plane, self.strength, inverter.layout.quick_logdet)
        fitted = SolutionImages(inverter, solution)
        errors = self._errors_of(data, fitted)
        if not self.notices:
            self.notices = solution.notices[:1]
        np.save(plane_file(self._folder, plane), fitted.model)

        if plane.stokes == 0:
            self._weighted_residuals += data.total_weight * fitted.residual
            self._total_weight += data.total_weight
        residual_peak = float(np.abs(fitted.significance).max())
        if all(residual_peak > other.residual_peak for other in self.results.values()):
            self.worst = fitted
        self.results[plane] = PlaneResult(
            fluxes=self._fluxes.of(solution.brightness, errors.draws),
            logevidence=solution.logevidence,
            logevidence_error=solution.logevidence_error,
            chi2=solution.chi2,
            likelihood_chi2=solution.chi2 / data.sums.redundancy,
            nvis=data.sums.nvis,
            weight=data.total_weight,
            noise_inflation=data.noise_inflation,
            residual_peak=residual_peak,
        )
        source = (self._to_image @ solution.brightness).reshape(errors.sigma.shape)
        if self.moments and plane.stokes == 0:
            self.moments.add(plane.channel, source, errors.sigma)
        if self.brightness is not None:
            self.brightness[:, plane.channel, plane.stokes] = solution.brightness
        return {
            "source": Picture(self.source_sky, source, "Jy/pixel"),
            "source.sigma": Picture(self.source_sky, errors.sigma, "Jy/pixel"),
            **sky_pictures(fitted, data, self._dataset.sky, fit_beam(data)),
        }

    def _errors_of(self, data: Compressed, fitted: SolutionImages) -> _SourceErrors:
        for errors in self._recent_errors:
            if np.abs(data.beam - errors.beam).max() < CUBE.alike_beams * data.total_weight:
                return errors
        draws = posterior_draws(fitted.solution.system, CUBE.draws)
        sigma = np.sqrt(sum((self._to_image @ draw) ** 2 for draw in draws) / CUBE.draws)
        errors = _SourceErrors(data.beam, draws, sigma.reshape(self.source_sky.grid.shape))
        self._recent_errors = [errors, *self._recent_errors[:1]]
        return errors
