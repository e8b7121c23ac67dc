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

_DRAWS = 40  # each sigma is then good to 11 per cent
_MOST_NEIGHBOURS = 4  # at once, for their memory


def rms(values: np.ndarray) -> float:
    """NaN if there are none."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


@dataclass(frozen=True)
class _Neighbour:
    """What is kept of the source behind a nearby lens."""

    mesh: Mesh
    seen: np.ndarray
    brightness: np.ndarray
    fluxes: np.ndarray


def _one_sigma(ends: Sequence[np.ndarray], middle: np.ndarray) -> np.ndarray:
    """From the values one sigma to both sides, or to one."""
    return (ends[0] - ends[1]) / 2 if len(ends) == 2 else ends[0] - middle


class Fitted:
    """A solution on the sky. Dirty images are in Jy/beam."""

    def __init__(self, inverter: Inverter, solution: Solution) -> None:
        self.inverter, self.solution, self.plane = inverter, solution, solution.system.plane
        self.sky = inverter.sky(solution)

    @lazy
    def residual(self) -> np.ndarray:
        """The dirty image of the data less the model."""
        data = self.inverter.data
        light = self.inverter.light
        model = self.model - light.first if light else self.sky
        return (data.dirty - convolve(data, model)) / data.total_weight

    @lazy
    def model(self) -> np.ndarray:
        """The lensed `sky` with any unlensed components, in Jy/pixel."""
        if light := self.inverter.light:
            return self.sky + light.first + light.correction(self.sky[self.inverter.mask])
        return self.sky

    def unlensed(self) -> list[dict[str, Any]]:
        if not (light := self.inverter.light):
            return []
        draws = self.inverter.data.grid.cell_arcsec**2 * self.plane.to_pixels(self._draws.T).T
        return light.report(self.sky[self.inverter.mask], draws)

    @lazy
    def draws(self) -> Draws:
        """Errors of the source, from its posterior."""
        return draw_errors(self.solution.system, _DRAWS)

    @property
    def _draws(self) -> np.ndarray:
        return self.draws.values

    @property
    def significance(self) -> np.ndarray:
        """The residual, over the noise that the weights imply."""
        return self.residual * math.sqrt(self.inverter.data.total_weight)


class Measurements(Fitted):
    """Brightnesses are in Jy/arcsec^2, and fluxes in Jy.

    `excursions` holds the lenses one sigma away along each axis of the lens's own uncertainty.
    """

    def __init__(
        self, inverter: Inverter, solution: Solution, excursions: Sequence[Sequence[Lens]] = ()
    ) -> None:
        super().__init__(inverter, solution)
        self._cell = inverter.data.grid.cell_arcsec
        self.sigma = np.sqrt(np.mean(self._draws**2, axis=0))
        self.region, self.detection_sigma = detected_region(
            self.plane.mesh,
            solution.brightness,
            self._draws,
            lensed_weights(self.plane, self._cell),
        )
        self.seen = seen_triangles(self.plane, inverter.layout.stride * self._cell)
        fluxes = self.photometry(self.plane).fluxes(solution.brightness)
        self.magnification, self.lensed_flux, self.source_flux = fluxes.tolist()
        lenses = [lens for ends in excursions for lens in ends]
        near = in_threads(self._neighbour, lenses, min(inverter.nthreads, _MOST_NEIGHBOURS))
        found = (
            [each for each in itertools.islice(near, len(ends)) if each] for ends in excursions
        )
        self._neighbours = [ends for ends in found if ends]

    def _neighbour(self, lens: Lens) -> _Neighbour | None:
        inverter, solution = self.inverter, self.solution
        try:
            plane = inverter.plane(lens)
            near = inverter.solve(plane, solution.strength, "preconditioner", solution.brightness)
        except EvaluationError:
            return None
        source, seen = near.rough.values, seen_triangles(plane, inverter.layout.stride * self._cell)
        return _Neighbour(plane.mesh, seen, source, self.photometry(plane).fluxes(source))

    def photometry(self, plane: SourcePlane) -> Photometry:
        return Photometry.of(plane, self.region, self._cell, self.inverter.layout.stride)

    def source_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The brightness at source-plane points, and its error; both 0 where it is not seen."""
        matrix = self.plane.mesh.interpolation(points, self.seen)
        values = matrix @ self.solution.brightness
        variance = sum((matrix @ draw) ** 2 for draw in self._draws) / _DRAWS
        for ends in self._neighbours:
            moved = [each.mesh.interpolation(points, each.seen) @ each.brightness for each in ends]
            variance += (variance > 0) * _one_sigma(moved, values) ** 2
        return values, np.sqrt(variance)

    @lazy
    def reference_fluxes(self) -> np.ndarray | None:
        """The fluxes under a curvature prior, if the prior in use is one of magnitude.

        That one leaves a vertex at zero unless the data insist, and they insist least where the
        magnification is low. So it overstates the magnification, the more the finer the mesh.
        """
        if self.inverter.options.regularization != "magnitude":
            return None
        smooth = self.inverter.with_prior("curvature")
        try:
            solution = smooth.invert(self.plane.lens, None, 0.0, smooth.layout.quick_logdet)
            other = Measurements(smooth, solution)
        except EvaluationError:
            return np.full(len(FLUX_KEYS), np.nan)
        return other.photometry(other.plane).fluxes(solution.brightness)

    def flux_errors(self) -> dict[str, float]:
        """Return those from the source's noise, the lens's uncertainty and a magnitude prior."""
        photometry, source = self.photometry(self.plane), self.solution.brightness
        best = photometry.fluxes(source)
        variance = np.mean(
            [(photometry.fluxes(source + draw) - best) ** 2 for draw in self._draws], 0
        )
        for ends in self._neighbours:
            variance += _one_sigma([each.fluxes for each in ends], best) ** 2
        if self.reference_fluxes is not None:
            variance += np.nan_to_num(self.reference_fluxes - best) ** 2
        return dict(zip(FLUX_KEYS, np.sqrt(variance).tolist(), strict=True))
