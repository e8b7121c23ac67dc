"""What is read off a solution: the source's errors, the fluxes and the residuals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.image_precision import convolve
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.lanczos import Draws, draw_errors
from casa_lensmodel.likelihood.settings import MEASUREMENT
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.detection import detected_region
from casa_lensmodel.models.source.pixellated.flux import (
    FLUX_KEYS,
    Photometry,
    lensed_weights,
    seen_triangles,
)
from casa_lensmodel.models.source.pixellated.mesh import Mesh
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.threads import in_threads


def rms(values: np.ndarray) -> float:
    """Return the root mean square of `values`, or NaN if there are none."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


class SolutionImages:
    """A solution as images on the grid of the data. `sky` is the lensed source, in Jy/pixel."""

    def __init__(self, inverter: Inverter, solution: Solution) -> None:
        self.inverter = inverter
        self.solution = solution
        self.plane = solution.system.plane
        self.sky = inverter.sky(solution)

    @lazy
    def model(self) -> np.ndarray:
        """The lensed `sky` with any unlensed components, in Jy/pixel."""
        light = self.inverter.light
        if light is None:
            return self.sky
        return self.sky + light.first_image + light.correction(self.sky[self.inverter.mask])

    @lazy
    def residual(self) -> np.ndarray:
        """The dirty image of the data less the model, in Jy/beam."""
        data = self.inverter.data
        light = self.inverter.light
        # The first estimate of the unlensed components is already gone from the data.
        model = self.sky if light is None else self.model - light.first_image
        return (data.dirty - convolve(data, model)) / data.total_weight

    @property
    def significance(self) -> np.ndarray:
        """The residual, over the noise that the weights imply."""
        return self.residual * math.sqrt(self.inverter.data.total_weight)

    @lazy
    def draws(self) -> Draws:
        """Errors of the source, drawn from its posterior."""
        return draw_errors(self.solution.system, MEASUREMENT.draws)

    def unlensed(self) -> list[dict[str, Any]]:
        """Return the result's `unlensed`: a dict for each component, with its errors."""
        light = self.inverter.light
        if light is None:
            return []
        pixel_area = self.inverter.data.grid.cell_arcsec**2
        sky_errors = pixel_area * self.plane.to_pixels(self.draws.values.T).T
        return light.report(self.sky[self.inverter.mask], sky_errors)


@dataclass(frozen=True)
class _NearbySource:
    """What is kept of the source behind a lens that is one sigma from the best."""

    mesh: Mesh
    seen: np.ndarray  # which triangles lie behind the mask
    brightness: np.ndarray
    fluxes: np.ndarray  # in the order of FLUX_KEYS

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return its surface brightness at source-plane points [n, 2]."""
        return self.mesh.interpolation(points, self.seen) @ self.brightness


def _one_sigma(ends: Sequence[np.ndarray], middle: np.ndarray) -> np.ndarray:
    """Return the change in a quantity over one sigma, from its values to both sides or to one."""
    if len(ends) == 2:
        return (ends[0] - ends[1]) / 2
    return ends[0] - middle


class Measurements(SolutionImages):
    """The source's fluxes and magnification, and the errors of these and of its brightness.

    `excursions` holds the lenses one sigma away along each axis of the lens's own uncertainty.
    Surface brightnesses are in Jy/arcsec^2, and fluxes in Jy.

    Attributes:
        sigma: the error of the surface brightness at each vertex, for a fixed lens.
        region: which vertices hold the detected source.
        detection_sigma: the source's highest significance.
        seen: which of the mesh's triangles lie behind the mask.
    """

    def __init__(
        self, inverter: Inverter, solution: Solution, excursions: Sequence[Sequence[Lens]] = ()
    ) -> None:
        super().__init__(inverter, solution)
        self._cell = inverter.data.grid.cell_arcsec
        self._vertex_spacing = inverter.layout.stride * self._cell
        self.sigma = np.sqrt(np.mean(self.draws.values**2, axis=0))
        self.region, self.detection_sigma = detected_region(
            self.plane.mesh,
            solution.brightness,
            self.draws.values,
            lensed_weights(self.plane, self._cell),
        )
        self.seen = seen_triangles(self.plane, self._vertex_spacing)
        fluxes = self.photometry(self.plane).fluxes(solution.brightness)
        self.magnification, self.lensed_flux, self.source_flux = fluxes.tolist()
        self._nearby_by_axis = self._nearby_sources(excursions)

    def _nearby_sources(self, excursions: Sequence[Sequence[Lens]]) -> list[list[_NearbySource]]:
        """Return the sources at the ends of each axis, without those that cannot be computed."""
        lenses = [lens for ends in excursions for lens in ends]
        nthreads = min(self.inverter.nthreads, MEASUREMENT.max_nearby_at_once)
        sources = in_threads(self._nearby_source, lenses, nthreads)
        by_axis = []
        for ends in excursions:
            of_axis = itertools.islice(sources, len(ends))
            computed = [source for source in of_axis if source is not None]
            if computed:
                by_axis.append(computed)
        return by_axis

    def _nearby_source(self, lens: Lens) -> _NearbySource | None:
        """Return the source behind a nearby lens, or None if it cannot be computed."""
        best = self.solution
        try:
            plane = self.inverter.plane(lens)
            nearby = self.inverter.solve(plane, best.strength, "preconditioner", best.brightness)
        except EvaluationError:
            return None
        source = nearby.approximate.values
        seen = seen_triangles(plane, self._vertex_spacing)
        return _NearbySource(plane.mesh, seen, source, self.photometry(plane).fluxes(source))

    def photometry(self, plane: SourcePlane) -> Photometry:
        """Return the weights that measure fluxes on `plane`, in the detected `region`."""
        return Photometry.of(plane, self.region, self._cell, self.inverter.layout.stride)

    def source_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the surface brightness at source-plane points ([n, 2], arcsec), and its error.

        The error includes the lens's uncertainty. Both are 0 where a point is not behind the mask.
        """
        interpolation = self.plane.mesh.interpolation(points, self.seen)
        values = interpolation @ self.solution.brightness
        draws = self.draws.values
        variance = sum((interpolation @ draw) ** 2 for draw in draws) / len(draws)
        for ends in self._nearby_by_axis:
            change = _one_sigma([source.at(points) for source in ends], values)
            variance += np.where(variance > 0, change**2, 0.0)
        return values, np.sqrt(variance)

    @lazy
    def reference_fluxes(self) -> np.ndarray | None:
        """The fluxes under a curvature prior if the prior in use is one of magnitude, or else None.

        That one leaves a vertex at zero unless the data insist, and they insist least where the
        magnification is low. So it overstates the magnification, the more the finer the mesh.
        """
        if self.inverter.options.regularization != "magnitude":
            return None
        smooth = self.inverter.with_prior("curvature")
        try:
            solution = smooth.invert(self.plane.lens, None, 0.0, smooth.layout.quick_logdet)
            reference = Measurements(smooth, solution)
        except EvaluationError:
            return np.full(len(FLUX_KEYS), np.nan)
        return reference.photometry(reference.plane).fluxes(solution.brightness)

    def flux_errors(self) -> dict[str, float]:
        """Return the error of the magnification and of each flux, by its key in a result.

        They include the source's noise, the lens's uncertainty, and the bias of a magnitude prior.
        """
        photometry = self.photometry(self.plane)
        source = self.solution.brightness
        best = photometry.fluxes(source)
        changes = [photometry.fluxes(source + draw) - best for draw in self.draws.values]
        variance = np.mean(np.square(changes), axis=0)
        for ends in self._nearby_by_axis:
            variance += _one_sigma([nearby.fluxes for nearby in ends], best) ** 2
        if self.reference_fluxes is not None:
            variance += np.nan_to_num(self.reference_fluxes - best) ** 2
        return dict(zip(FLUX_KEYS, np.sqrt(variance).tolist(), strict=True))
