"""The paper's linear source in each plane of a cube.

The inversion of all the data as one plane, the mean, gives the mesh and its prior. One strength
serves every plane, so that all have the same resolution at the same noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.likelihood_sum import LikelihoodSum
from casa_lensmodel.likelihood.measured_mesh import MeasuredMesh
from casa_lensmodel.likelihood.measurements import Measurements, SolutionImages
from casa_lensmodel.likelihood.spectra import flux_weights
from casa_lensmodel.pipeline.cube_source import CubeFindings, PlaneSource, source_points
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE


@dataclass(frozen=True)
class _SourceErrors:
    """The errors of the source in one plane, which serve any other with about the same beam."""

    beam: np.ndarray
    covariance: np.ndarray  # of the two fluxes
    sigma: np.ndarray  # on the source's grid


class MeshPlanes:
    """The `CubeSource` on the mesh of the `mean`."""

    def __init__(self, dataset: Dataset, mean: MeasuredMesh) -> None:
        ratios = np.array([sample.magnification for sample in mean.samples]) / mean.magnification
        self._magnification_error = float(np.nan_to_num(np.std(ratios)))
        self._mesh = mean.plane
        self._flux_weights = flux_weights(mean)
        self._strength = _common_strength(dataset, mean)
        self._to_image = mean.plane.mesh.interpolation(source_points(dataset, mean), mean.seen)
        self._recent_errors: list[_SourceErrors] = []
        self._notices: list[Notice] = []

    def solve(self, plane: CubePlane, inverter: Inverter) -> PlaneSource:
        solution = inverter.solve(self._mesh, self._strength, inverter.layout.quick_logdet)
        fitted = SolutionImages(inverter, solution)
        errors = self._errors_of(fitted)
        self._notices = self._notices or solution.notices[:1]
        return PlaneSource(
            fitted=fitted,
            brightness=self._to_image @ solution.brightness,
            sigma=errors.sigma,
            at_vertices=solution.brightness,
            fluxes=solution.brightness @ self._flux_weights,
            covariance=errors.covariance,
            logevidence=solution.logevidence,
            logevidence_error=solution.logevidence_error,
        )

    def findings(self) -> CubeFindings:
        return CubeFindings(
            self._strength, self._notices, magnification_error=self._magnification_error
        )

    def _errors_of(self, fitted: SolutionImages) -> _SourceErrors:
        data = fitted.inverter.data
        for errors in self._recent_errors:
            if np.abs(data.beam - errors.beam).max() < CUBE.alike_beams * data.total_weight:
                return errors
        draws = posterior_draws(fitted.solution.system, CUBE.draws)
        sigma = np.sqrt(sum((self._to_image @ draw) ** 2 for draw in draws) / CUBE.draws)
        of_fluxes = draws @ self._flux_weights
        errors = _SourceErrors(data.beam, of_fluxes.T @ of_fluxes / CUBE.draws, sigma)
        self._recent_errors = [errors, *self._recent_errors[:1]]
        return errors


def _common_strength(dataset: Dataset, mean: Measurements) -> float:
    """Return the given strength, or else the best for the brightest planes together."""
    if dataset.source.strength:
        return dataset.source.strength
    if not dataset.has_channels:
        return mean.solution.strength
    planes = dataset.planes.brightest(mean.inverter, CUBE.planes_for_strength)
    joint = LikelihoodSum(planes, [1.0] * len(planes))
    return joint.tuned(mean.plane, 0.0, mean.inverter.layout.quick_logdet).strength
