"""The search for the lens in compressed data. It needs no CASA, and writes no file.

For the mesh, a `LensSearch` has `locate` and then `complete`. For a composite source it has `grow`,
and then the searches for further galaxies. `LensProblem.fit` takes each step once. `lensfit` may
change the data between them, and search again; see `pipeline.fit` and `pipeline.composite_fit`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite import galaxies, perturbers
from casa_lensmodel.inference.composite.settings import GALAXIES
from casa_lensmodel.inference.fit import Fit, Mode, SearchPlan, complete, locate
from casa_lensmodel.inference.optimise.candidates import descend_to_mode
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.inference.parameters.space import ParameterSpace, with_unplaced_galaxies
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.likelihood_sum import sum_likelihoods
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.pipeline.config import FitConfig
from casa_lensmodel.pipeline.galaxies import count_sought, require_places_unlensed, with_offsets

log = logging.getLogger(__name__)

_FOLLOWING_STEPS = 10  # of Gauss-Newton, after the data have changed a little


@dataclass(frozen=True)
class SearchSetup:
    """The free parameters of a fit with their priors, and the stages of its search."""

    space: ParameterSpace
    plan: SearchPlan
    finds_galaxies: bool = False  # whether the evidence may add galaxies to those of the space
    found_before: Sequence[str] = ()  # the members that an earlier fit added

    @classmethod
    def of(
        cls,
        config: FitConfig,
        options: Options,
        start: Lens | None,
        given_start: Lens | None,
        origin: str,
        scales: Scales | None = None,
    ) -> SearchSetup:
        """Check a configuration, and return its setup.

        `given_start` is the user's starting lens. `start` is the same lens with its offsets counted
        from `origin`, which is that of the data. `scales` serve if there is no start.
        """
        # No core unless one is asked for: the paper's adds 0.1 mas to thetaE, many sigma with VLBI.
        template = start or Lens(1.0, rcore=0.0, origin=origin, scales=scales)
        given = given_start or template
        constraints = with_offsets(config.constraints, given.origin or origin)
        nsought = count_sought(config, start)
        template, given = (with_unplaced_galaxies(lens, nsought) for lens in (template, given))
        space = ParameterSpace(
            template, constraints.fixed, constraints.priors, given, constraints.free, nsought
        )
        require_places_unlensed(config.constraints, space.start, space.keys)
        if template.rcore and "rcore" not in (*space.keys, *space.fixed_keys):
            log.warning(
                "The fit keeps the start's core of %g arcsec; fixed={'rcore': 0} removes it.",
                template.rcore,
            )
        if options.regularization == "magnitude" and options.stride == 1:
            raise InputError(
                "a magnitude prior with a vertex for every pixel does not tie the images together, "
                "so it cannot measure a lens; use stride=2, or another regularization."
            )
        plan = SearchPlan(start, config.method, config.posterior, config.seed)
        return cls(space, plan, config.ngalaxies is None, config.found_members)


@dataclass(frozen=True)
class Basins:
    """The local maxima of the evidence that a search has located, with their objective.

    The first mode is taken as the best. After annealing it is the mode of the first start.
    """

    objective: Objective
    modes: list[Mode]

    @property
    def lens(self) -> Lens:
        """The best lens."""
        return self.objective.space.lens(self.modes[0].vector)

    def logevidence(self) -> float:
        """Return the log evidence of the best lens, at its best regularisation strength."""
        inverter = self.objective.likelihood.main
        guess = self.modes[0].strength
        return inverter.invert(self.lens, None, guess, inverter.layout.quick_logdet).logevidence

    def led_by(self, lens: Lens) -> Basins:
        """Return the same basins, with `lens` in place of the best."""
        best = Mode(self.objective.space.vector(lens), self.modes[0].strength)
        return replace(self, modes=[best, *self.modes[1:]])

    def followed_to(self, inverter: Inverter) -> Basins:
        """Return the basins for slightly changed data, with the best lens moved to suit them."""
        objective = replace(self.objective, likelihood=inverter)
        best = self.modes[0]
        moved = descend_to_mode(replace(objective, strength=None), best.vector, _FOLLOWING_STEPS)
        if moved is not None:
            best = moved
        return Basins(objective, [best, *self.modes[1:]])


class LensSearch:
    """A search that may turn from one problem to another, as the mask or the data change.

    `recall` returns what an earlier run remembered of a problem. New answers are added to that.
    """

    def __init__(
        self,
        setup: SearchSetup,
        journal: Journal,
        executor: Executor,
        recall: Callable[[Likelihood], dict[str, Any]] = lambda likelihood: {},
    ) -> None:
        self.setup = setup
        self.journal = journal
        self._executor = executor
        self._recall = recall
        self._counter = EvaluationCounter()  # that of the present problem
        self.remarks: list[Notice] = []  # of the search for further galaxies
        self._has_searched_afresh = False
        self._first_setup = setup

    @property
    def evaluations(self) -> int:
        """The number of evidences computed so far."""
        return self.journal.evaluations + self._counter.count

    @property
    def found_members(self) -> list[str]:
        """The members that this search or an earlier one has added, as "galaxies.0"."""
        space = self.setup.space
        members = [*self.setup.found_before, *(prefix.rstrip(".") for prefix in space.sought)]
        count = len(self._first_setup.space.start.subhalos)
        if len(space.start.subhalos) > count:
            members.append(f"subhalos.{count}")
        return members

    def turn_to(self, likelihood: Likelihood) -> None:
        """Make this the problem that the journal is about."""
        self.journal.evaluations += self._counter.count
        self._counter.count = 0
        self._counter = likelihood.evaluations
        self.journal.open(self._recall(likelihood))

    def _objective(self, inverter: Inverter, strength: float | None) -> Objective:
        return Objective(inverter, self.setup.space, strength, self.journal, self._executor)

    def locate(
        self, inverter: Inverter, strength: float | None, *, blurred: bool = False
    ) -> Basins:
        """Find the basins of the evidence. A `blurred` search stops at tapered data."""
        self.turn_to(inverter)
        objective = self._objective(inverter, strength)
        return Basins(*locate(objective, replace(self.setup.plan, blurred=blurred)))

    def grow(
        self,
        inverter: Inverter,
        request: SourceRequest,
        more_starts: Sequence[Lens] = (),
        *,
        is_calibrated: bool = False,
    ) -> composite.Grown:
        """Grow a composite source behind each starting lens, and each of `more_starts`.

        If the data are known to be calibrated, the lens may gain a perturber on the way.
        """

        def with_perturber(first: composite.Grown) -> composite.Grown | None:
            if not (is_calibrated and self._may_add_galaxy(first)):
                return None
            search = galaxies.obvious_perturber(first, self.setup.space)
            return self._adopt(search) if search else None

        self.turn_to(inverter)
        objective = self._objective(inverter, None)
        return composite.locate(objective, request, self.setup.plan, more_starts, with_perturber)

    def with_large_galaxy(self, grown: composite.Grown) -> composite.Grown:
        """Search afresh with one more galaxy, once only, if the data contradict the best model."""
        if self._has_searched_afresh or not (self._may_add_galaxy(grown) and grown.is_contradicted):
            return grown
        self._has_searched_afresh = True
        inverter = grown.fitter.observed.inverter
        objective = self._objective(inverter, None)
        return self._adopt(galaxies.explain_residuals(objective, grown, self.setup.plan))

    def reconsidered(self, grown: composite.Grown) -> composite.Grown:
        """Drop what `with_large_galaxy` added, if it made up for light that is now modelled."""
        if self.setup.space is self._first_setup.space:
            return grown
        simpler = galaxies.without_needless(grown, self._first_setup.space)
        if simpler is None:
            return grown
        log.info("The further mass is not needed after all")
        self.setup = self._first_setup
        self.remarks.clear()
        return simpler

    def allow_another_search(self) -> None:
        """Let `with_large_galaxy` search once more, as the cause of the residuals has changed."""
        self._has_searched_afresh = False

    def with_small_galaxies(self, grown: composite.Grown) -> composite.Grown:
        """Add the galaxies that the best model asks for, and settle the shapes of all found."""
        while self._may_add_galaxy(grown):
            count = len(grown.lens.galaxies)
            grown = self._adopt(galaxies.search_nearby(grown, self.setup.space))
            if len(grown.lens.galaxies) == count:
                break
        if self._may_add_galaxy(grown):
            self.remarks += perturbers.suspected_notices(grown)
        return self._adopt(galaxies.with_best_shapes(grown, self.setup.space))

    def _may_add_galaxy(self, grown: composite.Grown) -> bool:
        """Say whether a galaxy may be added.

        The source must be pixellated, or a galaxy would make up for its being too simple.
        """
        has_room = 1 + len(grown.lens.galaxies) < GALAXIES.most_galaxies
        has_room &= len(self.setup.space.keys) + GALAXIES.room_in_keys <= PARAMETERS.max_free_keys
        is_wanted = self.setup.finds_galaxies and not grown.lens.perturber
        return is_wanted and grown.request.is_pixellated and has_room

    def _adopt(self, search: galaxies.GalaxySearch) -> composite.Grown:
        """Go on with the keys that a search for a galaxy has freed."""
        self.setup = replace(self.setup, space=search.space)
        if search.remark:
            self.remarks.append(search.remark)
        return search.grown

    def complete(self, basins: Basins, sources: Sequence[Inverter], strength: float | None) -> Fit:
        """Climb to the peak of the summed evidence of the `sources`, and measure its errors."""
        likelihood: Likelihood = sources[0]
        modes = basins.modes
        if len(sources) > 1:
            likelihood, joint_strength = sum_likelihoods(sources, basins.lens, strength)
            modes = [Mode(mode.vector, joint_strength) for mode in modes]
            log.info("The lens is now fitted to %d sources together", len(sources))
        if likelihood.evaluations is not self._counter:
            self.turn_to(likelihood)
        objective = replace(basins.objective, likelihood=likelihood, strength=strength)
        return complete(objective, modes, self.setup.plan)
