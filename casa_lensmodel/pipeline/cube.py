"""Solve each plane of a cube, and write it away before the next."""

from __future__ import annotations

import logging
import math
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.images.cubes import CubeImage
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.casa.passes.plane_prediction import plane_file
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.measured_source import FittedPlane, MeasuredSource
from casa_lensmodel.likelihood.settings import MEASUREMENT
from casa_lensmodel.likelihood.spectra import Moments
from casa_lensmodel.pipeline.cube_result import Cube, PlaneResult
from casa_lensmodel.pipeline.cube_source import CubeSource
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE
from casa_lensmodel.products.pictures import sky_pictures, source_grid

log = logging.getLogger(__name__)


def invert_planes(dataset: Dataset, mean: MeasuredSource, source: CubeSource, folder: Path) -> Cube:
    """Solve every plane, and write the cubes in `folder`, under the names of the products.

    `mean` is the source of all the data as one plane.
    """
    axes = dataset.planes.axes
    solver = _PlaneSolver(dataset, mean, source, folder)
    images: dict[str, CubeImage] = {}
    with ExitStack() as open_images:
        for plane, data in dataset.planes:
            for name, picture in solver.invert(plane, data).items():
                if name not in images:
                    image = CubeImage(folder / name, picture, dataset.observation, axes)
                    images[name] = open_images.enter_context(closing(image))
                images[name].put(plane, picture)
            log.info("Plane %d of %d", len(solver.results), len(axes.planes))
    notices = []
    if empty := len(axes.planes) - len(solver.results):
        message = f"{empty} plane(s) of the cube have no usable data, and are masked."
        notices.append(Notice("empty_planes", message))
    moments = solver.moments.maps() if solver.moments else {}
    return Cube(
        dataset=dataset,
        folder=folder,
        findings=source.findings(),
        planes=solver.results,
        moment_maps={
            f"source.{name}": Picture(solver.source_sky, pixels, unit)
            for name, (pixels, unit) in moments.items()
        },
        brightness=solver.brightness,
        worst=solver.worst,
        mean_residual=solver.mean_residual,
        plane_notices=notices,
    )


class _PlaneSolver:
    """Solves one plane after another, and gathers what is kept of each."""

    def __init__(
        self, dataset: Dataset, mean: MeasuredSource, source: CubeSource, folder: Path
    ) -> None:
        self._dataset = dataset
        self._mean = mean
        self._source = source
        self._folder = folder
        self.source_sky = source_grid(mean.window(), dataset.observation.origin)
        self.results: dict[CubePlane, PlaneResult] = {}
        self.worst: FittedPlane = mean
        self._weighted_residuals = np.zeros(mean.inverter.mask.shape)
        self._total_weight = 0.0

        planes = dataset.planes
        self.moments = None
        if planes.axes.channels:
            self.moments = Moments(planes.velocities, planes.channel_width)
        nstokes = len(planes.axes.stokes)
        shape = (len(mean.inverter.layout.casting), len(planes.axes.planes) // nstokes, nstokes)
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
        solved = self._source.solve(plane, inverter)
        fitted = solved.fitted
        np.save(plane_file(self._folder, plane), fitted.model)

        if plane.stokes == 0:
            self._weighted_residuals += data.total_weight * fitted.residual
            self._total_weight += data.total_weight
        residual_peak = float(np.abs(fitted.significance).max())
        if all(residual_peak > other.residual_peak for other in self.results.values()):
            self.worst = fitted
        self.results[plane] = PlaneResult(
            fluxes=solved.fluxes,
            covariance=solved.covariance,
            logevidence=solved.logevidence,
            logevidence_error=solved.logevidence_error,
            chi2=fitted.chi2,
            likelihood_chi2=fitted.chi2 / data.sums.redundancy,
            nvis=data.sums.nvis,
            weight=data.total_weight,
            noise_inflation=data.noise_inflation,
            residual_peak=residual_peak,
        )
        grid = self.source_sky.grid
        source, sigma, line = (
            values.reshape(grid.shape) * grid.cell_arcsec**2
            for values in (solved.brightness, solved.sigma, solved.brightness - solved.continuum)
        )
        if self.moments and plane.stokes == 0:
            velocity = self._dataset.planes.velocities[plane.channel]
            self.moments.add(velocity, line, line > MEASUREMENT.clip_sigma * sigma)
        if self.brightness is not None:
            self.brightness[:, plane.channel, plane.stokes] = solved.at_vertices
        return {
            "source": Picture(self.source_sky, source, "Jy/pixel"),
            "source.sigma": Picture(self.source_sky, sigma, "Jy/pixel"),
            **sky_pictures(fitted, data, self._dataset.sky, fit_beam(data)),
        }
