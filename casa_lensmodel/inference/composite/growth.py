"""Grow a source from nothing, one part at a time, for as long as the evidence rises.

The user's components come first. Then come a point or an envelope, more envelopes, and a field that
multiplies them. A source of few parts cannot give each image a patch of its own, so a wrong lens
fits badly. So the sources behind all the starting lenses grow side by side, and those that fall
behind drop out before the costly field is fitted.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter, better
from casa_lensmodel.inference.composite.lenses import entries_like
from casa_lensmodel.inference.composite.parts import Parts
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import LensedSource

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Runner:
    """A growing model."""

    fitted: Fitted
    is_grown: bool = False  # whether the field should be tried before any further envelope


class Growth:
    """Grows the source that `request` asks for, on the data of `fitter`."""

    def __init__(
        self,
        fitter: Fitter,
        request: SourceRequest,
        max_components: int = GROWTH.max_components,
        *,
        finds_points: bool = True,
    ) -> None:
        self._fitter = fitter
        self.observed = fitter.observed
        self._request = request
        self._parts = Parts(fitter, request, max_components, finds_points and request.is_auto)

    def run(self, starts: Sequence[LensedSource]) -> list[Fitted]:
        """Return the best model for each distinct lens that the `starts` lead to, best first."""
        return self.with_fields(self.without_field(starts))

    def with_second_try(
        self,
        rivals: list[Fitted],
        best_start: LensedSource,
        trusted: Callable[[], Sequence[LensedSource]],
    ) -> list[Fitted]:
        """Return the leading models of components alone, among the `rivals` and any others.

        The first parts of a complex source fit so badly that they can drag a good lens away. So if
        the source proves complex, it is grown again behind each of the `trusted` starts, which is
        held until the source has its components.
        """
        leader = rivals[0]
        if self._doubts_its_lens(leader, best_start):
            starts = list(trusted())
            if self._drags_its_lens(leader):
                starts.append(replace(leader.model, components=()))
            rivals = distinct([*rivals, *self._grown_behind_held(starts)])
        return rivals

    def is_lost(self, fitted: Fitted) -> bool:
        """Say whether components alone fit so badly that no start may have been near the lens."""
        observed = self.observed
        is_far = observed.excess(fitted.evaluation) > GROWTH.lost_share * observed.signal
        return self._request.is_pixellated and is_far and observed.misfits(fitted.evaluation)

    def with_fields(self, rivals: Sequence[Fitted]) -> list[Fitted]:
        """Return the `rivals`, best first, once the leader and any close one have tried a field."""
        best = self.with_field(rivals[0])
        gain = best.logevidence - rivals[0].logevidence
        finished = [best]
        for rival in rivals[1:]:
            if rival.logevidence + gain * GROWTH.field_share > rivals[0].logevidence:
                rival = self.with_field(rival, best.logevidence - GROWTH.rival_margin)
            finished.append(rival)
        return distinct(finished)

    def _grown_behind_held(self, starts: Sequence[LensedSource]) -> list[Fitted]:
        """Return the models that grow behind held lenses, which are freed in the end."""
        # The anomalies of a point would take up the errors of the held lens, so a core grows as an
        # envelope. It becomes a point once the lens is free, and the source then goes on growing.
        most = self._parts.max_components
        held_growth = Growth(self._fitter, self._request, most, finds_points=False)
        fits: list[Fitted] = []
        for start in starts:
            offsets = [fitted.model.lens_entries - start.lens_entries for fitted in fits]
            if any(np.linalg.norm(offset) < GROWTH.same_start_distance for offset in offsets):
                continue
            try:
                held = held_growth.without_field([start.behind(start.lens)])[0].model
            except EvaluationError:
                continue
            if fitted := self._parts.tried(held.behind_lens_of(start)):
                with_core = self._parts.with_core_as_point(fitted)
                fits += [fitted] if with_core is fitted else self._raced([_Runner(with_core)])
        return fits

    def with_components_regrown(self, fitted: Fitted) -> Fitted:
        """Return the better of a model with no field and one whose components start from nothing.

        This serves when the components were chosen behind a wrong lens. The better model then gets
        any further components that it needs, but no field.
        """
        fresh = self._grown_behind_held([replace(fitted.model, components=())])
        best = max([fitted, *fresh], key=lambda candidate: candidate.logevidence)
        return self._raced([_Runner(best)])[0]

    def with_source_regrown(self, fitted: Fitted) -> Fitted:
        """Return the better of a model and one whose whole source starts from nothing.

        Unlike `with_components_regrown`, this grows the field too before the lens is freed, so it
        serves a model that has one.
        """
        model = fitted.model
        empty = model.behind(model.lens).without_source()
        try:
            held = self.run([empty])[0].model
        except EvaluationError:
            return fitted
        freed = self._parts.tried(held.behind_lens_of(model))
        return better(fitted, self.with_field(freed), 0.0) if freed else fitted

    def resumed(self, models: Sequence[LensedSource]) -> list[Fitted]:
        """Return the models of an earlier `run`, fitted to these data and grown if they must be."""
        fits = distinct(list(filter(None, map(self._parts.tried, models))))
        if not fits:
            raise EvaluationError("the source cannot be fitted to the changed data")
        if self._parts.is_wanted(fits[0].evaluation):
            fits[0] = self.with_field(fits[0])
        return fits

    def without_field(
        self, starts: Sequence[LensedSource], *, persists: bool = True
    ) -> list[Fitted]:
        """Return the leading models of components alone, best first.

        Unless it `persists`, the growth stops if even the leader is far from fitting.
        """
        runners = [runner for start in starts for runner in self._first_parts(start)]
        if not runners:
            raise EvaluationError("no source can be fitted behind any starting lens")
        return self._raced(runners, persists=persists)

    def _raced(self, runners: list[_Runner], *, persists: bool = True) -> list[Fitted]:
        """Grow the `runners` side by side, and return those that stay in the race, best first."""
        number = 0
        while True:
            runners = self._leaders(runners, number)
            leader = runners[0].fitted
            # A core fits badly until its jet is added, but its images hold the lens meanwhile.
            gives_up = not (persists or _has_quad(leader)) and self._drags_its_lens(leader)
            if gives_up or all(runner.is_grown for runner in runners):
                return [runner.fitted for runner in runners]
            runners = list(filter(None, map(self._grown, runners)))
            if not runners:
                raise EvaluationError("one of the components of sourcemodel cannot be fitted")
            number += 1

    def with_field(self, fitted: Fitted, to_beat: float = -math.inf) -> Fitted:
        """Return the model with a field and any further components, if the evidence asks for them.

        They are given up once the log evidence `to_beat` is out of their reach.
        """
        if not self._request.is_pixellated:
            return fitted
        best = better(fitted, self._field_of(fitted, max(to_beat, fitted.logevidence)))
        best = self._without_needless_point(best)
        # Another start of the envelopes gains a little, which is nothing to a wrong lens.
        nearly_fits = self._fitter.least_gain(best, 0.0) < GROWTH.rival_margin
        if best.model.field and best.logevidence > to_beat and nearly_fits:
            best = self._with_other_start(best, self._parts.with_round_envelopes(best))
        for _ in range(GROWTH.max_components_after_field):
            if best.logevidence < to_beat or not self._parts.is_wanted(best.evaluation):
                break
            larger = self._parts.with_best(best.evaluation)
            least_gain = self._fitter.least_gain(best, GROWTH.least_gain)
            if larger is None or better(best, larger, least_gain) is best:
                break
            best = self._with_field_revised(larger, larger.logevidence)
        return best

    def _with_other_start(self, fitted: Fitted, other: Fitted | None) -> Fitted:
        """Return the better of two fits of one kind of model, after revising the other's field."""
        if other is None:
            return fitted
        return better(fitted, self._with_field_revised(other, fitted.logevidence), 0.0)

    def _without_needless_point(self, fitted: Fitted) -> Fitted:
        """Return the model without a faint point that was only a clump, which its field can fit."""
        extended = self._parts.without_faint_point(fitted) if fitted.model.field else None
        if extended is None:
            return fitted
        extended = self._with_field_revised(extended, fitted.logevidence)
        return better(extended, fitted, GROWTH.least_point_gain)

    def _with_field_revised(self, fitted: Fitted, to_beat: float) -> Fitted:
        """Return the model with its field fitted again, or as it is if that gains nothing."""
        return better(fitted, self._field_of(fitted, to_beat), 0.0)

    def _field_of(self, fitted: Fitted, to_beat: float) -> Fitted | None:
        """Return what `Fitter.with_field` does, or None if that fails."""
        try:
            return self._fitter.with_field(fitted, to_beat)
        except EvaluationError as error:
            log.debug("A field is left out: %s", error)
            return None

    def _first_parts(self, start: LensedSource) -> Iterator[_Runner]:
        """Yield the ways to begin behind one lens."""
        likelihood = self._fitter.likelihood
        try:
            empty = likelihood.evaluate(start, likelihood.coarsest)
        except EvaluationError:
            return
        if not any(request.is_placed for request in self._request.components):
            yield from map(_Runner, self._parts.with_each(empty))
        elif fitted := self._parts.with_all_requested(empty):
            yield _Runner(fitted)

    def _grown(self, runner: _Runner) -> _Runner | None:
        """Return the runner with one more component, or marked as grown if none helps.

        The result is None if the user's next component cannot be fitted behind its lens.
        """
        if runner.is_grown:
            return runner
        fitted = runner.fitted
        larger = self._parts.with_best(fitted.evaluation)
        if len(fitted.model.components) < len(self._request.components):
            return _Runner(larger) if larger else None
        if larger is None or better(fitted, larger) is fitted:
            return _Runner(fitted, is_grown=True)
        is_envelope = isinstance(larger.model.components[-1], Envelope)
        return _Runner(larger, is_envelope and self._is_slowing(fitted, larger))

    def _is_slowing(self, fitted: Fitted, larger: Fitted) -> bool:
        """Say whether the envelope that `larger` adds does so little that a field should follow."""
        if larger.logevidence - fitted.logevidence < GROWTH.field_after_gain:
            return True
        observed = self.observed
        removed = fitted.evaluation.chi2 - larger.evaluation.chi2
        if removed > GROWTH.field_after_fraction * observed.excess(fitted.evaluation):
            return False
        # A costly field takes as long as many envelopes, so they go on while they might suffice.
        removable = removed * self._parts.room(larger.model)
        return not observed.is_costly or removable < observed.excess(larger.evaluation)

    def _doubts_its_lens(self, fitted: Fitted, best_start: LensedSource) -> bool:
        """Say whether a model of components alone fits so badly that its lens may be wrong."""
        if self._drags_its_lens(fitted):
            return True
        if not self.observed.misfits(fitted.evaluation):
            return False
        # A double's core can pass for a quad, by bending the lens until its jet gives two images.
        moved = np.linalg.norm(fitted.model.lens_entries - best_start.lens_entries)
        return bool(moved > GROWTH.dragged_distance) or not _has_quad(fitted)

    def _drags_its_lens(self, fitted: Fitted) -> bool:
        """Say whether a source is so far from fitting that its lens is not worth following."""
        if len(fitted.model.components) < len(self._request.components):
            return False
        observed = self.observed
        return observed.excess(fitted.evaluation) > GROWTH.dragging_share * observed.signal

    def _leaders(self, runners: list[_Runner], number: int) -> list[_Runner]:
        """Return the runners that may still win after round `number`, best first."""
        by_model = {id(runner.fitted): runner for runner in runners}
        fits = distinct([runner.fitted for runner in runners], by_points=True)
        leader = by_model[id(fits[0])]
        remaining = self.observed.excess(leader.fitted.evaluation) / 2
        least = leader.fitted.logevidence - remaining - GROWTH.rival_margin
        most = GROWTH.max_rivals[min(number, len(GROWTH.max_rivals) - 1)]
        if not leader.fitted.model.is_lensed:
            most = 1  # With no lens, a wrong first part does not mislead the others.
        return [by_model[id(fitted)] for fitted in fits if fitted.logevidence > least][:most]


def _has_quad(fitted: Fitted) -> bool:
    """Say whether a model has a point with four images or more, which pin its lens."""
    return any(point.nimages >= 4 for point in fitted.model.points)


def distinct(fits: Sequence[Fitted], *, by_points: bool = False) -> list[Fitted]:
    """Return the fits, best first, without any whose lens is that of a better one.

    `by_points` keeps both of two such fits if they differ in their number of points.
    """
    kept: list[Fitted] = []
    for fitted in sorted(fits, key=lambda fitted: -fitted.logevidence):
        npoints = len(fitted.model.points)
        similar = [other for other in kept if not by_points or len(other.model.points) == npoints]
        if not any(_is_same_lens(fitted, other) for other in similar):
            kept.append(fitted)
    return kept


def _is_same_lens(fitted: Fitted, leader: Fitted) -> bool:
    offset = entries_like(fitted.model, leader.model) - leader.model.lens_entries
    if np.linalg.norm(offset) < GROWTH.same_lens_distance:
        return True
    sigmas = np.linalg.solve(leader.curvature.root[: len(offset), : len(offset)], offset)
    return bool(np.linalg.norm(sigmas) < GROWTH.same_lens_sigma)
