"""The candidates that a scan with a composite source reports, with their masses and odds."""

from __future__ import annotations

import math
from dataclasses import replace

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.substructure.candidate import SubhaloCandidate
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.halo_fits import HaloFitter, last_halo, log_posterior
from casa_lensmodel.inference.substructure.rounds import Round
from casa_lensmodel.inference.substructure.settings import CANDIDATES
from casa_lensmodel.inference.substructure.weighing import PROFILE_KEYS, best_imitation, weigh


def accepted_candidates(
    halos: HaloFitter, fitted: Fitted, gains: list[float], alarms: FalseAlarms
) -> tuple[list[SubhaloCandidate], list[Notice]]:
    """Return the subhaloes of the best model as candidates, best first, and any warnings."""
    notices = []
    candidates = []
    lens = fitted.model.lens
    for halo, gain in zip(halos.added(lens), gains, strict=True):
        candidate = SubhaloCandidate(halo, gain, alarms.chance(gain), True, lens)
        try:
            candidate = _measured(halos, fitted, candidate)
        except EvaluationError as error:
            message = (
                f"The subhalo at dra={halo.dra:.4g}, ddec={halo.ddec:.4g} arcsec could not be "
                f"weighed ({error}), so it lacks errors. Free its keys in lensfit."
            )
            notices.append(Notice("not_converged", message))
        candidates.append(candidate)
    return sorted(candidates, key=lambda candidate: -candidate.gain), notices


def _measured(halos: HaloFitter, fitted: Fitted, candidate: SubhaloCandidate) -> SubhaloCandidate:
    """Return a subhalo of the best model at its peak, with its errors and its odds."""
    lens = fitted.model.lens
    others = tuple(other for other in lens.subhalos if other is not candidate.halo)
    as_last = halos.refit(fitted, replace(lens, subhalos=(*others, candidate.halo)))
    as_last = halos.fitter.final_fit(as_last)
    weighed = weigh(halos.fitter, as_last, follows_valley=True)
    return replace(
        candidate,
        halo=last_halo(as_last),
        lens=as_last.model.lens,
        weighed=weighed,
        profile_logodds=_profile_logodds(halos, as_last, weighed.radius_arcsec),
    )


def _profile_logodds(halos: HaloFitter, fitted: Fitted, radius: float) -> dict[str, float]:
    """Return the log Bayes factor of each profile over that of a fit's last subhalo."""
    halo = last_halo(fitted)
    logodds = {halo.profile: 0.0}
    for profile, keys in PROFILE_KEYS.items():
        if profile == halo.profile:
            continue
        try:
            rival = halos.refit(fitted, best_imitation(halos.fitter, fitted, profile, radius), keys)
            logodds[profile] = rival.logevidence - fitted.logevidence
        except EvaluationError:
            logodds[profile] = math.nan
    return logodds


def rejected_candidates(
    halos: HaloFitter, this_round: Round, base: Fitted, trials: list[Fitted], alarms: FalseAlarms
) -> list[SubhaloCandidate]:
    """Return the fits of the last round, and the other peaks of its map, best first."""
    candidates = []
    for trial in trials:
        lens = trial.model.lens
        gain = log_posterior(trial) - log_posterior(base)
        weighed = weigh(halos.fitter, trial, follows_valley=False)
        chance = alarms.chance(gain)
        candidates.append(SubhaloCandidate(lens.subhalos[-1], gain, chance, False, lens, weighed))
    fitted_halos = [candidate.halo for candidate in candidates]
    gains = this_round.maps.gain
    for pixel in this_round.starts.peaks():
        halo = this_round.starts.to_first_order(pixel)
        if not this_round.starts.is_among(halo, fitted_halos):
            gain = float(gains[pixel])
            candidates.append(SubhaloCandidate(halo, gain, alarms.chance(gain)))
    candidates.sort(key=lambda candidate: -candidate.gain)
    return candidates[: CANDIDATES.most_listed]
