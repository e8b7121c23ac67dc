"""Fit one kind of composite model, and give it its evidence."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.descent import Descended, Descent
from casa_lensmodel.inference.composite.lenses import off_pixel_centres
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.composite.settings import FITTING, GROWTH
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.likelihood.composite.spectrum import Forecast, best_spectrum
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.source.composite.field import Field, measurable_lattices
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.settings import FIELD
from casa_lensmodel.models.source.composite.source import LensedSource

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fitted:
    """A model at a minimum of its cost."""

    curvature: Curvature
    data_matrix: np.ndarray
    settled: bool

    @property
    def evaluation(self) -> Evaluation:
        return self.curvature.evaluation

    @property
    def model(self) -> LensedSource:
        return self.evaluation.model

    @property
    def logevidence(self) -> float:
        """The log evidence, marginalised over the source and over any free keys of the lens.

        That for this very lens, which a result reports, is `curvature.logevidence`.
        """
        return self.curvature.total_logevidence


def better(simple: Fitted, richer: Fitted | None, least_gain: float = GROWTH.least_gain) -> Fitted:
    """Return the `richer` model if it gains over `least_gain` in log evidence."""
    if richer and richer.logevidence > simple.logevidence + least_gain:
        return richer
    return simple


class Fitter:
    """Fits models to one data set. The `journal` remembers each fit, so a search can resume."""

    def __init__(self, observed: Observed, journal: Journal | None = None) -> None:
        self.observed = observed
        self.likelihood = observed.likelihood
        self.journal = journal or Journal()
        self._given_journal = journal

    def turned_to(self, inverter: Inverter) -> Fitter:
        """Return a fitter of changed data. Whoever gave the journal must tell it of the change."""
        return Fitter(Observed(inverter), self._given_journal)

    def fit(
        self,
        model: LensedSource,
        data_matrix: np.ndarray | None = None,
        *,
        closely: bool = False,
        max_chi2: float = math.inf,
    ) -> Fitted:
        """Descend from a model. Unless `closely`, the effort suits how well it can fit at all.

        `data_matrix` is that of a similar model. This raises `EvaluationError` if it fails, or if
        chi2 is above `max_chi2` while a point is still loosely tied, as it can then only rise.
        """
        model = off_pixel_centres(model, self.likelihood.pixels.grid)
        inputs = [model.lens.thetaE, closely, *model.vector]
        end = self.journal.recall(
            "composite", inputs, lambda: self._end(model, data_matrix, closely, max_chi2)
        )
        # The journal holds only the vector. Every descent ends with its points at the last tie.
        model = self._with_ties(model.moved(np.array(end["vector"])), math.inf)
        sampling = self.likelihood.sampling_for(model, end["tolerance"])
        linearised = Linearised(self.likelihood, self.likelihood.evaluate(model, sampling))
        curvature = Curvature(linearised, linearised.data_matrix)
        if len(model.lens_entries):
            self.journal.note(model.lens, curvature.logevidence)
        return Fitted(curvature, linearised.data_matrix, end["settled"])

    def final_fit(self, fitted: Fitted) -> Fitted:
        """Return a model at its very peak, with the images of its points in order of arrival."""
        model = fitted.model
        components = tuple(
            part.in_order_of_arrival(model.frame) if isinstance(part, Point) else part
            for part in model.components
        )
        ordered = replace(model, components=components)
        data_matrix = fitted.data_matrix if np.array_equal(ordered.vector, model.vector) else None
        return self.fit(ordered, data_matrix, closely=True)

    def refit(self, model: LensedSource, near: Fitted) -> Evaluation:
        """Descend from a model that has the entries of `near`, and nearly its values."""
        start = self.likelihood.evaluate(model, near.evaluation.sampling)
        descent = Descent(self.likelihood, start, near.data_matrix)
        return descent.run(lambda _: FITTING.least_gain, FITTING.max_steps).evaluation

    def _end(
        self, model: LensedSource, data_matrix: np.ndarray | None, closely: bool, max_chi2: float
    ) -> dict[str, Any]:
        """Return where the descents from a model end, in a form that the journal can store."""
        descended = self._descend(model, data_matrix, closely)
        while any(
            point.tie > self.observed.last_tie for point in descended.evaluation.model.points
        ):
            if descended.evaluation.chi2 > max_chi2:
                raise EvaluationError("a point fits worse than an envelope")
            tighter = self._with_ties(descended.evaluation.model, FITTING.tie_factor)
            descended = self._descend(tighter, descended.data_matrix, closely)
        end = descended.evaluation
        return {
            "vector": end.model.vector.tolist(),
            "tolerance": FITTING.sampling_of_excess * self._excess(end, closely),
            "settled": descended.settled,
        }

    def _excess(self, evaluation: Evaluation, closely: bool) -> float:
        return 0.0 if closely else self.observed.excess(evaluation)

    def _descend(
        self, model: LensedSource, data_matrix: np.ndarray | None, closely: bool
    ) -> Descended:
        """Descend, and do so again for as long as the model that is reached needs more rays."""
        likelihood = self.likelihood
        is_hurried = self.observed.is_costly and not closely
        floor = FITTING.least_gain_if_costly if is_hurried else FITTING.least_gain

        def least_gain(evaluation: Evaluation) -> float:
            return max(floor, FITTING.gain_of_excess * self._excess(evaluation, closely))

        def resampled(evaluation: Evaluation) -> Evaluation:
            tolerance = FITTING.sampling_of_excess * self._excess(evaluation, closely)
            sampling = likelihood.sampling_for(evaluation.model, tolerance)
            return likelihood.evaluate(evaluation.model, sampling)

        is_rough_field = model.field and not closely
        max_steps = FITTING.max_steps_with_field if is_rough_field else FITTING.max_steps
        start = resampled(likelihood.evaluate(model, likelihood.coarsest))
        for _ in range(FITTING.max_samplings):
            descent = Descent(likelihood, start, data_matrix, self.journal.changed)
            descended = descent.run(least_gain, max_steps)
            data_matrix = descended.data_matrix
            start = resampled(descended.evaluation)
            change = start.sky - descended.evaluation.sky
            if change @ likelihood.convolved(change) < FITTING.same_sky_gains * least_gain(start):
                break
        return descended

    def _with_ties(self, model: LensedSource, factor: float) -> LensedSource:
        """Return the model with its points tied more tightly by `factor`, up to the last tie."""
        components = tuple(
            part.with_tie(max(part.tie / factor, self.observed.last_tie))
            if isinstance(part, Point)
            else part
            for part in model.components
        )
        return replace(model, components=components)

    def with_field(self, fitted: Fitted, to_beat: float = -math.inf) -> Fitted | None:
        """Return the model with the field of highest evidence, or None if it can have none.

        Each round chooses the nodes for a power spectrum, fits the model, and forecasts the best
        spectrum for the next round. The best fit of any round is returned. The rounds end when
        1. the last one gained little,
        2. the next is forecast to gain little, or
        3. the log evidence `to_beat` is out of reach.
        The first two apply from the second round on. The third may stop a new field before any fit.
        """
        if not fitted.model.envelopes:
            return None
        if fitted.model.field:
            forecast = best_spectrum(fitted.curvature)
        else:
            field = self._field_for(fitted, np.full(FIELD.max_levels, FIELD.usual_sigma))
            if field is None:
                return None
            fitted, forecast = self._with_flat_field(fitted, field)
            if _is_forecast_to_lose(fitted, forecast, to_beat):
                return None
            # A sky that needs a stronger field than usual is too far from linear for a forecast.
            forecast = replace(forecast, sigmas=np.minimum(forecast.sigmas, FIELD.usual_sigma))
        best = None
        for _ in range(FITTING.max_field_rounds):
            field = self._field_for(fitted, forecast.sigmas)
            if field is None:
                break
            previous = fitted
            fitted = self.fit(replace(fitted.model, field=field), _matrix_for(field, fitted))
            log.debug(
                "Field of %d nodes, rms %s: chi2 %.1f, log evidence %.1f",
                len(field.entries),
                np.round(field.sigmas[: len(field.lattices.boxes)], 2),
                fitted.evaluation.chi2,
                fitted.logevidence,
            )
            gain = fitted.logevidence - previous.logevidence
            is_revision = best is not None
            best = better(best, fitted, 0.0) if best else fitted
            if is_revision and gain < self.least_gain(fitted, FITTING.settled_field_gain):
                break
            try:
                forecast = best_spectrum(fitted.curvature)
            except EvaluationError as error:
                log.debug("The field is not revised again: %s", error)
                break
            # A forecast assumes that the fit is at its minimum.
            promises_little = fitted.settled and forecast.gain < FITTING.settled_field_gain
            if is_revision and promises_little:
                break
            if _is_out_of_reach(fitted, gain, forecast, to_beat):
                break
        return best

    def least_gain(self, fitted: Fitted, usual: float) -> float:
        """Return the gain in log evidence below which a source is not worth revising again.

        It is more than `usual` behind a wrong lens, which no number of revisions will mend.
        """
        observed = self.observed
        # CLEAN fits the noise too, but removes less than 1 from chi2 for each pixel.
        beyond_noise = observed.excess(fitted.evaluation) - len(fitted.evaluation.sky)
        excess = max(beyond_noise, observed.in_peaks(fitted.evaluation))
        return max(usual, FITTING.hopeless_share * excess / 2)

    def _with_flat_field(self, fitted: Fitted, field: Field) -> tuple[Fitted, Forecast]:
        """Return a fit with a `field` that is yet zero, and the forecast of fitting that."""
        model = replace(fitted.model, field=field)
        evaluation = self.likelihood.evaluate(model, fitted.evaluation.sampling)
        linearised = Linearised(self.likelihood, evaluation)
        curvature = Curvature(linearised, linearised.data_matrix)
        flat = Fitted(curvature, linearised.data_matrix, fitted.settled)
        return flat, best_spectrum(curvature, linearised.half_gradient_with_walls)

    def _field_for(self, fitted: Fitted, sigmas: np.ndarray) -> Field | None:
        """Return the model's field with that power spectrum, on the nodes that suit it."""
        model = fitted.model
        evaluation = fitted.evaluation
        areas = evaluation.sampling.areas
        signal = model.modulated_brightness(evaluation.rays) * areas / self.likelihood.noise
        finest_arcsec = max(
            FIELD.finest_spacing_cells * self.observed.emission.cell,
            FIELD.finest_spacing_beams * self.observed.beam.width,
        )
        finest = finest_arcsec / model.frame.size
        rays_per_beam = self.observed.beam.shape.area / areas
        most = min(FIELD.max_nodes, FIELD.max_pixels_times_nodes // len(evaluation.sky))
        lattices = measurable_lattices(evaluation.rays, signal, rays_per_beam, sigmas, finest, most)
        if lattices is None:
            return None
        if model.field:
            return replace(model.field, sigmas=sigmas).on(lattices)
        return Field(lattices, sigmas, np.zeros(len(lattices.nodes)))


def _is_out_of_reach(fitted: Fitted, last_gain: float, forecast: Forecast, to_beat: float) -> bool:
    """Say whether further rounds of a field would still leave its log evidence below `to_beat`.

    They are taken to gain at most twice what the last one did, or twice what is forecast.
    """
    at_best = fitted.logevidence + 2 * max(last_gain, forecast.gain)
    return at_best < to_beat or _is_forecast_to_lose(fitted, forecast, to_beat)


def _is_forecast_to_lose(fitted: Fitted, forecast: Forecast, to_beat: float) -> bool:
    """Say whether a reliable forecast leaves a field's log evidence below `to_beat`."""
    is_reliable = fitted.settled and forecast.is_fading
    return is_reliable and fitted.logevidence + forecast.gain + FITTING.forecast_margin < to_beat


def _matrix_for(field: Field, fitted: Fitted) -> np.ndarray:
    """Return the `data_matrix` of a fit, carried over to the nodes of `field` as a preconditioner.

    The data barely measure a new node, so its row is left at zero.
    """
    model = fitted.model
    assert model.field is not None
    nodes = model.field.lattices.numbers_of(field.lattices.nodes)
    rows = np.concatenate(
        [np.arange(model.nparametric), np.where(nodes < 0, -1, model.nparametric + nodes)]
    )
    return np.pad(fitted.data_matrix, (0, 1))[np.ix_(rows, rows)]
