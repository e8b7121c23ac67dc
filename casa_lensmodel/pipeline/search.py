"""The search for the lens in compressed data. It needs no CASA, and writes no file.

`LensProblem.fit` calls `locate` and then `complete`. `lensfit` does the same, but between them it
may change the data and locate the lens again; see `pipeline.fit`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.fit import Fit, Mode, SearchPlan, complete, locate
from casa_lensmodel.inference.optimise.candidates import descend_to_mode
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.likelihood_sum import sum_likelihoods
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.pipeline.config import FitConfig

log = logging.getLogger(__name__)

_FOLLOWING_STEPS = 10  # of Gauss-Newton, after the data have changed a little


@dataclass(frozen=True)
class SearchSetup:
    """The free parameters of a fit with their priors, and the stages of its search."""

    space: ParameterSpace
    plan: SearchPlan

    @classmethod
    def of(
        cls,
        config: FitConfig,
        options: Options,
        start: Lens | None,
        given_start: Lens | None,
        origin: str,
    ) -> SearchSetup:
        """Check a configuration, and return its setup.

        `given_start` is the user's starting lens. `start` is the same lens with its offsets counted
        from `origin`, which is that of the data.
        """
        constraints = config.constraints
        # No core unless one is asked for: the paper's adds 0.1 mas to thetaE, many sigma with VLBI.
        template = start or Lens(1.0, rcore=0.0, origin=origin)
        space = ParameterSpace(
            template, constraints.fixed, constraints.priors, given_start, constraints.free
        )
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
        return cls(space, SearchPlan(start, config.method, config.posterior, config.seed))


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

    @property
    def evaluations(self) -> int:
        """The number of evidences computed so far."""
        return self.journal.evaluations + self._counter.count

    def turn_to(self, likelihood: Likelihood) -> None:
        """Make this the problem that the journal is about."""
        self.journal.evaluations += self._counter.count
        self._counter.count = 0
        self._counter = likelihood.evaluations
        self.journal.open(self._recall(likelihood))

    def locate(
        self, inverter: Inverter, strength: float | None, *, blurred: bool = False
    ) -> Basins:
        """Find the basins of the evidence. A `blurred` search stops at tapered data."""
        self.turn_to(inverter)
        objective = Objective(inverter, self.setup.space, strength, self.journal, self._executor)
        return Basins(*locate(objective, replace(self.setup.plan, blurred=blurred)))

    def grow(
        self, inverter: Inverter, request: SourceRequest, more_starts: Sequence[Lens] = ()
    ) -> composite.Grown:
        """Grow a composite source behind each starting lens, and each of `more_starts`."""
        self.turn_to(inverter)
        objective = Objective(inverter, self.setup.space, None, self.journal, self._executor)
        return composite.locate(objective, request, self.setup.plan, more_starts)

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
