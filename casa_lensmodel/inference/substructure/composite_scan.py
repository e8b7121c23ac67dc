"""The search for subhaloes with a composite source.

Each round maps what a subhalo would gain to first order, and fits the best starts in full. The
lens without the subhalo then gets every chance to do as well. If the gain is still more than
simulated scans reach, the subhalo joins the lens, and another round follows.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.substructure.candidate import SubhaloCandidate
from casa_lensmodel.inference.substructure.composite_candidates import (
    accepted_candidates,
    rejected_candidates,
)
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.halo_fits import HaloFitter, last_halo, log_posterior
from casa_lensmodel.inference.substructure.result import many_subhalos_notice, unfitted_notice
from casa_lensmodel.inference.substructure.rounds import Mapper, Round
from casa_lensmodel.inference.substructure.settings import CANDIDATES, COMPOSITE_SCAN, STARTS
from casa_lensmodel.models.mass.lens import Subhalo

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    """The outcome of a scan."""

    fitted: Fitted  # the best model, with the significant subhaloes
    candidates: list[SubhaloCandidate]
    first_gains: np.ndarray  # the map of the first round
    sensitivity: np.ndarray  # that of the last
    alarms: FalseAlarms
    injections: tuple[int, int]  # the numbers tried and found
    notices: list[Notice]


class CompositeScan:
    """One search for subhaloes, from a source that was `grown` behind the held smooth lens."""

    def __init__(self, grown: Grown, freedom: ScanFreedom, family: SubhaloFamily) -> None:
        self._journal = grown.fitter.journal
        self._halos = HaloFitter(grown, freedom, family)
        self._mapper = Mapper(grown.fitter, freedom.lens, family)
        self._notices: list[Notice] = []

    def run(self) -> Findings:
        """Add significant subhaloes to the lens, one in each round, until none is left."""
        self._journal.begin("smooth")
        base, perturbed = self._halos.first_models()
        gains: list[float] = []  # of the subhaloes that are accepted
        this_round = self._mapped(base)
        first_gains = this_round.maps.gain
        if perturbed:
            gains.append(log_posterior(perturbed) - log_posterior(base))
            base = perturbed
            this_round = self._mapped(base)
        while True:
            trials = self._trials(this_round) if len(gains) < CANDIDATES.most_subhalos else []
            if trials:
                base, trials = self._contested(this_round.base, trials)
            gain = log_posterior(trials[0]) - log_posterior(base) if trials else 0.0
            # No simulation could make so large a gain doubtful, so that work is spared.
            if gain < COMPOSITE_SCAN.overwhelming_gain:
                alarms = self._mapper.false_alarms(this_round)
                if gain <= alarms.threshold:
                    break
            log.info("Significant, by %.1f: %s", gain, last_halo(trials[0]).to_dict())
            base, gains = self._without_needless(trials[0], [*gains, gain])
            this_round = self._mapped(base)
        if len(gains) == CANDIDATES.most_subhalos:
            self._notices.append(many_subhalos_notice())

        candidates, unweighed = accepted_candidates(self._halos, base, gains, alarms)
        candidates += rejected_candidates(self._halos, this_round, base, trials, alarms)
        sensitivity = this_round.maps.sensitivity(alarms.threshold)
        injections = self._mapper.injected(this_round, sensitivity, alarms.threshold)
        notices = list(dict.fromkeys([*self._notices, *unweighed]))
        return Findings(base, candidates, first_gains, sensitivity, alarms, injections, notices)

    def _trials(self, this_round: Round) -> list[Fitted]:
        """Return the base model as fitted with each start of a subhalo, best first."""
        self._journal.begin("candidates")
        base = this_round.base
        starts = this_round.starts
        trials: list[Fitted] = []

        def add_trial(halo: Subhalo, *, flat: bool) -> None:
            log.debug("A subhalo starts as %s", halo.to_dict())
            try:
                if flat:
                    trials.append(self._halos.from_flat_field(base, halo))
                else:
                    trials.append(self._halos.refit(base, base.model.lens.with_member(halo)))
            except EvaluationError as error:
                self._notices.append(unfitted_notice(halo, error))
            trials.sort(key=log_posterior, reverse=True)

        def is_solved() -> bool:
            return bool(trials) and self._halos.is_decisive(trials[0], base)

        add_trial(starts.to_first_order(starts.peaks()[0]), flat=False)
        compact = starts.compact()
        heavier = [replace(halo, mass=STARTS.heavier_factor * halo.mass) for halo in compact[:1]]
        for halo in [*compact[:1], *heavier, *compact[1:]]:
            if not is_solved():
                add_trial(halo, flat=True)
        if trials and log_posterior(trials[0]) - log_posterior(base) > STARTS.promising_gain:
            for halo in starts.opposite(last_halo(trials[0]))[: STARTS.most_starts - 1]:
                if not (is_solved() or starts.is_among(halo, compact)):
                    add_trial(halo, flat=True)
        # Mass that is added on top of a subhalo only mends its profile, and is no second one.
        taken = list(self._halos.added(base.model.lens))
        distinct = []
        for trial in trials:
            if not starts.is_among(last_halo(trial), taken):
                distinct.append(trial)
                taken.append(last_halo(trial))
        return distinct

    def _contested(self, base: Fitted, trials: list[Fitted]) -> tuple[Fitted, list[Fitted]]:
        """Return the best models without a subhalo and with one, after both have been revised.

        A source may have found a better shape with the subhalo, which would serve without it too.
        """
        gain = log_posterior(trials[0]) - log_posterior(base)
        if gain < COMPOSITE_SCAN.contested_gain:
            return base, trials
        least = log_posterior(base) + COMPOSITE_SCAN.contender_share * gain
        count = sum(log_posterior(trial) > least for trial in trials[: COMPOSITE_SCAN.contenders])
        polished = [self._halos.polished(trial, base) for trial in trials[:count]]
        trials = sorted([*polished, *trials[count:]], key=log_posterior, reverse=True)
        if log_posterior(trials[0]) - log_posterior(base) < COMPOSITE_SCAN.overwhelming_gain:
            lens = trials[0].model.lens
            smooth = replace(lens, subhalos=lens.subhalos[:-1])
            rivals = [self._halos.refit(trials[0], smooth, flat=flat) for flat in (False, True)]
            base = max(base, self._halos.revised(max(rivals, key=log_posterior)), key=log_posterior)
        return base, trials

    def _without_needless(self, fitted: Fitted, gains: list[float]) -> tuple[Fitted, list[float]]:
        """Drop the subhalo before the last, if that only stood in for the last."""
        if len(gains) < 2:
            return fitted, gains
        lens = fitted.model.lens
        fewer = replace(lens, subhalos=(*lens.subhalos[:-2], lens.subhalos[-1]))
        alone = self._halos.revised(self._halos.refit(fitted, fewer))
        earlier_gain = log_posterior(fitted) - log_posterior(alone)
        if earlier_gain > self._mapper.false_alarms(self._mapped(fitted)).threshold:
            return fitted, [*gains[:-2], earlier_gain, gains[-1]]
        return alone, [*gains[:-2], gains[-2] + gains[-1] - earlier_gain]

    def _mapped(self, base: Fitted) -> Round:
        return self._mapper.mapped(base, self._halos.added(base.model.lens))
