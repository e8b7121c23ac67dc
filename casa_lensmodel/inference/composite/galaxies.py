"""Look for a further galaxy, and keep it only if the total evidence asks for it.

A large companion leaves one power law so far from the truth that the search must start afresh. A
small or distant one leaves the lens nearly right, and the fitted model then shows where it lies.

A heavy subhalo on an arc can hide the right lens just as a galaxy does. It is kept as a
*perturber*, a pseudo-Jaffe profile with no redshifts, until a scan measures it.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite.fit import Grown, locate
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.composite.settings import GALAXIES
from casa_lensmodel.inference.fit import SearchPlan
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.proposals import is_distinct
from casa_lensmodel.inference.starting_lenses import starting_lenses
from casa_lensmodel.likelihood.composite.perturbation import Perturbations, Response
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)

Member = TypeVar("Member", Lens, Subhalo)


@dataclass(frozen=True)
class GalaxySearch:
    """The models that a search for a galaxy ends with, the keys that they free, and any remark."""

    grown: Grown
    space: ParameterSpace
    remark: Notice | None = None

    @property
    def has_perturber(self) -> bool:
        """Whether the search has added a perturber. None starts from a lens that has one."""
        return self.grown.lens.perturber is not None


def explain_residuals(objective: Objective, grown: Grown, plan: SearchPlan) -> GalaxySearch:
    """Try a perturber on the arcs, and unless that fits the data, a galaxy from new starts."""
    log.info("The lens leaves residuals, so a further mass is sought")
    on_arcs = _search_on_arcs(grown, objective.space)
    if not on_arcs.grown.leaves_residual:
        return on_arcs
    afresh = _search_afresh(objective, grown, plan)
    return max(on_arcs, afresh, key=lambda search: search.grown.best.logevidence)


def _search_on_arcs(grown: Grown, space: ParameterSpace) -> GalaxySearch:
    """Add a perturber where the best model would gain most from one, if that is promising."""
    plain = GalaxySearch(grown, space)
    gain, perturber = _best_on_arcs(grown)
    if gain < GALAXIES.notable_gain_on_arcs:
        return plain
    return _judged(plain, _with_perturber(grown, space, grown.lens, perturber))


def _search_afresh(objective: Objective, grown: Grown, plan: SearchPlan) -> GalaxySearch:
    """Search from new starting lenses, each with one more galaxy than those of `grown`."""
    plain = GalaxySearch(grown, objective.space)
    space = objective.space.seeking_another()
    objective = replace(objective, space=space)
    proposed = starting_lenses(objective, [plan.start] if plan.start else [], plan.seed).close[0]
    is_small = proposed.galaxies[-1].thetaE < GALAXIES.largest_perturber * proposed.thetaE
    if is_small and not is_distinct(plain.space, proposed, [grown.lens], GALAXIES.same_lens):
        log.info("The images suggest the same lens again, so only a small mass can be missing")
        return plain
    try:
        richer = locate(objective, grown.request, plan)
    except EvaluationError:
        return plain
    return _judged(plain, GalaxySearch(richer, space))


def search_nearby(grown: Grown, space: ParameterSpace) -> GalaxySearch:
    """Add a galaxy where the best model would gain most from one, if that is promising."""
    plain = GalaxySearch(grown, space)
    gain, galaxy = _best_beyond_arcs(grown)
    if gain < GALAXIES.promising_gain:
        return plain
    space = space.seeking_another()
    fitted = _refitted(grown, space, grown.lens.with_member(galaxy))
    if fitted is None:
        return plain
    return _judged(plain, GalaxySearch(replace(grown, fits=[fitted]), space))


def without_needless(grown: Grown, plain: ParameterSpace) -> Grown | None:
    """Return the model with only the members of the `plain` space, or None if it needs more."""
    lens = grown.lens
    start = plain.start
    galaxies = lens.galaxies[: len(start.galaxies)]
    lens = replace(lens, galaxies=galaxies, subhalos=lens.subhalos[: len(start.subhalos)])
    least = grown.best.logevidence - GALAXIES.least_gain
    fitted = _refitted(grown, plain, lens, revise=False)
    if fitted is None or fitted.logevidence < least - GALAXIES.decisive_gain:
        return None
    fitted = Growth(grown.fitter, grown.request).with_field(fitted, least)
    return replace(grown, fits=[fitted]) if fitted.logevidence > least else None


def subhalo_remarks(grown: Grown) -> list[Notice]:
    """Warn if a compact mass on the arcs would gain much, as its lack biases the lens."""
    gain, mass = _best_on_arcs(grown)
    if gain < GALAXIES.notable_gain_on_arcs:
        return []
    message = (
        f"A small mass on the arcs, as near dra={mass.dra:.4g}, ddec={mass.ddec:.4g} arcsec, would "
        f"gain {gain:.0f} in log evidence or more. The lens may be biased without it; run lensscan."
    )
    return [Notice("perturber_suspected", message)]


def with_best_shapes(grown: Grown, space: ParameterSpace) -> GalaxySearch:
    """Make the largest galaxy the main one, and free the others' shapes if the evidence asks."""
    for prefix in space.sought:
        freer = space.freeing([f"{prefix}q"])
        lens = grown.lens
        is_larger = lens.get(f"{prefix}thetaE") > lens.thetaE
        swaps = is_larger and not (space.given_priors or set(space.fixed_keys) - {"slope"})
        if freer.keys == space.keys and not swaps:
            continue
        fitted = _refitted(grown, freer, _swapped(lens, prefix) if swaps else lens, revise=swaps)
        least_gain = -GALAXIES.least_gain if swaps else GALAXIES.least_shape_gain
        if fitted and fitted.logevidence > grown.best.logevidence + least_gain:
            grown = replace(grown, fits=[fitted])
            space = freer
    return GalaxySearch(grown, space)


def _swapped(lens: Lens, prefix: str) -> Lens:
    """Return the lens with the galaxy at `prefix` as its main one."""
    names = ("thetaE", "q", "pa", "dra", "ddec")
    values = {name: lens.get(prefix + name) for name in names}
    return lens.changed(values | {prefix + name: lens.get(name) for name in names})


def _best_beyond_arcs(grown: Grown) -> tuple[float, Lens]:
    """Return the highest gain of an isothermal galaxy about the lens, and that galaxy."""
    lens = grown.lens
    angles = np.linspace(0, 2 * np.pi, GALAXIES.trial_angles, endpoint=False)
    trials = [
        Lens(
            GALAXIES.trial_thetaE * lens.thetaE,
            dra=lens.dra + distance * lens.thetaE * math.sin(angle),
            ddec=lens.ddec + distance * lens.thetaE * math.cos(angle),
            rcore=0.0,
        )
        for distance, angle in itertools.product(GALAXIES.trial_distances, angles)
    ]
    response, galaxy = _best_to_first_order(grown, trials)
    log.info("To first order, a further galaxy would gain %.1f in log evidence", response.best_gain)
    size = np.clip(response.best_amount * GALAXIES.trial_thetaE, *GALAXIES.first_thetaE)
    return response.best_gain, replace(galaxy, thetaE=size * lens.thetaE)


def _best_on_arcs(grown: Grown) -> tuple[float, Subhalo]:
    """Return the highest gain of a perturber on the lensed light, and that perturber."""
    anchors = grown.best.model.anchors.points
    beam_width = grown.fitter.observed.beam.width
    size = GALAXIES.trial_beams_on_arcs * beam_width
    places = anchors[:: math.ceil(len(anchors) / GALAXIES.trials_on_arcs)].tolist()
    trials = [_perturber(size, beam_width, dra, ddec) for dra, ddec in places]
    response, best = _best_to_first_order(grown, trials)
    log.info("To first order, a perturber would gain %.1f in log evidence", response.best_gain)
    return response.best_gain, best.changed({"thetaE": size * math.sqrt(response.best_amount)})


def _perturber(theta_e: float, rt: float, dra: float, ddec: float) -> Subhalo:
    return Subhalo.from_values("truncated", {"thetaE": theta_e, "rt": rt, "dra": dra, "ddec": ddec})


def _best_to_first_order(grown: Grown, trials: Sequence[Member]) -> tuple[Response, Member]:
    """Return the one of some further members that would gain most, after its response."""
    likelihood = grown.fitter.likelihood
    perturbations = Perturbations(likelihood, grown.best.curvature)

    def response_to(member: Member) -> Response:
        return perturbations.response(lambda lens: lens.with_member(member))

    responses = in_threads(response_to, trials, likelihood.inverter.nthreads)
    return max(zip(responses, trials, strict=True), key=lambda trial: trial[0].best_gain)


def _refitted(
    grown: Grown, space: ParameterSpace, lens: Lens, *, revise: bool = True
) -> Fitted | None:
    """Return the best source, fitted again from `lens` in another space, or None if that fails."""
    try:
        fitted = grown.fitter.fit(behind_free(grown.best.model, space.around(lens, []), lens))
    except EvaluationError:
        return None
    if not revise:
        return fitted
    return Growth(grown.fitter, grown.request).with_field(fitted, grown.best.logevidence)


def _is_small_and_on_arcs(grown: Grown) -> bool:
    """Say whether the last galaxy of the best lens may be a subhalo."""
    inverter = grown.fitter.observed.inverter
    galaxy = grown.lens.galaxies[-1]
    distance = np.linalg.norm(inverter.pixels - (galaxy.dra, galaxy.ddec), axis=1).min()
    is_small = galaxy.thetaE < GALAXIES.largest_perturber * grown.lens.thetaE
    return is_small and distance < inverter.data.grid.cell_arcsec


def _with_perturber(
    grown: Grown, space: ParameterSpace, smooth: Lens, perturber: Subhalo
) -> GalaxySearch | None:
    """Fit the `smooth` lens of a `space` with a perturber, and grow a source anew for them."""
    least_rt, most_rt = GALAXIES.perturber_rt
    ranges = {
        "thetaE": [fraction * smooth.thetaE for fraction in GALAXIES.perturber_thetaE],
        "rt": [least_rt * grown.fitter.observed.emission.cell, most_rt * smooth.thetaE],
    }
    space = space.with_subhalo(perturber, ranges)
    lens = smooth.with_member(perturber)
    # The field has taken up the perturber's effect, and would hold it back.
    model = behind_free(replace(grown.best.model, field=None), space.around(lens, []), lens)
    growth = Growth(grown.fitter, grown.request)
    try:
        fitted = growth.with_field(growth.with_new_components(grown.fitter.fit(model)))
    except EvaluationError:
        return None
    return GalaxySearch(replace(grown, fits=[fitted]), space)


def _judged(plain: GalaxySearch, richer: GalaxySearch | None) -> GalaxySearch:
    """Return the `richer` model if its new member is needed, and nothing else explains that."""
    if richer and not richer.has_perturber and _is_small_and_on_arcs(richer.grown):
        *others, galaxy = richer.grown.lens.galaxies
        smooth = replace(richer.grown.lens, galaxies=tuple(others))
        perturber = _perturber(galaxy.thetaE, galaxy.thetaE / 2, galaxy.dra, galaxy.ddec)
        richer = _with_perturber(richer.grown, plain.space, smooth, perturber)
    if richer is None:
        return plain
    logevidence = richer.grown.best.logevidence
    gain = logevidence - plain.grown.best.logevidence
    lens = richer.grown.lens
    log.info("A further mass gains %.1f in total log evidence: %s", gain, lens.summary())
    if gain < GALAXIES.least_gain:
        return plain
    member = lens.subhalos[-1] if richer.has_perturber else lens.galaxies[-1]
    place = f"dra={member.dra:.4g}, ddec={member.ddec:.4g} arcsec"

    with_multipoles = plain.space.freeing(list(MULTIPOLES))
    is_decisive = gain > GALAXIES.decisive_gain and not richer.grown.leaves_residual
    if with_multipoles.keys != plain.space.keys and not is_decisive:
        rival = _refitted(plain.grown, with_multipoles, plain.grown.lens, revise=False)
        if rival and rival.logevidence > logevidence - GALAXIES.least_gain:
            message = (
                f"The data ask for more than one power law, and multipoles serve about as well as "
                f"a mass at {place}, or better. Fit again with free={list(MULTIPOLES)}."
            )
            return replace(plain, remark=Notice("multipoles_wanted", message))

    if richer.has_perturber:
        message = (
            f"A small mass lies on the arcs near {place}, and gains {gain:.0f} in total log "
            "evidence. It is the last of the lens's subhalos. Give this result to lensscan, which "
            "tests and weighs it."
        )
        return replace(richer, remark=Notice("perturber_found", message))
    message = (
        f"A further galaxy was found near {place}, and is in the lens. It gains {gain:.0f} in "
        "total log evidence. Look for it in an optical image; ngalaxies=1 leaves it out."
    )
    return replace(richer, remark=Notice("galaxy_found", message))
