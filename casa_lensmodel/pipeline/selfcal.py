"""Solve for the instrument in turn with the source, which may be any `CalibrationSky`.

One turn holds the source, and finds the gains and the other unknowns that fit it best. The source
is then solved for again. The source takes up part of each error, so plain turns converge slowly,
and they are extrapolated by Anderson's method.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.casa.passes.model_sums import model_sums
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.models.instrument.model import InstrumentModel
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.anderson import Anderson
from casa_lensmodel.pipeline.calibration import EAST, INDEX, LOG_SCALE, NPARAMETERS
from casa_lensmodel.pipeline.calibration_sky import CalibrationSky, MeshSky
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import SELFCAL

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Turn:
    """The instruments that best fit one sky."""

    instruments: list[InstrumentModel]
    curvature: np.ndarray  # of the log likelihood in the unknowns, with the sky held
    weights: np.ndarray  # the inverse variance of each entry of the calibration's vector


@dataclass(frozen=True)
class _Trial:
    """The calibration's vector after a turn, and the sky's `quick_logevidence`."""

    vector: np.ndarray
    logevidence: float


@dataclass(frozen=True)
class SelfcalEffect:
    """How the same lens and kind of source fare without the gains, by `quick_logevidence`."""

    mode: str
    chi2_before: float
    delta_logevidence: float


def calibrate_at_lens(
    dataset: Dataset, lens: Lens, strength: float | None, most_turns: int = SELFCAL.most_turns
) -> tuple[Dataset, float]:
    """Return the data calibrated against the mesh behind `lens`, and the log evidence gained."""
    return calibrate_against(dataset, MeshSky.behind(dataset.inverter, lens, strength), most_turns)


def calibrate_against(
    dataset: Dataset, sky: CalibrationSky, most_turns: int = SELFCAL.most_turns
) -> tuple[Dataset, float]:
    """Return the data calibrated in turn with refits of `sky`, and the log evidence gained.

    The source's prior is held throughout, so the last of a series of calls must gain little. An
    extrapolated turn can overshoot, so the best is kept, and not the last.
    """
    calibration = dataset.calibration
    sky_error = _sky_error(dataset, sky)
    sky = sky.refitted(dataset.inverter)
    first_logevidence = sky.quick_logevidence
    trials = [_Trial(calibration.to_vector(dataset.instruments), first_logevidence)]
    negligible = 0.02 + 1e-3 * sum(gains.values.size for gains in calibration.unit_gains)
    mixer = Anderson()
    settled = False
    for number in range(most_turns):
        turn = _take_turn(dataset, sky, sky_error)
        present = calibration.to_vector(dataset.instruments)
        proposed = calibration.to_vector(turn.instruments)
        extrapolated = mixer.step(present, proposed, turn.weights)
        predicted = abs(turn.weights @ ((proposed - present) * (extrapolated - present))) / 2
        try:
            instruments = calibration.from_vector(extrapolated, turn.instruments)
            moved = dataset.with_instruments(instruments)
            dataset, sky = moved, sky.refitted(moved.inverter)
        except EvaluationError as failure:
            log.info("Calibration, turn %d, is taken back: %s", number + 1, failure)
            mixer = Anderson()
            continue
        trials.append(_Trial(extrapolated, sky.quick_logevidence))
        gained = [trial.logevidence - first_logevidence for trial in trials[1:]]
        log.info(
            "Calibration, turn %d: %.1f gained, and %.2g predicted",
            number + 1,
            gained[-1],
            predicted,
        )
        # Weak gains go on wandering, at no profit.
        has_levelled = len(gained) > 3 and np.ptp(gained[-3:]) < negligible / 2
        is_wandering = has_levelled and not calibration.unknowns
        # The first turn is not extrapolated, so it says little of how far there is to go.
        is_informative = number > 0 or predicted < 1e-9
        if is_wandering or (is_informative and predicted < max(negligible, 2e-4 * gained[-1])):
            settled = True
            break
    dataset, kept = _most_probable(dataset, sky, trials)
    return dataset.with_calibration(settled=settled), kept.logevidence - first_logevidence


def calibrate_overregularised(dataset: Dataset, lens: Lens, factor: float) -> Dataset:
    """Take the first turns for poorly calibrated data, at `factor` times the best strength.

    The best strength of such data is so low that the source would take up most of their errors.
    """
    strength = dataset.inverter.first_strength(dataset.inverter.plane(lens))
    return calibrate_at_lens(dataset, lens, factor * strength, SELFCAL.overregularised_turns)[0]


def with_calibration_errors(dataset: Dataset, lens: Lens) -> Dataset:
    """Return the data with the errors of `with_errors_against`, for the mesh behind `lens`."""
    if not dataset.calibration.unknowns:
        return dataset
    sky = MeshSky.behind(dataset.inverter, lens, dataset.mean_strength)
    return with_errors_against(dataset, sky)


def with_errors_against(dataset: Dataset, sky: CalibrationSky) -> Dataset:
    """Return the data with the errors of the flux scales, the offsets and the spectral index.

    The errors are marginalised over all that a refit of `sky` may change. For that, each unknown is
    disturbed in turn: one turn takes back only the share that the sky cannot imitate.
    """
    calibration = dataset.calibration
    count = len(calibration.unknowns)
    sky_error = _sky_error(dataset, sky)
    turn = _take_turn(dataset, sky, sky_error)
    present = calibration.to_vector(dataset.instruments)
    undisturbed = calibration.to_vector(turn.instruments)[:count]
    ranges = calibration.per_unknown(
        SELFCAL.longest_scale_step, SELFCAL.longest_index_step, dataset.beam.minor
    )
    steps = np.minimum(ranges / 30, SELFCAL.probe_sigmas / np.sqrt(np.diag(turn.curvature) + 1e-30))
    imitated = np.empty((count, count))
    for number, step in enumerate(steps):
        disturbed = present.copy()
        disturbed[number] += step
        moved = dataset.with_instruments(calibration.from_vector(disturbed, dataset.instruments))
        answer = _take_turn(moved, sky.refitted(moved.inverter), sky_error).instruments
        imitated[:, number] = (calibration.to_vector(answer)[:count] - undisturbed) / step
    marginal = turn.curvature @ (np.eye(count) - imitated)
    variances = np.diag(np.linalg.inv((marginal + marginal.T) / 2 + 1e-9 * np.eye(count)))
    errors = calibration.errors.copy()
    for unknown, variance in zip(calibration.unknowns, variances, strict=True):
        errors[unknown.sets, unknown.parameter] = math.sqrt(variance) if variance > 0 else math.inf
    return dataset.with_calibration(errors=errors)


def selfcal_effect(dataset: Dataset, sky: CalibrationSky) -> SelfcalEffect:
    """Compare the calibrated data with the same data without their gains."""
    raw = dataset.with_instruments([replace(model, gains=None) for model in dataset.instruments])
    before = sky.refitted(raw.inverter)
    after = sky.refitted(dataset.inverter)
    return SelfcalEffect(
        mode=dataset.calibration.request.selfcal,
        chi2_before=before.chi2,
        delta_logevidence=after.quick_logevidence - before.quick_logevidence,
    )


def _sky_error(dataset: Dataset, sky: CalibrationSky) -> Predictor | None:
    """Return a draw from the error of the sky, if any amplitude is solved for."""
    calibration = dataset.calibration
    solves_fluxes = any(unknown.parameter in (LOG_SCALE, INDEX) for unknown in calibration.unknowns)
    if not (calibration.solves_amplitudes or solves_fluxes):
        return None
    return Predictor(dataset.sky, sky.error_draw(), dataset.gridder)


def _take_turn(dataset: Dataset, sky: CalibrationSky, sky_error: Predictor | None) -> _Turn:
    """Find the instruments that best fit one sky, in one pass over the sets."""
    calibration = dataset.calibration
    model = Predictor(dataset.sky, sky.model, dataset.gridder)
    sums = [model_sums(ms, model, sky_error) for ms in dataset.observation.sets]

    # One Newton step in the unknowns. `members` is [unknown, set, parameter].
    members = np.zeros((len(calibration.unknowns), len(sums), NPARAMETERS))
    for number, unknown in enumerate(calibration.unknowns):
        members[number, unknown.sets, unknown.parameter] = 1.0
    slope = np.einsum("ksn,sn->k", members, [of_set.slope for of_set in sums])
    curvatures = [of_set.curvature for of_set in sums]
    curvature = np.einsum("ksn,snm,jsm->kj", members, curvatures, members)
    longest = calibration.per_unknown(
        SELFCAL.longest_scale_step, SELFCAL.longest_index_step, dataset.beam.minor / 2
    )
    # The damping keeps noise alone from moving what the data do not measure.
    steps = np.linalg.solve(curvature + np.diag(1e-3 / longest**2), slope)

    instruments = dataset.instruments
    weights = [np.diag(curvature)]
    for number, of_set in enumerate(sums):
        if of_set.baselines:
            amplitudes = calibration.solves_amplitudes
            # If the gains and the set's offset both took up a shift, it would be corrected twice.
            has_offset = bool(members[:, number, EAST].any() or calibration.errors[number, EAST])
            gains = of_set.baselines.solve(amplitudes=amplitudes, hold_position=has_offset)
            instruments[number] = replace(instruments[number], gains=gains)
            weights.append(np.repeat(gains.weights.ravel(), 2))
    vector = calibration.to_vector(instruments)
    vector[: len(steps)] += np.clip(steps, -longest, longest)
    return _Turn(calibration.from_vector(vector, instruments), curvature, np.concatenate(weights))


def _most_probable(
    dataset: Dataset, sky: CalibrationSky, trials: list[_Trial]
) -> tuple[Dataset, _Trial]:
    """Return the most probable of the `trials`, with its data. `dataset` is that of the last.

    The gains' priors count, at their last widths, or gains that fit the noise would win.
    """
    calibration = dataset.calibration

    def log_prior(trial: _Trial) -> float:
        instruments = calibration.from_vector(trial.vector, dataset.instruments)
        return sum(model.gains.log_prior for model in instruments if model.gains)

    def log_posterior(trial: _Trial) -> float:
        return trial.logevidence + log_prior(trial)

    def full_log_posterior(calibrated: Dataset, trial: _Trial) -> float:
        return sky.full_logevidence(calibrated.inverter) + log_prior(trial)

    best = max(trials, key=log_posterior)
    last = trials[-1]
    lead = log_posterior(best) - log_posterior(last)
    if lead < SELFCAL.as_good:
        return dataset, last
    # The quick evidence misjudges a change of the amplitudes, so the full one decides.
    earlier = dataset.with_instruments(calibration.from_vector(best.vector, dataset.instruments))
    if full_log_posterior(earlier, best) < full_log_posterior(dataset, last):
        return dataset, last
    log.info("An earlier turn was better by %.1f, and is kept", lead)
    return earlier, best
