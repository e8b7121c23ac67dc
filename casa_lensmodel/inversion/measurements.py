"""What is read off a solution: the source's errors, the fluxes and the residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import EvaluationError
from ..fourier.convolution import convolve
from ..lens.model import Lens
from ..resources import thread_count
from ..source.flux import Photometry, detected_region, seen_triangles
from ..source.plane import SourcePlane
from .inverter import Inverter
from .lanczos import posterior_draws
from .solution import Solution

_DRAWS = 40  # each sigma is then good to 11 per cent


def rms(values: np.ndarray) -> float:
    """NaN if there are none."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


class Measurements:
    """Brightnesses are in Jy/arcsec^2, fluxes in Jy, and dirty images in Jy/beam."""

    def __init__(self, inverter: Inverter, solution: Solution) -> None:
        self.inverter, self.solution, self.plane = inverter, solution, solution.system.plane
        self._cell = inverter.data.grid.cell_arcsec
        self._draws = posterior_draws(solution.system, _DRAWS)
        self.sigma = np.sqrt(np.mean(self._draws**2, axis=0))
        self.region = detected_region(self.plane.mesh, solution.brightness, self.sigma)
        self.seen = seen_triangles(self.plane, inverter.layout.stride * self._cell)
        photometry = self._photometry(self.plane)
        self.lensed_flux = photometry.lensed_flux(solution.brightness)
        self.magnification = photometry.magnification(solution.brightness)
        self.source_flux = self.lensed_flux / self.magnification
        self.sky = inverter.sky(solution)

    def _photometry(self, plane: SourcePlane) -> Photometry:
        return Photometry.of(plane, self.region, self._cell, self.inverter.layout.stride)

    @cached_property
    def residual(self) -> np.ndarray:
        """The dirty image of the data less the model."""
        data, nthreads = self.inverter.data, thread_count(self.inverter.options.nthreads)
        return (data.dirty - convolve(data, self.sky, nthreads)) / data.total_weight

    @property
    def significance(self) -> np.ndarray:
        """The residual, over the noise that the weights imply."""
        return self.residual * math.sqrt(self.inverter.data.total_weight)

    def source_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The brightness at source-plane points, and its error; both 0 where it is not seen."""
        matrix = self.plane.mesh.interpolation(points, self.seen)
        variance = sum((matrix @ draw) ** 2 for draw in self._draws) / _DRAWS
        return matrix @ self.solution.brightness, np.sqrt(variance)

    def magnification_error(self, excursions: Sequence[Sequence[Lens]] = ()) -> float:
        """From the source's noise, and from pairs of lenses one sigma to either side of this."""
        photometry, solution = self._photometry(self.plane), self.solution
        drawn = [photometry.magnification(solution.brightness + draw) for draw in self._draws]
        variance = rms(np.array(drawn) - self.magnification) ** 2
        for pair in excursions:
            ends = []
            for lens in pair:
                try:
                    plane = self.inverter.plane(lens)
                    near = self.inverter.solve(
                        plane, solution.strength, "preconditioner", solution.rough.values
                    )
                except EvaluationError:
                    continue
                ends.append(self._photometry(plane).magnification(near.rough.values))
            step = np.diff(ends) / 2 if len(ends) == 2 else np.array(ends) - self.magnification
            variance += rms(step) ** 2
        return math.sqrt(variance)
