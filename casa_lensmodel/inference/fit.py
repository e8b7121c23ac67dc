"""Fit a lens: find its basin, climb to the peak, measure its width, and judge the result."""

from __future__ import annotations

import contextlib
import logging
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.checks.convergence import (
    convergence_checks,
    poor_strength,
    prior_dependence,
    prior_doubts,
    unchecked_prior,
)
from casa_lensmodel.inference.checks.prior_sensitivity import (
    ANOTHER_LENS,
    shifted_peak,
    strongest_challenger,
)
from casa_lensmodel.inference.optimise.anneal import anneal
from casa_lensmodel.inference.optimise.candidates import find_modes
from casa_lensmodel.inference.optimise.gauss_newton import coordinates_about
from casa_lensmodel.inference.optimise.journal import Best
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.stencil import Peak, Stencil
from casa_lensmodel.inference.posterior.nested import Sampling, sample
from casa_lensmodel.inference.posterior.samples import Posterior, offsets
from casa_lensmodel.inference.start.proposals import propose
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)

_CONTENDER = 80.0  # a mode this little behind in cost is climbed too
_MOST_CLIMBED = 3
_OUT = 300.0  # a mode this far behind in log evidence needs no second opinion
_ONE_MODE = 5.0  # in sigma
_MOST_CLIMBS = 3  # of one mode
_FAILURES = (EvaluationError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class SearchPlan:
    """`start` is the user's own lens."""

    start: Lens | None = None
    method: str = "auto"
    posterior: str = "gaussian"
    seed: int = 0
    blurred: bool = False  # whether to locate the lens only roughly

    @property
    def stages(self) -> list[str]:
        descent = ["anneal"] if self.method == "anneal" else ["coarse", "descent"]
        nested = ["nested"] if self.posterior == "nested" else []
        return ["start", *descent, "peak", "errors", *nested, "products"]


@dataclass(frozen=True)
class Mode:
    vector: np.ndarray
    strength: float


@dataclass(frozen=True)
class Fit:
    """Each notice is a reason to doubt the lens. `likelihood` holds the prior of `solution`."""

    likelihood: Likelihood
    solution: Solution
    notices: list[Notice]
    alternatives: list[Solution] = field(default_factory=list)
    posterior: Posterior | None = None
    sampling: Sampling | None = None
    under_adaptive_prior: Lens | None = None
    best_strength: float | None = None  # where another was given

    @property
    def lens(self) -> Lens:
        return self.solution.system.plane.lens

    @property
    def keys(self) -> list[str]:
        """Those that the arrays here run over."""
        return self.posterior.space.reported if self.posterior else self.lens.keys_in_use

    @property
    def prior_shift(self) -> np.ndarray:
        """How far an adaptive source prior would move each key."""
        return offsets([self.under_adaptive_prior or self.lens], self.lens, self.keys)[0]

    @property
    def covariance(self) -> np.ndarray:
        """The width of the peak, and the shift as a systematic error."""
        assert self.posterior is not None
        shift = self.prior_shift * ~np.isin(self.keys, self.posterior.space.fixed_keys)
        return self.posterior.covariance + np.outer(shift, shift)

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.keys, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def remarks(self) -> list[Notice]:
        """Warnings that cast no doubt on the mode."""
        widths = (
            np.sqrt(np.diag(self.posterior.covariance)) if self.posterior else 0 * self.prior_shift
        )
        strengths = self.solution.strength, self.best_strength or self.solution.strength
        return prior_dependence(self.prior_shift, widths, self.keys) + poor_strength(*strengths)

    @property
    def excursions(self) -> list[list[Lens]]:
        """Lenses one sigma from the best, along each axis of the covariance."""
        shifted = [[self.under_adaptive_prior]] if self.under_adaptive_prior else []
        return self.posterior.excursions() + shifted if self.posterior else []


def fit_lens(objective: Objective, plan: SearchPlan) -> Fit:
    """The most probable lens."""
    return complete(*locate(objective, plan), plan)


def locate(objective: Objective, plan: SearchPlan) -> tuple[Objective, list[Mode]]:
    """The basins of the evidence, best first, and the objective with its space laid about them."""
    likelihood, journal = objective.likelihood, objective.journal
    given = [plan.start] if plan.start else []

    def proposed() -> list[list[dict[str, Any]]]:
        # A sketch is too blurred to say anything of the further keys.
        smooth = objective.space.holding(objective.space.start, objective.space.extras)
        if smooth.extras:
            return [[asdict(smooth.start)], []]
        clean_model = SmoothedCleanModel(
            likelihood.main.data, likelihood.main.mask, likelihood.main.cleaned
        )
        groups = propose(clean_model, smooth, given, plan.seed, journal.advance, objective.executor)
        close, rough = (list(map(asdict, group)) for group in groups)
        earlier = journal.memory.get(journal.EARLIER_LENS)
        return [[*close, earlier] if earlier else close, rough]

    journal.begin("start")
    groups = journal.recall("start", [], proposed)
    close, rough = (list(map(Lens.from_state, group)) for group in groups)
    space = objective.space.around(close[0], close + rough + given)
    close, rough = (list(map(space.admitted, each)) for each in (close, given + close[:1] + rough))
    close += list(map(space.admitted, given)) if space.extras else []
    journal.offer(Best(space.start))
    log.info("The first starting lens is %s", space.start.summary())
    # A given strength is that of the adaptive prior, which comes later.
    uniform = replace(objective, space=space)
    uniform = replace(uniform, strength=None) if likelihood.main.options.adaptive else uniform
    if plan.method == "anneal" and not plan.blurred:
        modes = _annealed(uniform, given + close, plan.seed)
    else:
        found = find_modes(uniform, rough, close, blurred=plan.blurred)
        modes = [Mode(each.vector, each.solution.strength) for each in found]
    return replace(objective, space=space), modes


def _annealed(objective: Objective, lenses: list[Lens], seed: int) -> list[Mode]:
    """Anneal from each of the lenses that does not lie in a mode that is already known."""
    space, modes = objective.space, list[Mode]()
    for start in (space.vector(space.admitted(lens)) for lens in lenses):
        if all(np.linalg.norm(start - mode.vector) > ANOTHER_LENS for mode in modes):
            try:
                modes.append(Mode(*anneal(objective, start, seed)))
            except _FAILURES as error:
                log.debug("A start is dropped: %s", error)
    if not modes:
        raise EvaluationError("the evidence cannot be computed at any starting lens, or near one")
    return modes


def complete(objective: Objective, modes: list[Mode], plan: SearchPlan) -> Fit:
    """Climb the leading modes, rank them all by their evidence, and give the best its errors."""
    space, journal = objective.space, objective.journal
    journal.begin("peak")
    peak, likelihood, solution, others = _ranked(objective, modes, plan.seed)
    journal.offer(Best(space.lens(peak.vector), solution.logevidence, "errors"))

    posterior, sampling, shifted = None, None, None
    objective = replace(objective, likelihood=likelihood)
    notices = convergence_checks(objective, peak, solution, others)
    journal.begin("errors")
    if not likelihood.main.options.adaptive:
        near = [each for each in others[:1] if each.logevidence > solution.logevidence - _OUT]
        lenses = [space.start, *(each.system.plane.lens for each in near)]
        challenger, rests = strongest_challenger(objective, peak, lenses), True
        if plan.posterior != "none" and not peak.jagged:
            try:
                shifted, rests = shifted_peak(objective, peak, solution, plan.seed)
            except _FAILURES as error:
                notices.append(unchecked_prior(error))
        notices += prior_doubts(challenger, rests=rests)
    if plan.posterior == "gaussian":
        posterior = Posterior.gaussian(space, peak, plan.seed)
    if plan.posterior == "nested":
        sampling = sample(objective, peak, solution, plan.seed)
        posterior, notices = sampling.posterior, notices + sampling.notices
    free = replace(objective, strength=None)
    strength = free.true_strength(peak.vector, solution.strength) if objective.strength else None
    return Fit(likelihood, solution, notices, others, posterior, sampling, shifted, strength)


def _ranked(
    objective: Objective, modes: list[Mode], seed: int
) -> tuple[Peak, Likelihood, Solution, list[Solution]]:
    """The highest peak with its inversion, and the solutions of the other modes."""
    # The paper's log det can put distant modes in the wrong order, so weigh each in full first.
    weighed: list[tuple[float, Mode, Solution | None]] = []
    if len(modes) > 1:
        for mode in modes:
            with contextlib.suppress(EvaluationError):
                solution = _inverted(objective, mode.vector, 0.0)[1]
                weighed.append((objective.cost(mode.vector, solution), mode, solution))
    weighed.sort(key=lambda each: each[0])
    if not any(mode is modes[0] for _, mode, _ in weighed):
        # The leader is climbed even if it could not be weighed.
        weighed.insert(0, (weighed[0][0] if weighed else 0.0, modes[0], None))
    climbed: list[tuple[Peak, Likelihood, Solution]] = []
    others: list[Solution] = []
    failure: Exception | None = None
    for cost, mode, unclimbed in weighed:
        if any(peak.distance(mode.vector) < _ONE_MODE for peak, _, _ in climbed):
            continue
        if climbed and (cost > weighed[0][0] + _CONTENDER or len(climbed) == _MOST_CLIMBED):
            others += [unclimbed] if unclimbed else []
            continue
        try:
            peak, strength = _climb(objective, mode, seed)
            if all(other.distance(peak.vector) >= _ONE_MODE for other, _, _ in climbed):
                climbed.append((peak, *_inverted(objective, peak.vector, strength)))
        except _FAILURES as error:
            # A mode that was weighed stays on as a rival. Nothing may silently replace the leader.
            if not unclimbed:
                raise
            failure = error
            others.append(unclimbed)
    if not climbed:
        raise EvaluationError(f"no peak of the evidence can be climbed: {failure}")
    climbed.sort(key=lambda each: objective.cost(each[0].vector, each[2]))
    others += [each[2] for each in climbed[1:]]
    return *climbed[0], sorted(others, key=lambda each: -each.logevidence)


def _inverted(
    objective: Objective, vector: np.ndarray, strength: float
) -> tuple[Likelihood, Solution]:
    """In full, as `lensinvert` would; `strength` is the best one of a uniform prior, if known."""
    known = None if objective.likelihood.main.options.adaptive else strength or None
    lens = objective.space.lens(vector)
    return adaptive.invert(objective.likelihood, lens, objective.strength or known)


def _climb(objective: Objective, mode: Mode, seed: int) -> tuple[Peak, float]:
    """Return the peak and its strength.

    It is climbed again if the strength or the prior was stale, or if the climb failed.
    """
    vector, strength, adapts = (
        mode.vector,
        mode.strength,
        objective.likelihood.main.options.adaptive,
    )
    peak, steady, failure = None, False, None
    for attempt in range(_MOST_CLIMBS):
        try:
            if adapts:
                lens = objective.space.lens(vector)
                likelihood, solution = adaptive.invert(
                    objective.likelihood, lens, objective.strength, quick=True
                )
                objective, strength = replace(objective, likelihood=likelihood), solution.strength
            elif peak is None:
                strength = objective.true_strength(vector, strength)
            start, near = objective.usable_near(vector, strength)
            coordinates = coordinates_about(objective, start, near)
            peak = Stencil(objective, coordinates, near, seed + attempt).climb()
            vector = peak.vector
            steady = peak.distance(start) < (2 if adapts else 1) * _ONE_MODE
            if not (steady or adapts):
                strength = objective.true_strength(vector, strength)
                steady = 0.6 < strength / near.strength < 1.6
        except _FAILURES as error:
            log.info("A climb failed (%s), and starts again close by", error)
            vector, steady, failure = objective.beside(vector, attempt), False, error
            continue
        if (steady and peak.settled) or peak.jagged:
            break
    if peak is None:
        raise EvaluationError(f"the peak of the evidence cannot be climbed: {failure}")
    return replace(peak, settled=peak.settled and steady), strength
