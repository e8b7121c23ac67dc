"""A race between starting lenses of several families, on ever sharper sketches."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..lens.model import Lens
from ..parallel.crew import Crew
from ..search.space import ParameterSpace
from .focusing import focusing_emission, focusing_images, reshaped
from .parametric import Trial, refined, with_blob
from .sketch import Sketch, View

log = logging.getLogger(__name__)

# The blur, the Gaussians in the source, and the trials that go on.
_HEATS = ((0.12, 1, 12), (0.07, 3, 10), (0.045, 5, 6), (0.025, 7, 4))
_RANDOM_STARTS = 10
_RESHAPED = 2  # of the leaders of the first heat
_SAME = 0.04  # the distance between the vectors of two trials that are one
_BEHIND = 4.0  # a misfit this many times the best is out of the race
_FINALIST = 2.5


def propose(
    sketch: Sketch, space: ParameterSpace, given: Sequence[Lens], seed: int,
    advance: Callable[[float], None], crew: Crew,
) -> tuple[list[Lens], list[Lens]]:  # fmt: skip
    """The finalists, best first; and the winners of the early heats, where they differ from those.

    With only a few beams across the lens, a richer source can make a wrong lens win.
    """
    winners: list[Trial] = []
    dra, ddec = sketch.middle
    sizes = [Lens(sketch.radius * size, dra=dra, ddec=ddec) for size in (0.8, 0.4, 1.5)]
    space = space.around(sizes[0], [*sizes, *given])
    trials = [Trial(space.admitted(lens)) for lens in [*given, *_entrants(sketch, seed)]]
    for number, (blur, nblobs, kept) in enumerate(_HEATS):
        view, held = sketch.view(blur), [] if number == len(_HEATS) - 1 else ["slope"]
        if number == 1:
            # A source that is too simple drags every start to the same wrong shape.
            shapes = [
                Trial(lens)
                for trial in trials[:_RESHAPED]
                for lens in dict.fromkeys(space.admitted(each) for each in reshaped(trial.lens))
            ]
            trials += crew.map(partial(_grown, space, ["slope", "q", "pa"], view, nblobs), shapes)
        for k, trial in enumerate(crew.map(partial(_grown, space, held, view, nblobs), trials[:])):
            trials[k] = trial
            advance((number + (k + 1) / len(trials)) / len(_HEATS))
        trials = _leaders(space, trials)[:kept]
        log.debug("Blur %.3g: misfits %s", view.sigma, [round(t.misfit, 4) for t in trials])
        winners += trials[:2] if number < 2 else []
    close = [trial.lens for trial in trials if trial.misfit < _FINALIST * trials[0].misfit]
    rough: list[Lens] = []
    for lens in (trial.lens for trial in winners):
        if _distinct(space, lens, close + rough, 3 * _SAME):
            rough.append(lens)
    return close, rough


def _entrants(sketch: Sketch, seed: int) -> list[Lens]:
    view, random = sketch.view(0.05), np.random.default_rng(seed)
    lenses = focusing_emission(sketch, view, 10) + focusing_images(sketch, view, 3)
    for _ in range(_RANDOM_STARTS):
        dra, ddec = sketch.middle + 0.25 * sketch.radius * random.standard_normal(2)
        size, q = sketch.radius * random.uniform(0.7, 1.0), random.uniform(0.4, 1.0)
        lenses.append(Lens(size, q=q, pa=random.uniform(0, 180), dra=dra, ddec=ddec))
    return lenses


def _grown(space: ParameterSpace, held: list[str], view: View, nblobs: int, trial: Trial) -> Trial:
    """Fit, and add Gaussians one at a time."""
    free = space.holding(trial.lens, held)
    if len(trial.blobs):
        trial = refined(free, view, trial, 20 if len(trial.blobs) == nblobs else 6)
    while len(trial.blobs) < nblobs:
        trial = with_blob(free, view, trial)
        trial = refined(free, view, trial, 20 if len(trial.blobs) == nblobs else 6)
    return trial


def _distinct(space: ParameterSpace, lens: Lens, others: list[Lens], distance: float) -> bool:
    vector = space.vector(lens)
    return all(np.linalg.norm(vector - space.vector(other)) > distance for other in others)


def _leaders(space: ParameterSpace, trials: list[Trial]) -> list[Trial]:
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda each: each.misfit):
        if kept and trial.misfit > _BEHIND * kept[0].misfit:
            break
        if _distinct(space, trial.lens, [each.lens for each in kept], _SAME):
            kept.append(trial)
    return kept
