"""The maps of a scan with a composite source, for the data and for simulations of them.

A simulation has the fitted lens, new noise on the real uv coverage, and a source of its own. The
source and the free keys of the lens are fitted to it by one step of Newton's method, which is exact
while the sky is linear in them. What is left is mapped just as the data's residual is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.inference.substructure.maps import ScanMaps, highest_gain
from casa_lensmodel.inference.substructure.templates import Templates
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.tracer import Tracer
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.numerics.parallel.threads import in_threads


@dataclass(frozen=True)
class Misfit:
    """How a model misses some data, and the means of its priors."""

    dirty: np.ndarray  # the residual at the masked pixels, as in an `Evaluation`
    priors: np.ndarray  # the residuals of the Gaussian priors
    field: np.ndarray  # the field's coefficients

    @classmethod
    def of(cls, evaluation: Evaluation) -> Misfit:
        """Return the misfit of a model to the real data."""
        model = evaluation.model
        field = model.vector[model.nparametric :]
        return cls(evaluation.dirty_residual, evaluation.residuals, field)


class CompositeFilter:
    """Finds the products t.r of the `templates` with misfits near one fitted model."""

    def __init__(self, perturbations: Perturbations, templates: Templates) -> None:
        self._perturbations = perturbations
        self._templates = templates
        self._best = Misfit.of(perturbations.evaluation)
        evaluation = perturbations.evaluation
        model = evaluation.model

        # The rays that carry light are those of the extended light, and then those of points.
        places = [evaluation.sampling.points[: len(evaluation.rays)]]
        self._ties: list[tuple[slice, np.ndarray]] = []  # each point's residuals, and their slopes
        ends = np.cumsum([len(prior.residuals) for prior in evaluation.priors])
        for point, end in zip(model.components, ends[1:], strict=True):
            if isinstance(point, Point):
                places.append(point.images[:, :2])
                rows = slice(end - 3 * point.nimages, end)
                self._ties.append((rows, point.ties_per_ray(model.frame)))
        self._rays = model.frame.rays(np.vstack(places))
        self._anchor_rays = model.frame.rays(model.anchors.points)
        all_places = np.vstack([*places, model.anchors.points])
        crossings, self._per_deflection = Tracer(model.lens).in_main_plane(all_places)
        self._binned = templates.binned(crossings)

    def products(self, misfit: Misfit) -> np.ndarray:
        """Return t.r as [mass, masked pixel], once the source and the lens have readjusted."""
        perturbations = self._perturbations
        linearised = perturbations.linearised
        half_gradient = linearised.pulled_back(-misfit.dirty, misfit.priors, misfit.field)
        step = -perturbations.root @ (half_gradient @ perturbations.root)
        dirty = misfit.dirty - perturbations.likelihood.term.apply(linearised.sky_change(step))
        priors = misfit.priors + linearised.residual_jacobian @ step[: linearised.nparametric]
        per_deflection = np.einsum("ni,nij->nj", self._pulls(dirty, priors), self._per_deflection)
        return self._templates.products(self._binned, -per_deflection)

    def _pulls(self, dirty: np.ndarray, priors: np.ndarray) -> np.ndarray:
        """Return the rise in log evidence for each arcsec that a ray moves: [ray, 2]."""
        evaluation = self._perturbations.evaluation
        gradient = self._perturbations.linearised.light_gradient
        at_rays = (evaluation.sampling.spreading.T @ dirty)[: len(gradient)]
        of_points = [
            -np.einsum("kr,kra->ka", priors[rows].reshape(-1, 3), per_ray)
            for rows, per_ray in self._ties
        ]
        pulls = np.vstack([at_rays[:, None] * gradient, *of_points])
        # The source moves and grows with its frame, which the rays of the anchors set.
        model = evaluation.model
        on_frame = pulls.sum(axis=0) + np.vdot(pulls, self._rays) * self._anchor_rays
        return np.vstack([pulls, -model.anchors.weights[:, None] * on_frame]) / model.frame.size

    def maps(self, noise: np.ndarray, advance: Callable[[float], None]) -> ScanMaps:
        """Return the maps of the data. `noise` is [draw, masked pixel].

        t.Wt is the variance of t.r over simulations whose sources are drawn from the prior.
        """
        field = self._perturbations.evaluation.model.field
        field_sigmas = field.node_sigmas if field else np.zeros(0)

        def simulate(number: int) -> np.ndarray:
            random = np.random.default_rng([0, number])
            priors = random.standard_normal(len(self._best.priors))
            return self.products(Misfit(noise[number], priors, random.normal(0, field_sigmas)))

        variance = np.full(1, 1e-30)
        for done, products in enumerate(in_threads(simulate, range(len(noise)), self._nthreads)):
            variance = variance + products**2 / len(noise)
            advance(done / len(noise))
        expected = np.sqrt(variance)
        return ScanMaps(self.products(self._best) / expected, expected)

    def null_gains(self, maps: ScanMaps, noise: np.ndarray) -> list[float]:
        """Return the highest gains of two simulated scans for each draw of `noise`.

        Each source is drawn from the posterior. So it has the real source's sharp features, which
        the prior smooths, and what that leaves is in the simulations too. The second scan of a
        pair has the noise and the source's error negated.
        """
        perturbations = self._perturbations
        linearised = perturbations.linearised
        best = self._best
        of_best = self.products(Misfit(np.zeros(len(best.dirty)), best.priors, best.field))

        def simulate(number: int) -> list[float]:
            random = np.random.default_rng([1, number])
            error = perturbations.root @ random.standard_normal(linearised.size)
            parametric, field = np.split(error, [linearised.nparametric])
            priors = linearised.residual_jacobian @ parametric
            of_errors = self.products(Misfit(noise[number], priors, field))
            return [highest_gain((of_best + sign * of_errors) / maps.expected) for sign in (1, -1)]

        pairs = in_threads(simulate, range(len(noise)), self._nthreads)
        return [gain for pair in pairs for gain in pair]

    def injected_gains(
        self, maps: ScanMaps, change: Callable[[Lens], Lens], noise: np.ndarray
    ) -> np.ndarray:
        """Return the map of the gain, in simulated data whose lens has a `change`."""
        before = self._perturbations.evaluation
        after = self._perturbations.evaluate(change)
        dirty = noise + before.dirty_residual - after.dirty_residual
        priors = 2 * before.residuals - after.residuals
        products = self.products(Misfit(dirty, priors, self._best.field))
        return ScanMaps(products / maps.expected, maps.expected).gain

    @property
    def _nthreads(self) -> int:
        return self._perturbations.likelihood.inverter.gridder.nthreads
