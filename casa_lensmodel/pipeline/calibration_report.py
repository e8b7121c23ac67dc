"""What a result says of the instrument: its solved values, and what its model leaves out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.instrument import response
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.likelihood.measurements import rms
from casa_lensmodel.models.instrument.gains import Gains
from casa_lensmodel.pipeline.calibration import EAST, INDEX, NORTH
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import WARNINGS

_MOST_DRAWN_GAINS = 4000


def calibration_keys(dataset: Dataset) -> dict[str, Any]:
    """Return the keys of a result that describe the band and its sets."""
    request = dataset.calibration.request
    errors = _errors_with_gains(dataset)
    sets = dataset.observation.sets
    keys: dict[str, Any] = {"frequency": np.mean(dataset.observation.band_hz)}
    if request.pbcor:
        keys["primary_beam"] = _primary_beam_at_lens(dataset)
    if len(sets) > 1 or request.selfcal or request.solves_offsets:
        keys["sets"] = [_set_keys(ms, of_set) for ms, of_set in zip(sets, errors, strict=True)]
    if request.index or request.solves_index:
        keys["spectralindex"] = sets[0].instrument.index
        keys["reffreq"] = sets[0].instrument.reference_hz
        keys["spectralindex_error"] = errors[0, INDEX]
    return keys


def _errors_with_gains(dataset: Dataset) -> np.ndarray:
    """Return the calibration's errors [set, parameter], with the gains' share in the offsets.

    Gains can mimic a shift. So an offset is as uncertain as the mean position that its set's gains
    hold, and as that of the first set, if it counts from that.
    """
    errors = dataset.calibration.errors.copy()
    first = dataset.instruments[0].gains
    for number, model in enumerate(dataset.instruments):
        if errors[number, EAST] > 0 and model.gains and first:
            of_gains = np.hypot(model.gains.position_error, first.position_error if number else 0.0)
            errors[number, [EAST, NORTH]] = np.hypot(errors[number, [EAST, NORTH]], of_gains)
    return errors


def _set_keys(ms: MeasurementSet, errors: np.ndarray) -> dict[str, Any]:
    instrument = ms.instrument
    log_scale_error, _, dra_error, ddec_error = errors
    keys: dict[str, Any] = {
        "vis": ms.given,
        "fluxscale": instrument.scale,
        "dra": instrument.offset[0],
        "ddec": instrument.offset[1],
        "errors": {
            "fluxscale": instrument.scale * log_scale_error,
            "dra": dra_error,
            "ddec": ddec_error,
        },
    }
    if instrument.gains:
        keys["gains"] = _gain_keys(instrument.gains, ms.antenna_names)
    return keys


def _gain_keys(gains: Gains, antenna_names: list[str]) -> dict[str, Any]:
    has_data = gains.weights > 0
    phases = np.degrees(np.angle(gains.values))
    amplitudes = np.abs(gains.values)
    by_antenna = {}
    for antenna, name in enumerate(antenna_names):
        intervals = has_data[:, antenna]
        if intervals.any():
            by_antenna[name] = {
                "phase_rms": rms(phases[intervals, antenna]),
                "amplitude": amplitudes[intervals, antenna].mean(),
            }
    return {
        "phase_rms": rms(phases[has_data]),
        "amplitude_rms": rms(amplitudes[has_data] - 1),
        "solutions": has_data.sum(),
        "weak": (gains.weights[has_data] < WARNINGS.weak_gain_snr**2).sum(),
        "by_antenna": by_antenna,
    }


def gain_curves(dataset: Dataset) -> list[dict[str, Any]]:
    """Return the phases and amplitudes of each set's gains, thinned for drawing."""
    curves = []
    for instrument in dataset.instruments:
        if gains := instrument.gains:
            step = math.ceil(gains.values.size / _MOST_DRAWN_GAINS)
            values = np.where(gains.weights > 0, gains.values, np.nan)[::step]
            middles = (gains.intervals.firsts + gains.intervals.lasts)[::step] / 2
            curves.append(
                {
                    "hours": (middles - gains.intervals.firsts[0]) / 3600,
                    "phases": np.degrees(np.angle(values)).round(2),
                    "amplitudes": np.abs(values).round(4),
                }
            )
    return curves


def instrument_notices(dataset: Dataset) -> list[Notice]:
    """Return warnings about the calibration, the primary beam and the width of the band."""
    return [
        *_calibration_notices(dataset),
        *_primary_beam_notices(dataset),
        *_wide_band_notices(dataset),
    ]


def _calibration_notices(dataset: Dataset) -> list[Notice]:
    calibration = dataset.calibration
    notices = []
    if not calibration.settled:
        message = (
            "The calibration had not settled when it stopped, so the lens and the fluxes may be "
            "biased. Use a longer solint, or solve for less at once."
        )
        notices.append(Notice("calibration_unsettled", message))
    # These are for the log of the flux scale, the spectral index, and the offsets in arcsec.
    useless_errors = [0.5, 1.0, dataset.beam.major, dataset.beam.major]
    is_useless = (_errors_with_gains(dataset) > useless_errors).any(axis=0)
    if is_useless.any():
        names = np.array(["fluxscale", "spectralindex", "offsets", "offsets"])[is_useless]
        message = (
            f"The data do not measure {' and '.join(dict.fromkeys(names))}, so the values that "
            "were found, and the fluxes, are arbitrary. Give numbers in place of an 'auto'."
        )
        notices.append(Notice("calibration_degenerate", message))
    if calibration.request.selfcal and any(ms.column != "DATA" for ms in dataset.observation.sets):
        message = (
            "The gains are relative to CORRECTED_DATA, and applycal starts from DATA. Give it the "
            "tables that made CORRECTED_DATA as well, or it will undo them."
        )
        notices.append(Notice("gains_incremental", message))
    return notices


def _primary_beam_at_lens(dataset: Dataset) -> float:
    """Return the primary beam, averaged over the lensed images and the pointings."""
    inverter = dataset.inverter
    if dataset.observation.pbcor:
        return float(inverter.brightness_weights @ dataset.data.response[inverter.mask])
    pointings = dataset.observation.pointings()
    beams = [response(ms, next(iter(ms.fields)), dataset.sky)[inverter.mask] for ms in pointings]
    mean_beam = np.average(beams, 0, [ms.selected_cells for ms in pointings])
    return float(inverter.brightness_weights @ mean_beam)


def _primary_beam_notices(dataset: Dataset) -> list[Notice]:
    beam = _primary_beam_at_lens(dataset)
    is_modelled = dataset.observation.pbcor
    if not is_modelled and beam < 1 - WARNINGS.primary_beam_loss:
        message = f"The primary beam lowers the lens's flux by {1 - beam:.0%}. Use pbcor=True."
        return [Notice("primary_beam", message)]
    if is_modelled and beam < WARNINGS.faintest_primary_beam:
        message = (
            f"The primary beam is only {beam:.0%} at the lens. Its model is poor that far out, so "
            "the fluxes are not reliable."
        )
        return [Notice("beam_edge", message)]
    return []


def _wide_band_notices(dataset: Dataset) -> list[Notice]:
    request = dataset.calibration.request
    if dataset.has_channels or request.index or request.solves_index:
        return []
    frequencies = np.concatenate([ms.selected_hz for ms in dataset.observation.sets])
    if frequencies.max() <= WARNINGS.wide_band * frequencies.min():
        return []
    message = (
        f"The data reach from {frequencies.min() / 1e9:.4g} to {frequencies.max() / 1e9:.4g} GHz, "
        "and the source is taken to have one flux in all. Use spectralindex; or give each "
        "band as a set of its own, with sources='band'."
    )
    return [Notice("wide_band", message)]
