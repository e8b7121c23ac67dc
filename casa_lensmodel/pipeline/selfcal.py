"""Solve for the instrument in turn with the source, behind a given lens.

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
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.models.instrument.model import InstrumentModel
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.anderson import Anderson
from casa_lensmodel.pipeline.calibration import INDEX, LOG_SCALE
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
    """The calibration's vector after a turn, and the evidence with the paper's log det."""

    vector: np.ndarray
    logevidence: float


@dataclass(frozen=True)
class SelfcalEffect:
    """How the same lens and strength fare without the gains, with the paper's log det."""

    mode: str
    chi2_before: float
    delta_logevidence: float


def calibrate_at_lens(
    dataset: Dataset, lens: Lens, strength: float | None, most_turns: int = SELFCAL.most_turns
) -> tuple[Dataset, float]:
    """Return the data calibrated against the source behind `lens`, and the log evidence gained.

    The regularisation strength is held throughout, so the last of a series of calls must gain
    little. An extrapolated turn can overshoot, so the best is kept, and not the last.
    """
    calibration = dataset.calibration
    fitted, sky_error = _first_sky(dataset, lens, strength)
    fitted = _refitted(dataset, fitted)
    first_logevidence = fitted.solution.logevidence
    trials = [_Trial(calibration.to_vector(dataset.instruments), first_logevidence)]
    negligible = 0.02 + 1e-3 * sum(gains.values.size for gains in calibration.unit_gains)
    mixer = Anderson()
    settled = False
    for number in range(most_turns):
        turn = _take_turn(dataset, fitted, sky_error)
        present = calibration.to_vector(dataset.instruments)
        proposed = calibration.to_vector(turn.instruments)
        extrapolated = mixer.step(present, proposed, turn.weights)
        predicted = abs(turn.weights @ ((proposed - present) * (extrapolated - present))) / 2
        try:
            instruments = calibration.from_vector(extrapolated, turn.instruments)
            moved = dataset.with_instruments(instruments)
            dataset, fitted = moved, _refitted(moved, fitted)
        except EvaluationError as failure:
            log.info("Calibration, turn %d, is taken back: %s", number + 1, failure)
            mixer = Anderson()
            continue
        trials.append(_Trial(extrapolated, fitted.solution.logevidence))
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
    dataset, kept = _most_probable(dataset, fitted, trials)
    return dataset.with_calibration(settled=settled), kept.logevidence - first_logevidence


def calibrate_overregularised(dataset: Dataset, lens: Lens, factor: float) -> Dataset:
    """Take the first turns for poorly calibrated data, at `factor` times the best strength.

    The best strength of such data is so low that the source would take up most of their errors.
    """
    strength = dataset.inverter.first_strength(dataset.inverter.plane(lens))
    return calibrate_at_lens(dataset, lens, factor * strength, SELFCAL.overregularised_turns)[0]


def with_calibration_errors(dataset: Dataset, lens: Lens) -> Dataset:
    """Return the data with the errors of the flux scales, the offsets and the spectral index.

    The errors are marginalised over the source. For that, each unknown is disturbed in turn: one
    turn takes back only the share of the disturbance that the source cannot imitate.
    """
    calibration = dataset.calibration
    count = len(calibration.unknowns)
    if not count:
        return dataset
    fitted, sky_error = _first_sky(dataset, lens, dataset.mean_strength)
    turn = _take_turn(dataset, fitted, sky_error)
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
        answer = _take_turn(moved, _refitted(moved, fitted), sky_error).instruments
        imitated[:, number] = (calibration.to_vector(answer)[:count] - undisturbed) / step
    marginal = turn.curvature @ (np.eye(count) - imitated)
    variances = np.diag(np.linalg.inv((marginal + marginal.T) / 2 + 1e-9 * np.eye(count)))
    errors = np.zeros_like(calibration.errors)
    for unknown, variance in zip(calibration.unknowns, variances, strict=True):
        errors[unknown.sets, unknown.parameter] = math.sqrt(variance) if variance > 0 else math.inf
    return dataset.with_calibration(errors=errors)


def selfcal_effect(dataset: Dataset, fitted: SolutionImages) -> SelfcalEffect:
    """Compare the calibrated data with the same data without their gains."""
    raw = dataset.with_instruments([replace(model, gains=None) for model in dataset.instruments])
    before = _refitted(raw, fitted).solution
    after = _refitted(dataset, fitted).solution
    return SelfcalEffect(
        mode=dataset.calibration.request.selfcal,
        chi2_before=before.system.chi2(before.approximate.values) * raw.data.sums.redundancy,
        delta_logevidence=after.logevidence - before.logevidence,
    )


def _first_sky(
    dataset: Dataset, lens: Lens, strength: float | None
) -> tuple[SolutionImages, Predictor | None]:
    """Return the sky behind `lens`, and a draw from its error if any amplitude is solved for."""
    inverter = dataset.inverter
    if dataset.source.options.adaptive and not strength:
        inverter, solution = adaptive.invert(inverter, lens, None, quick=True)
    else:
        solution = inverter.invert(lens, strength, 0.0, inverter.layout.quick_logdet)
    fitted = SolutionImages(inverter, solution)
    calibration = dataset.calibration
    solves_fluxes = any(unknown.parameter in (LOG_SCALE, INDEX) for unknown in calibration.unknowns)
    if not (calibration.solves_amplitudes or solves_fluxes):
        return fitted, None
    draw = posterior_draws(solution.system, 1)[0]
    error_image = np.zeros(inverter.mask.shape)
    error_image[inverter.mask] = fitted.plane.to_pixels(draw) * dataset.data.grid.cell_arcsec**2
    return fitted, Predictor(dataset.sky, error_image, dataset.gridder)


def _refitted(dataset: Dataset, like: SolutionImages) -> SolutionImages:
    """Return the sky of these data, with the lens, the prior and the strength of `like`."""
    inverter = dataset.inverter.with_regularisation_weights(like.inverter.regularisation_weights)
    solution = inverter.invert(like.plane.lens, like.solution.strength, 0.0, "preconditioner")
    return SolutionImages(inverter, solution)


def _take_turn(dataset: Dataset, fitted: SolutionImages, sky_error: Predictor | None) -> _Turn:
    """Find the instruments that best fit one sky, in one pass over the sets."""
    calibration = dataset.calibration
    model = Predictor(dataset.sky, fitted.model, dataset.gridder)
    sums = [model_sums(ms, model, sky_error) for ms in dataset.observation.sets]

    # One Newton step in the unknowns. `members` is [unknown, set, parameter].
    members = np.zeros((len(calibration.unknowns), len(sums), 4))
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
            gains = of_set.baselines.solve(amplitudes=amplitudes, hold_position=False)
            instruments[number] = replace(instruments[number], gains=gains)
            weights.append(np.repeat(gains.weights.ravel(), 2))
    vector = calibration.to_vector(instruments)
    vector[: len(steps)] += np.clip(steps, -longest, longest)
    return _Turn(calibration.from_vector(vector, instruments), curvature, np.concatenate(weights))


def _most_probable(
    dataset: Dataset, fitted: SolutionImages, trials: list[_Trial]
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
        weights = fitted.inverter.regularisation_weights
        inverter = calibrated.inverter.with_regularisation_weights(weights)
        solution = inverter.invert(fitted.plane.lens, fitted.solution.strength)
        return solution.logevidence + log_prior(trial)

    best = max(trials, key=log_posterior)
    last = trials[-1]
    lead = log_posterior(best) - log_posterior(last)
    if lead < SELFCAL.as_good:
        return dataset, last
    # The paper's log det misjudges a change of the amplitudes, so the full one decides.
    earlier = dataset.with_instruments(calibration.from_vector(best.vector, dataset.instruments))
    if full_log_posterior(earlier, best) < full_log_posterior(dataset, last):
        return dataset, last
    log.info("An earlier turn was better by %.1f, and is kept", lead)
    return earlier, best
