"""The cost of a lens and a composite source: chi2 (eq. 4), plus -2 log of their priors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.source.composite.priors import PriorTerms
from casa_lensmodel.models.source.composite.sampling import MaskedGrid, Sampling
from casa_lensmodel.models.source.composite.settings import SAMPLING
from casa_lensmodel.models.source.composite.source import LensedSource

# The limit of a flat prior is a steep wall: each unit of slack beyond it counts as so many sigma.
WALL_SIGMAS = 1e4


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model, and how well it fits. Images are at the masked pixels."""

    model: LensedSource
    sampling: Sampling
    rays: np.ndarray  # where the rays of `sampling` land, in the source's frame
    sky: np.ndarray  # in Jy/arcsec^2
    dirty_residual: np.ndarray  # minus half the gradient of chi2 in `sky`
    chi2: float
    priors: list[PriorTerms]  # that of the lens, and then that of each component

    @property
    def residuals(self) -> np.ndarray:
        """The distances from the means of the Gaussian priors, in sigma, but for the field's."""
        return np.array([value for prior in self.priors for value in prior.residuals])

    @property
    def slack(self) -> np.ndarray:
        """The distances inside the limits of the flat priors."""
        return np.array([value for prior in self.priors for value in prior.slack])

    @property
    def cost(self) -> float:
        beyond_walls = WALL_SIGMAS * np.minimum(self.slack, 0.0)
        cost = self.chi2 + np.sum(self.residuals**2) + np.sum(beyond_walls**2)
        if field := self.model.field:
            cost += np.sum((field.entries / field.node_sigmas) ** 2)
        return float(cost)


class CompositeLikelihood:
    """Evaluates composite sources against the data term of an inverter, whose mesh is not used."""

    def __init__(self, inverter: Inverter) -> None:
        self.inverter = inverter
        self.term = inverter.term
        self.pixels = MaskedGrid(inverter.data.grid, inverter.mask)
        self.noise = inverter.data.total_weight**-0.5  # of the dirty image, in Jy/beam
        self.coarsest = self.pixels.sampling(np.zeros(len(self.pixels.indices), bool), 1)

    def evaluate(self, model: LensedSource, sampling: Sampling) -> Evaluation:
        """Return how well a model fits, or raise `EvaluationError` if that cannot be computed."""
        self.inverter.evaluations.add(1)
        rays = np.zeros((0, 2))
        sky = np.zeros(len(self.pixels.indices))
        if model.envelopes:
            rays = model.frame.rays(sampling.points)
            sky = self.sky_of_rays(model, sampling, rays)
        for point in model.points:
            sky += self.pixels.sky_of_points(point.images)
        dirty_residual, chi2 = self.misfit(sky)
        priors = [model.lenses.prior(model.lens_entries)]
        priors += [prior for _, prior in model.descriptions]
        evaluation = Evaluation(model, sampling, rays, sky, dirty_residual, chi2, priors)
        if not math.isfinite(evaluation.cost):
            raise EvaluationError("the source's misfit is not finite")
        return evaluation

    # A source that differs by channel replaces the next four methods.

    def convolved(self, skies: np.ndarray) -> np.ndarray:
        """Return C (eq. 14) times `skies`: [pixel] or [pixel, column]."""
        return self.term.apply(skies)

    def misfit(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the dirty residual of a sky, and its chi2."""
        dirty_residual = self.term.rhs - self.term.apply(sky)
        return dirty_residual, self.term.sums.power - float(sky @ (self.term.rhs + dirty_residual))

    def sky_of_rays(self, model: LensedSource, sampling: Sampling, rays: np.ndarray) -> np.ndarray:
        """Return the lensed extended light, given where the rays of `sampling` land."""
        return sampling.spreading @ model.brightness(rays)

    def sky_derivatives(self, evaluation: Evaluation, at_rays: np.ndarray) -> np.ndarray:
        """Return the derivatives [pixel, entry] of that light, from those at the rays."""
        return evaluation.sampling.spreading @ at_rays

    def extended_sky(self, model: LensedSource, sampling: Sampling) -> np.ndarray:
        """Return the lensed extended light at the masked pixels, in Jy/arcsec^2."""
        return self.sky_of_rays(model, sampling, model.frame.rays(sampling.points))

    def sampling_for(self, model: LensedSource, tolerance: float = 0.0) -> Sampling:
        """Return the fewest rays that draw a model, with an error in chi2 that does not matter.

        A rough fit can give a larger error that it will bear, as `tolerance`.
        """
        if not model.envelopes:
            return self.coarsest
        tolerance = max(tolerance, SAMPLING.max_chi2)
        bright = self._bright_pixels(model, tolerance)
        coarser = self.pixels.sampling(bright, SAMPLING.orders[0])
        coarser_sky = self.extended_sky(model, coarser)
        sky_chi2 = float(coarser_sky @ self.convolved(coarser_sky))
        tolerance = max(tolerance, SAMPLING.max_fraction * sky_chi2)
        for order in SAMPLING.orders[1:]:
            if bright.sum() * order**2 > SAMPLING.max_rays:
                break
            finer = self.pixels.sampling(bright, order)
            finer_sky = self.extended_sky(model, finer)
            change = finer_sky - coarser_sky
            if change @ self.convolved(change) < tolerance:
                break
            coarser, coarser_sky = finer, finer_sky
        return coarser

    def _bright_pixels(self, model: LensedSource, tolerance: float) -> np.ndarray:
        """Return which masked pixels are bright, or lie beside one that is."""
        rays = model.frame.rays(self.pixels.pixels)
        least_flux = SAMPLING.bright_sigma * self.noise * math.sqrt(tolerance / SAMPLING.max_chi2)
        is_bright = model.brightness(rays) * self.pixels.area > least_flux
        # A narrow envelope can lie between the rays.
        reach = self.pixels.grid.cell_arcsec / model.frame.size
        for envelope in model.envelopes:
            centre = envelope.describe(model.frame)[0][:2]
            is_bright |= np.abs(rays - centre).max(axis=1) < reach
        image = np.zeros(self.pixels.mask.shape, bool)
        image[self.pixels.mask] = is_bright
        return ndimage.binary_dilation(image)[self.pixels.mask]
