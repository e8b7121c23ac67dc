"""Find a composite source behind a held lens, or the lens and the source together.

As with the mesh, a fit has two halves. `locate` grows a source behind each starting lens, and
`complete` follows the valley of the best, asks whether it is a lens at all, and checks it.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.checks.convergence import (
    at_prior_limits,
    rival_notice,
    unplaced_galaxies,
)
from casa_lensmodel.inference.checks.lens_odds import no_lens_notices
from casa_lensmodel.inference.checks.prior_dominance import prior_dominance
from casa_lensmodel.inference.composite.checks import unsettled_notice
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.growth import Growth, distinct
from casa_lensmodel.inference.composite.lenses import FreeLenses, space_of
from casa_lensmodel.inference.composite.nested import sample_valley
from casa_lensmodel.inference.composite.no_lens import lens_logodds
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.composite.settings import GROWTH, VALLEY
from casa_lensmodel.inference.composite.valley import Valley, follow_valley
from casa_lensmodel.inference.fit import SearchPlan
from casa_lensmodel.inference.optimise.background import in_background
from casa_lensmodel.inference.optimise.candidates import find_modes
from casa_lensmodel.inference.optimise.journal import Best, Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.outcome import LensPosterior, Outcome
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.posterior.samples import second_moments
from casa_lensmodel.inference.starting_lenses import StartingLenses, starting_lenses, wider_starts
from casa_lensmodel.likelihood.composite.outside import is_stray
from casa_lensmodel.likelihood.composite.tracks import Track, stratified
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Grown:
    """The models that a search has grown on one data set, best first."""

    fitter: Fitter
    request: SourceRequest
    fits: Sequence[Fitted]

    @property
    def best(self) -> Fitted:
        return self.fits[0]

    @property
    def lens(self) -> Lens:
        return self.best.model.lens

    @property
    def leaves_residual(self) -> bool:
        """Whether the best model plainly does not fit the data."""
        return self.fitter.observed.misfits(self.best.evaluation)

    @property
    def is_contradicted(self) -> bool:
        """Whether the best model leaves a residual, or puts bright images where none was seen."""
        return self.leaves_residual or self.fitter.observed.is_implausible(self.best.model)

    @property
    def loses_to_no_lens(self) -> bool:
        """Whether a sky with no lens explains the data clearly better than the best model."""
        return lens_logodds(self.fitter, self.best, self.request) < -GROWTH.rival_margin

    def followed_to(self, inverter: Inverter) -> Grown:
        """Return the same models, fitted to slightly changed data or within another mask."""
        fitter = self.fitter.turned_to(inverter)
        growth = Growth(fitter, self.request)
        near = [
            fitted.model
            for fitted in self.fits
            if fitted.logevidence > self.best.logevidence - 2 * GROWTH.rival_margin
        ]
        if not np.array_equal(inverter.mask, self.fitter.observed.inverter.mask):
            near = [self._without_strays(model) for model in near]
        return Grown(fitter, self.request, growth.resumed(near))

    def _without_strays(self, model: LensedSource) -> LensedSource:
        """Drop the added envelopes that have left the mask. The growth replaces any it needs."""
        inverter = self.fitter.observed.inverter
        added = model.components[len(self.request.components) :]
        strays = [
            part for part in added if isinstance(part, Envelope) and is_stray(inverter, model, part)
        ]
        if not strays:
            return model
        log.info("%d envelope(s) have strayed beyond the mask, and are dropped", len(strays))
        kept = [part for part in model.components if all(part is not stray for stray in strays)]
        keeps_field = any(isinstance(part, Envelope) and part.is_modulated for part in kept)
        return replace(model, components=tuple(kept), field=model.field if keeps_field else None)


@dataclass(frozen=True)
class CompositeFit:
    """The best model, with the uncertainty of its lens."""

    fitter: Fitter
    fitted: Fitted
    tracks: Sequence[Track]
    outcome: Outcome


def invert(inverter: Inverter, request: SourceRequest, lens: Lens) -> Grown:
    """Return the source of highest evidence behind a held lens."""
    fitter = Fitter(Observed(inverter))
    start = LensedSource(HeldLens(lens), np.zeros(0), fitter.observed.anchors)
    return Grown(fitter, request, Growth(fitter, request).run([start]))


def tracks_through(
    fitter: Fitter, fitted: Fitted, excursions: Sequence[Sequence[Lens]]
) -> list[Track]:
    """Return the tracks of a held lens whose `excursions` lie one sigma to one side or both."""
    random = np.random.default_rng(0)
    tracks = []
    for ends in excursions:
        stations = {0.0: fitted.model}
        for distance, lens in zip((1.0, -1.0), ends, strict=False):
            try:
                stations[distance] = fitter.refit(fitted.model.behind(lens), fitted).model
            except EvaluationError as error:
                log.warning("The errors leave out one excursion of the lens: %s.", error)
        distances = sorted(stations)
        if len(distances) > 1:
            models = [stations[distance] for distance in distances]
            draws = special.ndtri(stratified(VALLEY.nsamples, random))
            tracks.append(Track(np.array(distances), models, draws, is_linear=True))
    return tracks


class _Race:
    """Sources of components alone, grown side by side behind free lenses.

    Attributes:
        first_leaders: the best models after a first try, best first.
    """

    def __init__(
        self,
        objective: Objective,
        growth: Growth,
        starts: StartingLenses,
        more_starts: Sequence[Lens],
    ) -> None:
        space = starts.space
        if more_starts:  # The priors must hold all the starts.
            space = space.around(space.start, [*starts.close, *starts.rough, *more_starts])
        self._objective = replace(objective, space=space)
        self._growth = growth
        self._family = FreeLenses(space)
        self._lenses = [*map(space.admitted, more_starts), *starts.close, *starts.rough]
        self._best_starts = self._lenses[: len(more_starts) + 1]
        objective.journal.begin("descent")
        self._sources = self._empty_sources(self._lenses)
        self.first_leaders = growth.without_field(self._sources, persists=False)

    def leaders(self) -> list[Fitted]:
        """Return the best models, after a second try if the first may have lost the lens."""
        return self._growth.with_second_try(self.first_leaders, self._sources[0], self._trusted)

    def _empty_sources(self, lenses: Sequence[Lens]) -> list[LensedSource]:
        anchors = self._growth.observed.anchors
        vectors = map(self._objective.space.vector, dict.fromkeys(lenses))
        return [LensedSource(self._family, vector, anchors) for vector in vectors]

    def _trusted(self) -> list[LensedSource]:
        """Return the best starts, and the lens that a mesh finds from all on tapered data."""
        mode = find_modes(self._objective, self._lenses, [], blurred=True)[0]
        self._objective.journal.begin("descent")
        return self._empty_sources([*self._best_starts, self._objective.space.lens(mode.vector)])


def locate(
    objective: Objective,
    request: SourceRequest,
    plan: SearchPlan,
    more_starts: Sequence[Lens] = (),
    shortcut: Callable[[Grown], Grown | None] = lambda _: None,
) -> Grown:
    """Grow a source behind each starting lens. Only the data of the objective's mesh are used.

    `shortcut` sees the first models of components alone, and may return a finished one.
    """
    user_lenses = [plan.start] if plan.start else []
    starts = starting_lenses(objective, user_lenses, plan.seed)
    fitter = Fitter(Observed(objective.likelihood.main), objective.journal)
    growth = Growth(fitter, request)
    race = _Race(objective, growth, starts, more_starts)
    if finished := shortcut(Grown(fitter, request, race.first_leaders)):
        return finished
    rivals = race.leaders()
    if growth.is_lost(rivals[0]) and not objective.space.sought:
        tried = [*more_starts, *starts.close]
        if wider := wider_starts(replace(objective, space=starts.space), tried, plan.seed):
            others = _Race(objective, growth, starts, [*wider, *more_starts]).leaders()
            rivals = max(rivals, others, key=lambda fits: fits[0].logevidence)
    return Grown(fitter, request, growth.with_fields(rivals))


def complete(grown: Grown, plan: SearchPlan, known_logodds: float | None = None) -> CompositeFit:
    """Climb to the peak of the best model, check it, and return it with its errors.

    `known_logodds` are those of the lens against none, if another source has already given them.
    """
    fitter = grown.fitter
    journal = fitter.journal
    journal.begin("peak")
    fitted = fitter.final_fit(grown.best)
    journal.offer(Best(fitted.model.lens, fitted.curvature.logevidence, "errors"))
    space = space_of(fitted.model)
    journal.begin("errors")
    valley, logodds = _valley_and_odds(grown, fitted, plan, known_logodds)

    notices: list[Notice] = []
    remarks: list[Notice] = []
    posterior = None
    laplace_logevidence = fitted.logevidence
    fitted = valley.fitted
    rivals = [rival for rival in distinct([fitted, *grown.fits[1:]]) if rival is not fitted]
    close = [
        rival for rival in rivals if rival.logevidence > fitted.logevidence - GROWTH.rival_logodds
    ]
    if plan.posterior != "none":
        posterior, notices = _posterior(fitter, valley, space, plan)
        logodds += posterior.total_logevidence - laplace_logevidence
        errors = np.sqrt(np.diag(posterior.covariance)).tolist()
        errors_by_key = dict(zip(space.reported, errors, strict=True))
        remarks = prior_dominance(space.priors, errors_by_key, fitted.model.lens)
        notices = [*notices, *unplaced_galaxies(space, errors_by_key, fitted.model.lens)]
        posterior = _with_rivals(posterior, fitted, close)

    notices += at_prior_limits(space, fitted.model.lens_entries)
    if not valley.settled:
        notices.append(unsettled_notice())
    if close:
        notices.append(rival_notice(in_lens_errors=True))
    notices += no_lens_notices(logodds)
    outcome = Outcome(
        lens=fitted.model.lens,
        logevidence=fitted.curvature.logevidence,
        alternatives=[(rival.model.lens, rival.curvature.logevidence) for rival in rivals],
        notices=notices,
        remarks=remarks,
        lens_logodds=logodds,
        posterior=posterior,
    )
    return CompositeFit(fitter, fitted, valley.tracks, outcome)


def _valley_and_odds(
    grown: Grown, fitted: Fitted, plan: SearchPlan, known_logodds: float | None
) -> tuple[Valley, float]:
    """Return the valley about a peak, and Laplace's log odds of its lens against none.

    A model that is plainly wrong has no valley worth following, and gets Laplace's errors.
    """
    fitter = grown.fitter
    straight = grown.leaves_residual or plan.posterior == "none"
    if known_logodds is not None:
        return follow_valley(fitter, fitted, plan.seed, straight=straight), known_logodds
    if straight:
        logodds = lens_logodds(fitter, fitted, grown.request)
        return follow_valley(fitter, fitted, plan.seed, straight=True), logodds

    def follow(journal: Journal) -> Valley:
        return follow_valley(Fitter(fitter.observed, journal), fitted, plan.seed)

    nthreads = fitter.observed.inverter.gridder.nthreads
    with in_background(follow, fitter.journal, nthreads) as valley:
        logodds = lens_logodds(fitter, fitted, grown.request)
        if logodds >= -GROWTH.rival_margin:
            return valley(), logodds
    return follow_valley(fitter, fitted, plan.seed, straight=True), logodds


def _posterior(
    fitter: Fitter, valley: Valley, space: ParameterSpace, plan: SearchPlan
) -> tuple[LensPosterior, list[Notice]]:
    """Return the samples of the lens, and any warning about them."""
    distances = np.column_stack([track.draws for track in valley.tracks])
    weights = np.ones(len(distances))
    total_logevidence = valley.logevidence
    effective = None
    notices = []
    if plan.posterior == "nested":
        nested = sample_valley(fitter, valley, plan.seed)
        distances = nested.distances
        weights = nested.draws.weights
        total_logevidence = nested.logevidence
        effective = nested.draws.effective
        notices = nested.draws.notices
    vectors = valley.lens_entries(distances)
    is_allowed = np.array([(space.slack(vector) >= 0).all() for vector in vectors])
    if is_allowed.sum() > VALLEY.least_allowed_samples:
        vectors = vectors[is_allowed]
        weights = weights[is_allowed]
    weights = weights / weights.sum()
    lenses = [space.lens(vector) for vector in vectors]
    excursions = []
    for axis, track in enumerate(valley.tracks):
        ends = np.zeros((2, len(valley.tracks)))
        ends[:, axis] = np.quantile(track.draws, special.ndtr([1, -1]))
        excursions.append([space.lens(vector) for vector in valley.lens_entries(ends)])
    posterior = LensPosterior(
        space=space,
        lenses=lenses,
        weights=weights,
        covariance=second_moments(space, valley.fitted.model.lens, lenses, weights),
        prior_shift=np.zeros(len(space.reported)),
        excursions=excursions,
        total_logevidence=total_logevidence,
        effective_samples=effective,
    )
    return posterior, notices


def _with_rivals(
    posterior: LensPosterior, fitted: Fitted, rivals: Sequence[Fitted]
) -> LensPosterior:
    """Return the posterior of several modes, each weighted by its evidence.

    A rival's valley is not followed, so it is given the shape of the best model's.
    """
    if not rivals:
        return posterior
    lenses = list(posterior.lenses)
    weights = posterior.weights
    for rival in rivals:
        space = space_of(rival.model)  # It may have other units and priors than the best model's.
        scatter = np.array([space.vector(lens) for lens in posterior.lenses])
        vectors = rival.model.lens_entries + scatter - space.vector(fitted.model.lens)
        is_allowed = np.array([(space.slack(vector) >= 0).all() for vector in vectors])
        lenses += map(space.lens, vectors[is_allowed])
        odds = np.exp(rival.logevidence - fitted.logevidence)
        weights = np.append(weights, odds * posterior.weights[is_allowed])
    weights = weights / weights.sum()
    covariance = second_moments(posterior.space, fitted.model.lens, lenses, weights)
    return replace(posterior, lenses=lenses, weights=weights, covariance=covariance)
