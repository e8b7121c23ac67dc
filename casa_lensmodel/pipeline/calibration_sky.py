"""What calibration needs of a model of the sky, and the mesh as such a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.models.mass.lens import Lens


class CalibrationSky(Protocol):
    """A model that is fitted to one calibration of the data, and can follow it to the next."""

    @property
    def model(self) -> np.ndarray:
        """The lensed source with any unlensed components, on the data's grid, in Jy/pixel."""

    @property
    def chi2(self) -> float:
        """The misfit of all the data."""

    @property
    def quick_logevidence(self) -> float:
        """A cheap stand-in for the log evidence. Only its changes between refits have a meaning."""

    def refitted(self, inverter: Inverter) -> CalibrationSky:
        """Return the same kind of model, with the same prior, fitted to the data of `inverter`."""

    def full_logevidence(self, inverter: Inverter) -> float:
        """Return the log evidence itself, of such a refit."""

    def error_draw(self) -> np.ndarray:
        """Return an error of the lensed source, drawn from its posterior, in Jy/pixel."""


@dataclass(frozen=True)
class MeshSky:
    """The `CalibrationSky` of a mesh. It holds the lens, and the prior with its strength."""

    fitted: SolutionImages

    @classmethod
    def behind(cls, inverter: Inverter, lens: Lens, strength: float | None) -> MeshSky:
        """Return the mesh behind `lens`. With no `strength`, that of highest evidence is taken."""
        if inverter.options.adaptive and not strength:
            inverter, solution = adaptive.invert(inverter, lens, None, quick=True)
        else:
            solution = inverter.invert(lens, strength, 0.0, inverter.layout.quick_logdet)
        return cls(SolutionImages(inverter, solution))

    @property
    def model(self) -> np.ndarray:
        return self.fitted.model

    @property
    def chi2(self) -> float:
        solution = self.fitted.solution
        redundancy = self.fitted.inverter.data.sums.redundancy
        return solution.system.chi2(solution.approximate.values) * redundancy

    @property
    def quick_logevidence(self) -> float:
        """After a refit, this is the evidence with the paper's log det."""
        return self.fitted.solution.logevidence

    def refitted(self, inverter: Inverter) -> MeshSky:
        inverter = self._with_same_prior(inverter)
        strength = self.fitted.solution.strength
        solution = inverter.invert(self.fitted.lens, strength, 0.0, "preconditioner")
        return MeshSky(SolutionImages(inverter, solution))

    def full_logevidence(self, inverter: Inverter) -> float:
        inverter = self._with_same_prior(inverter)
        return inverter.invert(self.fitted.lens, self.fitted.solution.strength).logevidence

    def error_draw(self) -> np.ndarray:
        inverter = self.fitted.inverter
        draw = posterior_draws(self.fitted.solution.system, 1)[0]
        image = np.zeros(inverter.mask.shape)
        image[inverter.mask] = self.fitted.plane.to_pixels(draw) * inverter.data.grid.cell_arcsec**2
        return image

    def _with_same_prior(self, inverter: Inverter) -> Inverter:
        return inverter.with_regularisation_weights(self.fitted.inverter.regularisation_weights)
