"""Gather the lenses from which a search starts, and lay the default priors about them.

The evidence (eq. 10 of Powell et al. 2021) has many local maxima, and the right one is too narrow
to find blindly. Section 2 of the paper does not say where its search starts. Here the package
`start` proposes lenses by fitting simple sources to a smoothed CLEAN model, and the user's lens
joins them.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from casa_lensmodel.inference.optimise.journal import Best, Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.proposals import is_distinct, propose
from casa_lensmodel.inference.start.settings import (
    COMPANION_PROPOSALS,
    PROPOSALS,
    WIDE_PROPOSALS,
    ProposalSettings,
)
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)

LensStates = list[dict[str, Any]]  # lenses in the form that the journal can store


@dataclass(frozen=True)
class StartingLenses:
    """The starts of a search. All lie within the priors of `space`."""

    space: ParameterSpace
    close: list[Lens]  # those that are probably near a mode already, best first
    rough: list[Lens]  # those that must first be improved on strongly tapered data


def starting_lenses(objective: Objective, user_lenses: list[Lens], seed: int) -> StartingLenses:
    """Return the starts of a search. The proposals come from the journal if they are there."""
    journal = objective.journal
    journal.begin("start")
    nsought = len(objective.space.sought)
    settings = COMPANION_PROPOSALS if nsought else PROPOSALS
    name = f"start with {nsought} sought" if nsought else "start"
    finalist_states, early_leader_states = journal.recall(
        name, [], lambda: _proposals(objective, user_lenses, seed, settings)
    )
    finalists = [Lens.from_state(state) for state in finalist_states]
    early_leaders = [Lens.from_state(state) for state in early_leader_states]

    space = objective.space.around(finalists[0], finalists + early_leaders + user_lenses)
    if nsought:  # The user's lens lacks those galaxies, and has served the proposals as a guess.
        user_lenses = []
    close = [space.admitted(lens) for lens in finalists]
    rough = [space.admitted(lens) for lens in [*user_lenses, finalists[0], *early_leaders]]
    if space.extras:
        # The proposals did not fit the keys beyond the paper's eight; the user's lens may suit
        # them better.
        close += [space.admitted(lens) for lens in user_lenses]
    journal.offer(Best(space.start))
    log.info("The first starting lens is %s", space.start.summary())
    return StartingLenses(space, close, rough)


def wider_starts(objective: Objective, tried: Sequence[Lens], seed: int) -> list[Lens]:
    """Return the lenses that a slower search proposes, but for any that are near those `tried`."""
    log.info("No starting lens explains the images, so a source of several parts is tried")
    states, _ = objective.journal.recall(
        "wider start", [], lambda: _proposals(objective, [], seed, WIDE_PROPOSALS)
    )
    distance = WIDE_PROPOSALS.alternative_distance
    lenses = map(Lens.from_state, states)
    return [lens for lens in lenses if is_distinct(objective.space, lens, tried, distance)]


def _proposals(
    objective: Objective, user_lenses: list[Lens], seed: int, settings: ProposalSettings
) -> list[LensStates]:
    """Return the finalists and the early leaders of `propose`, as the journal stores them."""
    space = objective.space
    journal = objective.journal
    # A smoothed CLEAN model is too blurred to say anything of the keys beyond the paper's eight.
    smooth_space = space.holding(space.start, space.extras)
    if smooth_space.extras:
        # They could not be held, because no other key is free. So there is nothing to propose.
        return [[asdict(smooth_space.start)], []]

    inverter = objective.likelihood.main
    clean_model = SmoothedCleanModel(inverter.data, inverter.mask, inverter.cleaned)
    finalists, early_leaders = propose(
        clean_model, smooth_space, user_lenses, seed, journal.advance, objective.executor, settings
    )
    finalist_states = [asdict(lens) for lens in finalists]
    earlier_state = journal.memory.get(Journal.EARLIER_LENS)
    if earlier_state:
        finalist_states.append(earlier_state)
    return [finalist_states, [asdict(lens) for lens in early_leaders]]
