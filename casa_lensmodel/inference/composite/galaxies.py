"""Look for a further galaxy, and keep it only if the total evidence asks for it.

A large companion leaves one power law so far from the truth that the search must start afresh. A
small or distant one leaves the lens nearly right, and the fitted model then shows where it lies.
A heavy subhalo on an arc can hide the right lens just as a galaxy does; see `perturbers`.
"""

from __future__ import annotations

import itertools
import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite import perturbers
from casa_lensmodel.inference.composite.fit import Grown, locate
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.lenses import behind_free, space_of
from casa_lensmodel.inference.composite.settings import GALAXIES, PERTURBERS
from casa_lensmodel.inference.fit import SearchPlan
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.proposals import is_distinct
from casa_lensmodel.inference.starting_lenses import starting_lenses
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GalaxySearch:
    """The models that a search for a galaxy ends with, the keys that they free, and any remark."""

    grown: Grown
    space: ParameterSpace
    remark: Notice | None = None

    @property
    def has_perturber(self) -> bool:
        """Whether the search has added a perturber. No search starts from a lens that has one."""
        return self.grown.lens.perturber is not None


def obvious_perturber(grown: Grown, space: ParameterSpace) -> GalaxySearch | None:
    """Return the model with a perturber, if that removes nearly all the misfit of its components.

    Where a field is costly, that spares the minutes in which one would try to imitate it.
    """
    observed = grown.fitter.observed
    if not (observed.is_costly and grown.leaves_residual):
        return None
    excess = observed.excess(grown.best.evaluation)
    gain, perturber = perturbers.best_on_arcs(grown)
    if 2 * gain < PERTURBERS.promising_share * excess:
        return None
    fitted = perturbers.fit_components(grown, space, grown.lens, perturber)
    if fitted is None or observed.excess(fitted.evaluation) > PERTURBERS.remaining_share * excess:
        return None
    richer = perturbers.with_source_completed(grown, fitted)
    gain = richer.best.logevidence - grown.best.logevidence
    log.info("A perturber gains %.1f in total log evidence: %s", gain, richer.lens.summary())
    return GalaxySearch(
        richer, space_of(fitted.model), perturbers.found_notice(richer.lens.subhalos[-1], gain)
    )


def explain_residuals(objective: Objective, grown: Grown, plan: SearchPlan) -> GalaxySearch:
    """Try a perturber on the arcs, and unless that is decisive, a galaxy from new starts."""
    log.info("The data contradict the best lens, so a further mass is sought")
    on_arcs = _search_on_arcs(grown, objective.space)
    if _is_decisive(on_arcs.grown, grown):
        return on_arcs
    afresh = _search_afresh(objective, grown, plan)
    return max(on_arcs, afresh, key=lambda search: search.grown.best.logevidence)


def _is_decisive(richer: Grown, plain: Grown) -> bool:
    """Say whether a further mass gains so much, and leaves so little, that no rival is tried."""
    gain = richer.best.logevidence - plain.best.logevidence
    return gain > GALAXIES.decisive_gain and not richer.is_contradicted


def _search_on_arcs(grown: Grown, space: ParameterSpace) -> GalaxySearch:
    """Add a perturber where the best model would gain most from one, if that is promising."""
    plain = GalaxySearch(grown, space)
    gain, perturber = perturbers.best_on_arcs(grown)
    if gain < PERTURBERS.notable_gain:
        return plain
    fitted = perturbers.fit_components(grown, space, grown.lens, perturber)
    if fitted is None or not _has_small_perturber(fitted.model.lens):
        return plain
    return _judged(plain, _completed(grown, fitted))


def _has_small_perturber(lens: Lens) -> bool:
    size = perturbers.own_einstein_radius(lens.subhalos[-1])
    return size < GALAXIES.largest_perturber * lens.thetaE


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
        # A free shape must gain, but a swap is kept even at a small loss.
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
    perturbations = Perturbations(grown.fitter.likelihood, grown.best.curvature)
    response, galaxy = perturbations.best_addition(trials)
    log.info("To first order, a further galaxy would gain %.1f in log evidence", response.best_gain)
    size = np.clip(response.best_amount * GALAXIES.trial_thetaE, *GALAXIES.first_thetaE)
    return response.best_gain, replace(galaxy, thetaE=size * lens.thetaE)


def _refitted(
    grown: Grown, space: ParameterSpace, lens: Lens, *, revise: bool = True
) -> Fitted | None:
    """Return the best source, fitted again from `lens` in another space, or None if that fails.

    With `revise`, its field and its components are then chosen again too.
    """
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


def _completed(grown: Grown, components_alone: Fitted) -> GalaxySearch:
    """Return the search that ends with a perturber, once a source has grown anew behind it."""
    fitted = components_alone
    if grown.fitter.observed.misfits(fitted.evaluation):
        fitted = Growth(grown.fitter, grown.request).with_components_regrown(fitted)
    return GalaxySearch(perturbers.with_source_completed(grown, fitted), space_of(fitted.model))


def _judged(plain: GalaxySearch, richer: GalaxySearch) -> GalaxySearch:
    """Return the `richer` model if its new member is needed, and nothing else explains that."""
    if not richer.has_perturber and _is_small_and_on_arcs(richer.grown):
        *others, galaxy = richer.grown.lens.galaxies
        smooth = replace(richer.grown.lens, galaxies=tuple(others))
        perturber = perturbers.perturber_at(
            galaxy.dra, galaxy.ddec, galaxy.thetaE, galaxy.thetaE / 2
        )
        fitted = perturbers.fit_components(richer.grown, plain.space, smooth, perturber)
        if fitted is None:
            return plain
        richer = _completed(richer.grown, fitted)
    logevidence = richer.grown.best.logevidence
    gain = logevidence - plain.grown.best.logevidence
    lens = richer.grown.lens
    log.info("A further mass gains %.1f in total log evidence: %s", gain, lens.summary())
    if gain < GALAXIES.least_gain:
        return plain
    member = lens.subhalos[-1] if richer.has_perturber else lens.galaxies[-1]
    place = f"dra={member.dra:.4g}, ddec={member.ddec:.4g} arcsec"

    with_multipoles = plain.space.freeing(list(MULTIPOLES))
    if with_multipoles.keys != plain.space.keys and not _is_decisive(richer.grown, plain.grown):
        rival = _refitted(plain.grown, with_multipoles, plain.grown.lens, revise=False)
        if rival and rival.logevidence > logevidence - GALAXIES.least_gain:
            message = (
                f"The data ask for more than one power law, and multipoles serve about as well as "
                f"a mass at {place}, or better. Fit again with free={list(MULTIPOLES)}."
            )
            return replace(plain, remark=Notice("multipoles_wanted", message))

    if richer.has_perturber:
        return replace(richer, remark=perturbers.found_notice(lens.subhalos[-1], gain))
    message = (
        f"A further galaxy was found near {place}, and is in the lens. It gains {gain:.0f} in "
        "total log evidence. Look for it in an optical image; ngalaxies=1 leaves it out."
    )
    return replace(richer, remark=Notice("galaxy_found", message))
