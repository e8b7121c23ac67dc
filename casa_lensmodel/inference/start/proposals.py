"""Choose starting lenses, by fitting several families of guesses to ever sharper images.

Each round smooths the CLEAN model less, gives the source more Gaussians, and keeps fewer trials.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.focusing import focusing_emission, focusing_images, reshaped
from casa_lensmodel.inference.start.parametric import Trial, add_gaussian, refine
from casa_lensmodel.inference.start.settings import ProposalSettings
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel, View
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.parallel.executor import Executor

log = logging.getLogger(__name__)


def propose(
    clean_model: SmoothedCleanModel,
    space: ParameterSpace,
    user_lenses: Sequence[Lens],
    seed: int,
    advance: Callable[[float], None],
    executor: Executor,
    settings: ProposalSettings,
) -> tuple[list[Lens], list[Lens]]:
    """Return the best lenses of the last round, best first, and any others that led early rounds.

    The early leaders matter because, with only a few beams across the lens, a richer source can
    make a wrong lens fit best. `user_lenses` join the guesses. `advance` is told the fraction of
    the work that is done.
    """
    dra, ddec = clean_model.middle
    round_lenses = [
        Lens(clean_model.radius * thetaE, dra=dra, ddec=ddec) for thetaE in settings.space_thetaE
    ]
    space = space.around(round_lenses[0], [*round_lenses, *user_lenses])
    guesses = [*user_lenses, *_guesses(clean_model, seed, settings)]
    if space.sought:
        random = np.random.default_rng([seed, 1])
        guesses = [_with_companions(space, lens, random, settings) for lens in guesses]
    trials = [Trial(space.admitted(lens)) for lens in guesses]
    early_leaders: list[Trial] = []
    nrounds = len(settings.rounds)
    for number, this_round in enumerate(settings.rounds):
        view = clean_model.view(this_round.blur)
        fit = partial(_fit, space, view, this_round.ngaussians, settings)
        if this_round.tries_other_shapes:
            # A source that is too simple drags every start to the same wrong shape.
            fit_shape = partial(fit, ["slope", "q", "pa"])
            trials += executor.map(fit_shape, _other_shapes(space, trials[: settings.nreshaped]))
        held = [] if this_round.frees_slope else ["slope"]
        fitted: list[Trial] = []
        for trial in executor.map(partial(fit, held), trials):
            fitted.append(trial)
            advance((number + len(fitted) / len(trials)) / nrounds)
        trials = _leaders(space, fitted, settings)[: this_round.nkept]
        misfits = [round(trial.misfit, 4) for trial in trials]
        log.debug("Blur %.3g: misfits %s", view.sigma, misfits)
        early_leaders += trials[: this_round.nremembered]

    misfit_limit = settings.final_misfit_ratio * trials[0].misfit
    best = [trial.lens for trial in trials if trial.misfit < misfit_limit]
    alternatives: list[Lens] = []
    for trial in early_leaders:
        if is_distinct(space, trial.lens, best + alternatives, settings.alternative_distance):
            alternatives.append(trial.lens)
    return best, alternatives


def _guesses(clean_model: SmoothedCleanModel, seed: int, settings: ProposalSettings) -> list[Lens]:
    """Return lenses that focus the emission, lenses that focus its peaks, and random ones."""
    view = clean_model.view(settings.focusing_blur)
    lenses = focusing_emission(clean_model, view, settings.nfocusing_emission)
    lenses += focusing_images(clean_model, view, settings.nfocusing_images)
    random = np.random.default_rng(seed)
    for _ in range(settings.nrandom):
        offset = settings.random_centre_sigma * clean_model.radius * random.standard_normal(2)
        dra, ddec = clean_model.middle + offset
        thetaE = clean_model.radius * random.uniform(*settings.random_thetaE)
        q = random.uniform(*settings.random_q)
        pa = random.uniform(0, 180)
        lenses.append(Lens(thetaE, q=q, pa=pa, dra=dra, ddec=ddec))
    return lenses


def _with_companions(
    space: ParameterSpace, lens: Lens, random: np.random.Generator, settings: ProposalSettings
) -> Lens:
    """Return a guess with a random place and size for each galaxy that is sought, and it lacks."""
    lacking = [prefix for prefix in space.sought if f"{prefix}thetaE" not in lens.keys]
    if not lacking:
        return lens
    lens = space.admitted(lens)
    for prefix in lacking:
        size = lens.thetaE * random.uniform(*settings.companion_thetaE)
        angle = random.uniform(0, 2 * np.pi)
        towards = np.array([np.sin(angle), np.cos(angle)])
        # The companion draws the images towards it, and makes them lie further apart.
        centre = np.array([lens.dra, lens.ddec]) - settings.companion_share * size * towards
        place = centre + lens.thetaE * random.uniform(*settings.companion_distance) * towards
        main = {
            "thetaE": lens.thetaE - settings.companion_share * size,
            "dra": centre[0],
            "ddec": centre[1],
        }
        companion = {"thetaE": size, "dra": place[0], "ddec": place[1]}
        lens = lens.changed(main | {prefix + key: value for key, value in companion.items()})
    return lens


def _other_shapes(space: ParameterSpace, trials: list[Trial]) -> list[Trial]:
    """Return new trials, with no source yet, for each lens in every shape that `space` allows."""
    new_trials = []
    for trial in trials:
        # Fixed parameters can make several shapes the same, and those are tried once.
        lenses = dict.fromkeys(space.admitted(lens) for lens in reshaped(trial.lens))
        new_trials += [Trial(lens) for lens in lenses]
    return new_trials


def _fit(
    space: ParameterSpace,
    view: View,
    ngaussians: int,
    settings: ProposalSettings,
    held: list[str],
    trial: Trial,
) -> Trial:
    """Return the trial fitted to `view`, with Gaussians added one at a time up to `ngaussians`.

    The lens's parameters named in `held` stay as they are.
    """
    free_space = space.holding(trial.lens, held)

    def refined(trial: Trial) -> Trial:
        if len(trial.gaussians) == ngaussians:
            return refine(free_space, view, trial, settings.final_evaluations)
        return refine(free_space, view, trial, settings.interim_evaluations)

    if len(trial.gaussians) > 0:
        trial = refined(trial)
    while len(trial.gaussians) < ngaussians:
        trial = refined(add_gaussian(free_space, view, trial))
    return trial


def is_distinct(space: ParameterSpace, lens: Lens, others: Sequence[Lens], distance: float) -> bool:
    """Return whether `lens` is more than `distance` from all the others, as vectors of `space`."""
    vector = space.vector(lens)
    return all(np.linalg.norm(vector - space.vector(other)) > distance for other in others)


def _leaders(space: ParameterSpace, trials: list[Trial], settings: ProposalSettings) -> list[Trial]:
    """Return the trials best first, without duplicates and without any that fit far worse."""
    leaders: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.misfit):
        if leaders and trial.misfit > settings.max_misfit_ratio * leaders[0].misfit:
            break
        lenses = [leader.lens for leader in leaders]
        if is_distinct(space, trial.lens, lenses, settings.duplicate_distance):
            leaders.append(trial)
    return leaders
