"""What is read off a solution on a mesh: the source's errors, the fluxes and the residuals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.fitted_sky import FittedSky
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.lanczos import Draws, draw_errors
from casa_lensmodel.likelihood.measured_source import SourceQuantities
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
from casa_lensmodel.models.source.pixellated.raster import source_window
from casa_lensmodel.models.source.size import centroid, half_light_radius
from casa_lensmodel.numerics.parallel.threads import in_threads

# This many pairs of samples give each percentile to 0.04 sigma. The errors do not depend on it.
_SAMPLE_PAIRS = 500


def rms(values: np.ndarray) -> float:
    """Return the root mean square of `values`, or NaN if there are none."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


class SolutionImages(FittedSky):
    """A solution on a mesh, as images on the grid of the data."""

    def __init__(self, inverter: Inverter, solution: Solution) -> None:
        super().__init__(inverter, inverter.sky(solution))
        self.solution = solution
        self.plane = solution.system.plane

    @property
    def lens(self) -> Lens:
        return self.plane.lens

    @property
    def chi2(self) -> float:
        return self.solution.chi2

    @property
    def degrees_of_freedom(self) -> float:
        """The number of values that the data determine. At the best strength it is the penalty."""
        solution = self.solution
        return min(solution.system.penalty(solution.brightness), solution.nsource)

    @lazy
    def draws(self) -> Draws:
        """Errors of the source, drawn from its posterior."""
        return draw_errors(self.solution.system, MEASUREMENT.draws)

    def sky_errors(self) -> np.ndarray:
        pixel_area = self.inverter.data.grid.cell_arcsec**2
        return pixel_area * self.plane.to_pixels(self.draws.values.T).T


def _measure(plane: SourcePlane, photometry: Photometry, brightness: np.ndarray) -> np.ndarray:
    """Return a source's `FLUX_KEYS`, the two offsets of its centroid, and the log of its radius.

    The centroid is that of the detected region, as the noise far outside it would have a long
    lever. The half-light radius holds half of the whole flux, which includes what lies outside.
    """
    vertices = plane.mesh.points[: plane.mesh.nvertices]
    fluxes = photometry.fluxes(brightness)
    of_vertices = photometry.unlensed_weights(fluxes[0]) * brightness
    centre = centroid(vertices[photometry.region], of_vertices[photometry.region])
    radius = half_light_radius(vertices, of_vertices, centre, np.sqrt(photometry.source_weights))
    return np.array([*fluxes, *centre, math.log(radius) if radius > 0 else math.nan])


def _quantities(measures: np.ndarray) -> SourceQuantities:
    """Return what `_measure` gave, by name. All the light of a mesh counts as extended."""
    magnification, lensed_flux, flux, dra, ddec, log_radius = measures.tolist()
    return SourceQuantities(magnification, lensed_flux, flux, flux, dra, ddec, math.exp(log_radius))


def _unit_draws(naxes: int) -> np.ndarray:
    """Return normal draws [draw, axis] whose mean is exactly 0, and covariance the identity."""
    npairs = max(_SAMPLE_PAIRS, naxes)
    orthonormal, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((npairs, naxes)))
    return math.sqrt(npairs) * np.vstack([orthonormal, -orthonormal])


@dataclass(frozen=True)
class _NearbySource:
    """What is kept of the source behind a lens that is one sigma from the best."""

    mesh: Mesh
    seen: np.ndarray  # which triangles lie behind the mask
    brightness: np.ndarray
    measures: np.ndarray  # as from `_measure`

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return its surface brightness at source-plane points [n, 2]."""
        return self.mesh.interpolation(points, self.seen) @ self.brightness


def _one_sigma(ends: Sequence[np.ndarray], middle: np.ndarray) -> np.ndarray:
    """Return the change in a quantity over one sigma, from its values to both sides or to one."""
    if len(ends) == 2:
        return (ends[0] - ends[1]) / 2
    return ends[0] - middle


class Measurements(SolutionImages):
    """The source's fluxes, magnification and size, and the errors of these and of its brightness.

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
        self._measures = _measure(self.plane, self.photometry(self.plane), solution.brightness)
        self.quantities = _quantities(self._measures)
        self.magnification = self.quantities.magnification
        self.lensed_flux = self.quantities.lensed_flux
        self.source_flux = self.quantities.source_flux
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
        measures = _measure(plane, self.photometry(plane), source)
        return _NearbySource(plane.mesh, seen, source, measures)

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

    def window(self) -> tuple[np.ndarray, int, float]:
        """Return the centre, the side in pixels and the cell of an image of the detected source."""
        return source_window(self.plane.mesh, self.region)

    @lazy
    def _reference_measures(self) -> np.ndarray | None:
        """The measures under a curvature prior, or None unless the prior is one of magnitude.

        A magnitude prior leaves a vertex at zero unless the data insist, and they insist least
        where the magnification is low. So it overstates the magnification, the more the finer the
        mesh.
        """
        if self.inverter.options.regularization != "magnitude":
            return None
        smooth = self.inverter.with_prior("curvature")
        try:
            solution = smooth.invert(self.plane.lens, None, 0.0, smooth.layout.quick_logdet)
            return Measurements(smooth, solution)._measures
        except EvaluationError:
            return np.full_like(self._measures, np.nan)

    @property
    def reference_fluxes(self) -> np.ndarray | None:
        """The `FLUX_KEYS` under a curvature prior if the prior is one of magnitude, or None."""
        if self._reference_measures is None:
            return None
        return self._reference_measures[: len(FLUX_KEYS)]

    @lazy
    def _independent_errors(self) -> np.ndarray:
        """The change of each measure by each independent error: [error, measure].

        These are the draws of the source's noise, the axes of the lens, and the prior's bias.
        """
        photometry = self.photometry(self.plane)
        draws = self.draws.values
        changes = []
        for draw in draws:
            with_noise = _measure(self.plane, photometry, self.solution.brightness + draw)
            changes.append((with_noise - self._measures) / math.sqrt(len(draws)))
        for ends in self._nearby_by_axis:
            changes.append(_one_sigma([nearby.measures for nearby in ends], self._measures))
        if self._reference_measures is not None:
            changes.append(np.nan_to_num(self._reference_measures - self._measures))
        return np.array(changes)

    @property
    def samples(self) -> list[SourceQuantities]:
        """Samples of the `quantities`, which are Gaussian but for the radius, whose log is.

        The draws of the noise are too few to give percentiles by themselves.
        """
        changes = _unit_draws(len(self._independent_errors)) @ self._independent_errors
        return [_quantities(self._measures + change) for change in changes]

    def flux_errors(self) -> dict[str, float]:
        """Return the error of the magnification and of each flux, by its key in a result.

        They include the source's noise, the lens's uncertainty, and the bias of a magnitude prior.
        """
        errors = np.linalg.norm(self._independent_errors[:, : len(FLUX_KEYS)], axis=0)
        return dict(zip(FLUX_KEYS, errors.tolist(), strict=True))
