"""A composite source as the sky against which the data are calibrated. This needs no CASA."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.inference.composite.descent import Descent
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood, Evaluation
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.likelihood.fitted_sky import FittedSky
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.pipeline.settings import RefitSettings


class CompositeSky(FittedSky):
    """The `CalibrationSky` of a composite source. It keeps its parts, and a free lens stays free.

    `data_matrix` is J^T C J of this model or a nearby one. It only preconditions the refits.
    """

    def __init__(
        self,
        likelihood: CompositeLikelihood,
        evaluation: Evaluation,
        data_matrix: np.ndarray | None,
        settings: RefitSettings,
    ) -> None:
        self._likelihood = likelihood
        self._evaluation = evaluation
        self._data_matrix = data_matrix
        self._settings = settings
        super().__init__(likelihood.inverter, self._on_grid(evaluation.sky))

    @classmethod
    def of(
        cls, likelihood: CompositeLikelihood, fitted: Fitted, settings: RefitSettings
    ) -> CompositeSky:
        """Return the sky of a model that was fitted with that likelihood."""
        return cls(likelihood, fitted.evaluation, fitted.data_matrix, settings)

    def with_lens_held(self) -> CompositeSky:
        """Return the same sky, whose refits change only the source."""
        model = self._evaluation.model
        held = self._likelihood.evaluate(model.behind(model.lens), self._evaluation.sampling)
        return CompositeSky(self._likelihood, held, None, self._settings)

    @property
    def chi2(self) -> float:
        return self._likelihood.term.data_chi2(self._evaluation.sky)

    @property
    def quick_logevidence(self) -> float:
        """The log of the posterior's peak. Laplace's evidence adds the log of its volume."""
        return -(self._evaluation.cost + self._likelihood.term.sums.log_normalisation) / 2

    def refitted(self, inverter: Inverter) -> CompositeSky:
        likelihood = CompositeLikelihood(inverter)
        model = self._evaluation.model
        sampling = self._evaluation.sampling
        if not np.array_equal(inverter.mask, self.inverter.mask):
            # The holes in the mask follow the unlensed components.
            sampling = likelihood.sampling_for(model)
        settings = self._settings
        descent = Descent(likelihood, likelihood.evaluate(model, sampling), self._data_matrix)
        descended = descent.run(lambda _: settings.least_gain, settings.max_steps)
        return CompositeSky(likelihood, descended.evaluation, descended.data_matrix, settings)

    def full_logevidence(self, inverter: Inverter) -> float:
        refitted = self.refitted(inverter)
        linearised = Linearised(refitted._likelihood, refitted._evaluation)
        return Curvature(linearised, linearised.data_matrix).total_logevidence

    def sky_errors(self) -> np.ndarray:
        """Return a single draw, which is all that calibration needs."""
        return self.error_draw()[self.inverter.mask][None]

    def error_draw(self) -> np.ndarray:
        linearised = Linearised(self._likelihood, self._evaluation)
        root = Curvature(linearised, linearised.data_matrix).root
        step = root @ np.random.default_rng(0).standard_normal(len(root))
        return self._on_grid(linearised.sky_change(step))

    def _on_grid(self, brightness: np.ndarray) -> np.ndarray:
        """Return an image in Jy/pixel, from Jy/arcsec^2 at the masked pixels."""
        pixels = self._likelihood.pixels
        image = np.zeros(pixels.mask.shape)
        image[pixels.mask] = brightness * pixels.area
        return image
