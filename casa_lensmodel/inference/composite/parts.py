"""Add one component to a source: the user's next, or else an envelope or a point.

An unresolved clump fits as a point too. So wherever the two compete, the point must be clearly
better.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter, better
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.inference.composite.suggestions import (
    point_in_place_of,
    suggest,
    suggest_envelope,
    suggest_point,
    with_all_images,
)
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.request import ComponentRequest, SourceRequest
from casa_lensmodel.models.source.composite.source import LensedSource

log = logging.getLogger(__name__)

_ANY_ENVELOPE = ComponentRequest("sersic")
_ANY_POINT = ComponentRequest("point")


@dataclass(frozen=True)
class Parts:
    """Adds the components that `request` asks for, and up to `max_components` of its own."""

    fitter: Fitter
    request: SourceRequest
    max_components: int
    finds_points: bool

    def room(self, model: LensedSource) -> int:
        """Return how many more components a model may be given."""
        return len(self.request.components) + self.max_components - len(model.components)

    def with_all_requested(self, evaluation: Evaluation) -> Fitted | None:
        """Return the fit of all the user's components at once, or None if it fails.

        One that was fitted alone would leave its place for the brightest light. Those that have no
        place start on what the others leave.
        """
        likelihood = self.fitter.likelihood
        requests = self.request.components
        order = sorted(range(len(requests)), key=lambda number: not requests[number].is_placed)
        for number in order:
            suggestion = suggest(self.fitter.observed, evaluation, requests[number])
            if suggestion is None:
                return None
            model = evaluation.model.with_component(suggestion.component)
            evaluation = likelihood.evaluate(model, likelihood.sampling_for(model))
        components = tuple(model.components[k] for k in np.argsort(order))
        return self.tried(replace(model, components=components))

    def with_best(self, evaluation: Evaluation) -> Fitted | None:
        """Return the best of the models with one more component, or None if there is none."""
        fits = self.with_each(evaluation)
        if len(fits) > 1:
            envelope, point = fits
            return better(envelope, point, GROWTH.least_point_gain)
        return fits[0] if fits else None

    def with_each(self, evaluation: Evaluation) -> list[Fitted]:
        """Return the models with one more component. A point is dropped early if it fits worse."""
        fits: list[Fitted] = []
        for part in self._candidates(evaluation):
            max_chi2 = fits[0].evaluation.chi2 + GROWTH.point_chi2_margin if fits else math.inf
            if fitted := self.tried(evaluation.model.with_component(part), max_chi2):
                fits.append(fitted)
        return [self.with_core_as_point(fitted) for fitted in fits]

    def is_wanted(self, evaluation: Evaluation) -> bool:
        """Say whether the residual holds compact or diffuse light that a component could fit."""
        observed = self.fitter.observed
        if observed.significance(evaluation).max() > GROWTH.residual_sigma:
            return True
        gain = suggest_envelope(observed, evaluation, _ANY_ENVELOPE).gain
        return gain > GROWTH.residual_sigma**2

    def without_faint_point(self, fitted: Fitted) -> Fitted | None:
        """Return the fit without a point that may be only a clump, or None if it has none."""
        model = fitted.model
        if not (self.finds_points and model.points and model.is_lensed):
            return None
        (point,) = model.points
        lensed_flux = fitted.evaluation.sky.sum() * self.fitter.likelihood.pixels.area
        if point.images[:, 2].sum() > GROWTH.core_share * lensed_flux:
            return None
        return self.tried(replace(model, components=tuple(model.envelopes)))

    def with_round_envelopes(self, fitted: Fitted) -> Fitted | None:
        """Return the fit from a start whose flat envelopes are round, or None if none is flat.

        Before there is a field, an envelope can take the shape of a streak that the field will fit.
        It then stays in that shape, though it would serve better as a faint halo.
        """
        model = fitted.model
        components: list[Component] = []
        for part in model.components:
            values = part.values(model.frame)
            if isinstance(part, Envelope) and part.is_modulated and values["q"] < GROWTH.flat_q:
                start = values | {"q": 1.0, "n": 1.0}
                rounded = Envelope.at("sersic", start, model.frame, part.emission, part.constraints)
                components.append(replace(rounded, is_modulated=True))
            else:
                components.append(part)
        if tuple(components) == model.components:
            return None
        return self.tried(replace(model, components=tuple(components)))

    def tried(self, model: LensedSource, max_chi2: float = math.inf) -> Fitted | None:
        """Return the fit of a model, with all the images of its points, or None if it fails."""
        try:
            fitted = self.fitter.fit(model, max_chi2=max_chi2)
            components = tuple(
                with_all_images(self.fitter.observed, fitted.evaluation, part)
                if isinstance(part, Point)
                else part
                for part in fitted.model.components
            )
            if components != fitted.model.components:
                fitted = self.fitter.fit(replace(fitted.model, components=components))
        except EvaluationError as error:
            log.debug("A model is dropped: %s", error)
            return None
        log.debug(
            "%s: chi2 %.1f, log evidence %.1f; %s",
            " + ".join(part.profile for part in fitted.model.components),
            fitted.evaluation.chi2,
            fitted.logevidence,
            fitted.model.lens.summary(),
        )
        return fitted

    def _candidates(self, evaluation: Evaluation) -> list[Component]:
        """Return the components that could come next: the user's, or else those that suit."""
        model = evaluation.model
        observed = self.fitter.observed
        requested = self.request.components[len(model.components) :]
        if requested:
            suggestion = suggest(observed, evaluation, requested[0])
            return [suggestion.component] if suggestion else []
        if not (self.request.is_pixellated and self.room(model) > 0):
            return []
        envelope = suggest_envelope(observed, evaluation, _ANY_ENVELOPE)
        assert isinstance(envelope.component, Envelope)
        parts: list[Component] = [replace(envelope.component, is_modulated=True)]
        # With no lens, each image of a quasar is a point of its own.
        most_points = 1 if model.is_lensed else self.max_components
        if self.finds_points and len(model.points) < most_points:
            point = suggest_point(observed, evaluation, _ANY_POINT)
            if point and point.gain > GROWTH.point_fraction * envelope.gain:
                parts.append(point.component)
        return parts

    def with_core_as_point(self, fitted: Fitted) -> Fitted:
        """Return the model with a point in place of an unresolved envelope, if that is better."""
        model = fitted.model
        observed = self.fitter.observed
        if not (self.finds_points and model.is_lensed) or model.points or model.field:
            return fitted
        for envelope in model.envelopes:
            values = envelope.values(model.frame)
            if envelope.half_light_radius(values) > GROWTH.unresolved_beams * observed.beam.width:
                continue
            point = point_in_place_of(observed, model.frame, values)
            if point is None:
                continue
            others = [part for part in model.components if part is not envelope]
            with_point = self.tried(replace(model, components=(point, *others)))
            return better(fitted, with_point, GROWTH.least_point_gain)
        return fitted
