"""The search for subhaloes with a composite source.

Each round maps what a subhalo would gain to first order, and fits the best starts in full. The
lens without the subhalo then gets every chance to do as well. If the gain is still more than
simulated scans reach, the subhalo joins the lens, and another round follows.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.hops import hopped
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.substructure.candidate import SubhaloCandidate, enclosed_masses
from casa_lensmodel.inference.substructure.composite_maps import CompositeFilter
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.halo_starts import HaloStarts
from casa_lensmodel.inference.substructure.maps import ScanMaps
from casa_lensmodel.inference.substructure.result import many_subhalos_notice, unfitted_notice
from casa_lensmodel.inference.substructure.settings import CANDIDATES, COMPOSITE_SCAN, STARTS
from casa_lensmodel.inference.substructure.templates import Templates
from casa_lensmodel.inference.substructure.weighing import PROFILE_KEYS, imitation, weigh
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.likelihood.noise_draws import draw_noise
from casa_lensmodel.models.mass.keys import split
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.tracer import Tracer

log = logging.getLogger(__name__)


def log_posterior(fitted: Fitted) -> float:
    """Return the log of the evidence for a fit's lens, times that lens's Gaussian priors."""
    residuals = fitted.evaluation.priors[0].residuals
    return fitted.curvature.logevidence - float(np.sum(np.square(residuals))) / 2


def _last_halo(fitted: Fitted) -> Subhalo:
    return fitted.model.lens.subhalos[-1]


@dataclass(frozen=True)
class Round:
    """The maps about one model."""

    base: Fitted
    perturbations: Perturbations
    filter: CompositeFilter
    maps: ScanMaps
    starts: HaloStarts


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
        self._grown = grown
        self._fitter = grown.fitter
        self._journal = grown.fitter.journal
        self._growth = Growth(grown.fitter, grown.request)
        self._freedom = freedom
        self._family = family
        inverter = grown.fitter.observed.inverter
        places, _ = Tracer(freedom.lens).in_main_plane(inverter.pixels)
        self._templates = Templates(inverter, family, places)
        self._notices: list[Notice] = []

    def run(self) -> Findings:
        """Add significant subhaloes to the lens, one in each round, until none is left."""
        self._journal.begin("smooth")
        base, perturbed = self._first_models()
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
                alarms = self._simulated(this_round)
                if gain <= alarms.threshold:
                    break
            log.info("Significant, by %.1f: %s", gain, _last_halo(trials[0]).to_dict())
            base, gains = self._without_needless(trials[0], [*gains, gain])
            this_round = self._mapped(base)
        if len(gains) == CANDIDATES.most_subhalos:
            self._notices.append(many_subhalos_notice())

        candidates = self._accepted(base, gains, alarms)
        candidates += self._rejected(this_round, base, trials, alarms)
        sensitivity = this_round.maps.sensitivity(alarms.threshold)
        injections = self._injected(this_round, sensitivity, alarms.threshold)
        notices = list(dict.fromkeys(self._notices))
        return Findings(base, candidates, first_gains, sensitivity, alarms, injections, notices)

    # The fits.

    def _first_models(self) -> tuple[Fitted, Fitted | None]:
        """Return the smooth model, and that with the fit's perturber if this is beyond doubt."""
        smooth = self._refit(self._grown.best, self._freedom.lens)
        if self._freedom.perturber is None:
            return self._revised(smooth), None
        lens = self._freedom.lens.with_member(self._family.like(self._freedom.perturber))
        perturbed = self._revised(self._refit(self._grown.best, lens))
        if not self._is_decisive(perturbed, smooth):
            smooth = self._revised(smooth)
        gain = log_posterior(perturbed) - log_posterior(smooth)
        return smooth, perturbed if gain > COMPOSITE_SCAN.overwhelming_gain else None

    def _is_decisive(self, trial: Fitted, base: Fitted) -> bool:
        """Say whether a subhalo wholly removes a misfit that nothing else could."""
        gain = log_posterior(trial) - log_posterior(base)
        is_fitting = not self._fitter.observed.misfits(trial.evaluation)
        return is_fitting and gain > COMPOSITE_SCAN.decisive_gain

    def _added(self, lens: Lens) -> tuple[Subhalo, ...]:
        """Return the subhaloes that this scan has put into a lens."""
        return lens.subhalos[len(self._freedom.lens.subhalos) :]

    def _refit(
        self, near: Fitted, lens: Lens, last_free: Sequence[str] = (), *, flat: bool = False
    ) -> Fitted:
        """Fit the source of `near` and the free keys of a lens together, from their values.

        `last_free` names the free keys of its last subhalo, if they are not those of the family. If
        `flat`, the field starts from zero. A field that has taken up a subhalo is displaced by
        several beams, and would not find its way back.
        """
        first = len(self._freedom.lens.subhalos)
        names = [self._family.free] * len(self._added(lens))
        if last_free:
            names[-1] = tuple(last_free)
        keys = [f"subhalos.{first + k}.{name}" for k, free in enumerate(names) for name in free]
        # The rays cannot resolve a smaller radius, and a cusp would only pick up their errors.
        least_radius = COMPOSITE_SCAN.least_rt_cells * self._fitter.observed.emission.cell
        ranges = {
            "mass": [CANDIDATES.lightest, CANDIDATES.heaviest],
            "rt": [least_radius, COMPOSITE_SCAN.most_rt * self._family.theta_e],
            "concentration": list(COMPOSITE_SCAN.concentrations),
        }
        priors = {key: ranges[split(key)[1]] for key in keys if split(key)[1] in ranges}
        space = self._freedom.space(lens, keys, priors)
        model = behind_free(near.model, space, lens)
        if flat and model.field:
            model = replace(model, field=model.field.moved(np.zeros(len(model.field.entries))))
        fitted = self._fitter.fit(model)
        halos = [halo.to_dict() for halo in self._added(fitted.model.lens)]
        log.debug("%.1f, chi2 %.1f: %s", log_posterior(fitted), fitted.evaluation.chi2, halos)
        return fitted

    def _revised(self, fitted: Fitted) -> Fitted:
        """Return the model with the field, and any further components, that now suit it."""
        return self._growth.with_field(fitted)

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
                    trials.append(self._from_flat_field(base, halo))
                else:
                    trials.append(self._refit(base, base.model.lens.with_member(halo)))
            except EvaluationError as error:
                self._notices.append(unfitted_notice(halo, error))
            trials.sort(key=log_posterior, reverse=True)

        def is_solved() -> bool:
            return bool(trials) and self._is_decisive(trials[0], base)

        add_trial(starts.to_first_order(starts.peaks()[0]), flat=False)
        compact = starts.compact()
        heavier = [replace(halo, mass=STARTS.heavier_factor * halo.mass) for halo in compact[:1]]
        for halo in [*compact[:1], *heavier, *compact[1:]]:
            if not is_solved():
                add_trial(halo, flat=True)
        if trials and log_posterior(trials[0]) - log_posterior(base) > STARTS.promising_gain:
            for halo in starts.opposite(_last_halo(trials[0]))[: STARTS.most_starts - 1]:
                if not (is_solved() or starts.is_among(halo, compact)):
                    add_trial(halo, flat=True)
        # Mass that is added on top of a subhalo only mends its profile, and is no second one.
        taken = list(self._added(base.model.lens))
        distinct = []
        for trial in trials:
            if not starts.is_among(_last_halo(trial), taken):
                distinct.append(trial)
                taken.append(_last_halo(trial))
        return distinct

    def _from_flat_field(self, base: Fitted, halo: Subhalo) -> Fitted:
        """Fit one more subhalo with a source and a lens that have not taken it up."""
        near, lens = base, base.model.lens
        if not (self._added(lens) or self._freedom.perturber):
            # The free multipoles have imitated it too, so the given lens is the better start.
            near, lens = self._grown.best, self._freedom.lens
        first = self._refit(near, lens.with_member(halo), flat=True)
        if first.settled:
            return first
        # The field has followed the subhalo on its way, and starts again where that has got to.
        return max(first, self._refit(first, first.model.lens, flat=True), key=log_posterior)

    def _contested(self, base: Fitted, trials: list[Fitted]) -> tuple[Fitted, list[Fitted]]:
        """Return the best models without a subhalo and with one, after each has tried its utmost.

        A source may have found a better shape with the subhalo, which would serve without it too.
        """
        gain = log_posterior(trials[0]) - log_posterior(base)
        if gain < COMPOSITE_SCAN.contested_gain:
            return base, trials
        least = log_posterior(base) + COMPOSITE_SCAN.contender_share * gain
        count = sum(log_posterior(trial) > least for trial in trials[: COMPOSITE_SCAN.contenders])
        polished = [self._polished(trial, base) for trial in trials[:count]]
        trials = sorted([*polished, *trials[count:]], key=log_posterior, reverse=True)
        if log_posterior(trials[0]) - log_posterior(base) < COMPOSITE_SCAN.overwhelming_gain:
            lens = trials[0].model.lens
            smooth = replace(lens, subhalos=lens.subhalos[:-1])
            rivals = [self._refit(trials[0], smooth, flat=flat) for flat in (False, True)]
            base = max(base, self._revised(max(rivals, key=log_posterior)), key=log_posterior)
        return base, trials

    def _polished(self, trial: Fitted, base: Fitted) -> Fitted:
        """Return a fit with a source that owes nothing to the `base`, whose lens was wrong."""
        if self._fitter.observed.misfits(base.evaluation):
            return hopped(self._fitter, self._growth.regrown(hopped(self._fitter, trial)))
        lens = trial.model.lens
        fits = [trial, self._refit(trial, lens, flat=True)]
        halo = _last_halo(trial)
        beam_width = self._fitter.observed.beam.width
        if "rt" in self._family.free and halo.rt > beam_width:
            # A broad subhalo may be the blur of a compact one, which lies somewhere within it.
            (mass,) = enclosed_masses(halo, self._family.scales, np.array([2 * beam_width]))
            compact = replace(halo, mass=STARTS.blurred_factor * float(mass), rt=beam_width / 2)
            fits.append(self._from_flat_field(base, compact))
        return self._revised(hopped(self._fitter, max(fits, key=log_posterior)))

    def _without_needless(self, fitted: Fitted, gains: list[float]) -> tuple[Fitted, list[float]]:
        """Drop the subhalo before the last, if that only stood in for the last."""
        if len(gains) < 2:
            return fitted, gains
        lens = fitted.model.lens
        fewer = replace(lens, subhalos=(*lens.subhalos[:-2], lens.subhalos[-1]))
        alone = self._revised(self._refit(fitted, fewer))
        earlier_gain = log_posterior(fitted) - log_posterior(alone)
        if earlier_gain > self._simulated(self._mapped(fitted)).threshold:
            return fitted, [*gains[:-2], earlier_gain, gains[-1]]
        return alone, [*gains[:-2], gains[-2] + gains[-1] - earlier_gain]

    # The maps and the simulations.

    @lazy
    def _variance_noise(self) -> np.ndarray:
        """The noise of the simulations that give the maps their variance."""
        return draw_noise(self._fitter.likelihood.term, COMPOSITE_SCAN.variance_draws, seed=0)

    @lazy
    def _null_noise(self) -> np.ndarray:
        """The noise of the simulated scans, which is independent of that of the variance."""
        return draw_noise(self._fitter.likelihood.term, COMPOSITE_SCAN.null_draws, seed=1)

    def _mapped(self, base: Fitted) -> Round:
        self._journal.begin("map")
        beam_width = self._fitter.observed.beam.width
        perturbations = Perturbations(self._fitter.likelihood, base.curvature)
        matched = CompositeFilter(perturbations, self._templates)
        maps = matched.maps(self._variance_noise, self._journal.advance)
        for halo in self._added(base.model.lens):
            distances = np.linalg.norm(self._templates.places - (halo.dra, halo.ddec), axis=1)
            maps.measured[:, distances < CANDIDATES.separation_beams * beam_width / 2] = 0.0
        log.info("To first order, a subhalo would gain %.1f at most", maps.gain.max())
        pixels = self._fitter.likelihood.pixels.pixels
        starts = HaloStarts(
            base.model.lens, pixels, self._templates.places, maps, self._family, beam_width
        )
        return Round(base, perturbations, matched, maps, starts)

    def _simulated(self, this_round: Round) -> FalseAlarms:
        alarms = FalseAlarms.of(this_round.filter.null_gains(this_round.maps, self._null_noise))
        log.info(
            "%d simulated scans gain up to %.1f, and set a threshold of %.1f",
            alarms.nsimulations,
            alarms.highest_simulated,
            alarms.threshold,
        )
        return alarms

    def _injected(
        self, this_round: Round, sensitivity: np.ndarray, threshold: float
    ) -> tuple[int, int]:
        """Put subhaloes above the sensitivity into simulations. Return how many, and how many show.

        Their places are drawn from the more sensitive half of the map.
        """
        if np.isnan(sensitivity).all():
            return 0, 0
        sensitive = np.flatnonzero(sensitivity <= np.nanmedian(sensitivity))
        random = np.random.default_rng(0)
        chosen = random.choice(sensitive, COMPOSITE_SCAN.injections)
        found = 0
        for pixel, noise in zip(chosen, self._null_noise, strict=False):
            mass = COMPOSITE_SCAN.injected_factor * sensitivity[pixel]
            halo = self._family.halo(mass, *self._templates.places[pixel].tolist())
            change = partial(Lens.with_member, member=halo)
            in_map = this_round.filter.injected_gains(this_round.maps, change, noise).max()
            # A fit would gain what the subhalo's exact sky does, give or take the noise.
            sigmas = math.sqrt(this_round.perturbations.response(change).curvature)
            gain = max(sigmas + random.standard_normal(), 0.0) ** 2 / 2
            if in_map > STARTS.promising_gain and gain > threshold:
                found += 1
        return len(chosen), found

    # What is reported.

    def _accepted(
        self, fitted: Fitted, gains: list[float], alarms: FalseAlarms
    ) -> list[SubhaloCandidate]:
        """Return the subhaloes of the best model as candidates, best first."""
        candidates = []
        lens = fitted.model.lens
        for halo, gain in zip(self._added(lens), gains, strict=True):
            candidate = SubhaloCandidate(halo, gain, alarms.chance(gain), True, lens)
            try:
                candidate = self._measured(fitted, candidate)
            except EvaluationError as error:
                message = (
                    f"The subhalo at dra={halo.dra:.4g}, ddec={halo.ddec:.4g} arcsec could not be "
                    f"weighed ({error}), so it lacks errors. Free its keys in lensfit."
                )
                self._notices.append(Notice("not_converged", message))
            candidates.append(candidate)
        return sorted(candidates, key=lambda candidate: -candidate.gain)

    def _measured(self, fitted: Fitted, candidate: SubhaloCandidate) -> SubhaloCandidate:
        """Return a subhalo of the best model at its peak, with its errors and its odds."""
        lens = fitted.model.lens
        others = tuple(other for other in lens.subhalos if other is not candidate.halo)
        as_last = self._refit(fitted, replace(lens, subhalos=(*others, candidate.halo)))
        as_last = self._fitter.final_fit(as_last)
        weighed = weigh(self._fitter, as_last, follows_valley=True)
        return replace(
            candidate,
            halo=_last_halo(as_last),
            lens=as_last.model.lens,
            weighed=weighed,
            profile_logodds=self._profile_logodds(as_last, weighed.radius_arcsec),
        )

    def _profile_logodds(self, fitted: Fitted, radius: float) -> dict[str, float]:
        """Return the log Bayes factor of each profile over that of a fit's last subhalo."""
        lens = fitted.model.lens
        halo = lens.subhalos[-1]
        logodds = {halo.profile: 0.0}
        for profile, keys in PROFILE_KEYS.items():
            if profile == halo.profile:
                continue
            other = imitation(halo, profile, radius, self._family.scales)
            try:
                rival = self._refit(
                    fitted, replace(lens, subhalos=(*lens.subhalos[:-1], other)), keys
                )
                logodds[profile] = rival.logevidence - fitted.logevidence
            except EvaluationError:
                logodds[profile] = math.nan
        return logodds

    def _rejected(
        self, this_round: Round, base: Fitted, trials: list[Fitted], alarms: FalseAlarms
    ) -> list[SubhaloCandidate]:
        """Return the fits of the last round, and the other peaks of its map, best first."""
        candidates = []
        for trial in trials:
            lens = trial.model.lens
            gain = log_posterior(trial) - log_posterior(base)
            weighed = weigh(self._fitter, trial, follows_valley=False)
            chance = alarms.chance(gain)
            candidates.append(
                SubhaloCandidate(lens.subhalos[-1], gain, chance, False, lens, weighed)
            )
        fitted_halos = [candidate.halo for candidate in candidates]
        gains = this_round.maps.gain
        for pixel in this_round.starts.peaks():
            halo = this_round.starts.to_first_order(pixel)
            if not this_round.starts.is_among(halo, fitted_halos):
                gain = float(gains[pixel])
                candidates.append(SubhaloCandidate(halo, gain, alarms.chance(gain)))
        candidates.sort(key=lambda candidate: -candidate.gain)
        return candidates[: CANDIDATES.most_listed]
