"""What a calibration adds to a result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.instrument import response
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.likelihood.measurements import rms
from casa_lensmodel.pipeline.dataset import Scene
from casa_lensmodel.pipeline.selfcal import Calibrator

_WEAK = 3.0  # signal-to-noise
_BEAM_LOSS = 0.02
_FAINTEST = 0.1  # response
_WIDE_BAND = 1.3


def _gains_of(ms: MeasurementSet) -> dict[str, Any]:
    gains = ms.instrument.gains
    assert gains is not None
    live, phases, sizes = (
        gains.weights > 0,
        np.degrees(np.angle(gains.values)),
        np.abs(gains.values),
    )
    by_antenna = {
        name: {"phase_rms": rms(phases[live[:, k], k]), "amplitude": sizes[live[:, k], k].mean()}
        for k, name in enumerate(ms.antenna_names)
        if live[:, k].any()
    }
    return {
        "phase_rms": rms(phases[live]), "amplitude_rms": rms(sizes[live] - 1),
        "solutions": live.sum(), "weak": (gains.weights[live] < _WEAK**2).sum(),
        "by_antenna": by_antenna,
    }  # fmt: skip


def calibration_result(calibrator: Calibrator, scene: Scene) -> dict[str, Any]:
    request, sets, inverter = calibrator.request, scene.observation.sets, scene.inverter
    result: dict[str, Any] = {"frequency": np.mean(scene.observation.band_hz)}
    if request.pbcor:
        result["primary_beam"] = inverter.brightness_weights @ scene.data.response[inverter.mask]
    if len(sets) > 1 or request.selfcal or request.solves_offsets:
        result["sets"] = []
        for ms, (scale, _, east, north) in zip(sets, calibrator.errors, strict=True):
            own = ms.instrument
            row = {
                "vis": ms.given,
                "fluxscale": own.scale,
                "dra": own.offset[0],
                "ddec": own.offset[1],
            }
            row["errors"] = {"fluxscale": own.scale * scale, "dra": east, "ddec": north}
            result["sets"].append(row | ({"gains": _gains_of(ms)} if own.gains else {}))
    if request.index or request.solves_index:
        result |= {
            "spectralindex": sets[0].instrument.index,
            "reffreq": sets[0].instrument.reference_hz,
        }
        result["spectralindex_error"] = calibrator.errors[0, 1]
    return result


def gain_curves(scene: Scene) -> list[dict[str, Any]]:
    """For the report: the phases and amplitudes of each set, thinned to a few thousand."""
    curves = []
    for gains in (ms.instrument.gains for ms in scene.observation.sets):
        if gains:
            step, intervals = math.ceil(gains.values.size / 4000), gains.intervals
            values = np.where(gains.weights > 0, gains.values, np.nan)[::step]
            hours = ((intervals.firsts + intervals.lasts)[::step] / 2 - intervals.firsts[0]) / 3600
            phases, sizes = np.degrees(np.angle(values)).round(2), np.abs(values).round(4)
            curves.append({"hours": hours, "phases": phases, "amplitudes": sizes})
    return curves


def instrument_notices(calibrator: Calibrator, scene: Scene, *, cube: bool) -> list[Notice]:
    """What the treatment of the sets leaves out."""
    notices, observation, request = [], scene.observation, calibrator.request
    if not calibrator.settled:
        message = (
            "The calibration had not settled when it stopped, so the lens and the fluxes may be "
            "biased. Use a longer solint, or solve for less at once."
        )
        notices.append(Notice("calibration_unsettled", message))
    if (calibrator.errors > [0.5, 1.0, scene.beam.major, scene.beam.major]).any():
        message = (
            "The data do not measure all of fluxscale, offsets and spectralindex that are 'auto', "
            "so those, and the fluxes, are arbitrary. Give one of them as numbers."
        )
        notices.append(Notice("calibration_degenerate", message))
    if request.selfcal and any(ms.column != "DATA" for ms in observation.sets):
        message = (
            "The gains are relative to CORRECTED_DATA, and applycal starts from DATA. Give it the "
            "tables that made CORRECTED_DATA as well, or it will undo them."
        )
        notices.append(Notice("gains_incremental", message))
    inverter, seen = scene.inverter, scene.data.response[scene.inverter.mask]
    if not observation.pbcor:
        pointings = observation.pointings()
        each = [
            response(ms, next(iter(ms.fields)), scene.mask.sky)[inverter.mask] for ms in pointings
        ]
        seen = np.average(each, 0, [ms.selected_cells for ms in pointings])
    share = float(inverter.brightness_weights @ seen)
    if not observation.pbcor and share < 1 - _BEAM_LOSS:
        message = f"The primary beam lowers the lens's flux by {1 - share:.0%}. Use pbcor=True."
        notices.append(Notice("primary_beam", message))
    if observation.pbcor and share < _FAINTEST:
        message = (
            f"The primary beam is only {share:.0%} at the lens. Its model is poor that far out, so "
            "the fluxes are not reliable."
        )
        notices.append(Notice("beam_edge", message))
    centres = np.concatenate([ms.selected_hz for ms in observation.sets])
    if centres.max() > _WIDE_BAND * centres.min() and not (
        cube or request.index or request.solves_index
    ):
        message = (
            f"The data reach from {centres.min() / 1e9:.4g} to {centres.max() / 1e9:.4g} GHz, and "
            "the source is taken to have one flux in all. Use spectralindex; or give each "
            "band as a set of its own, with sources='band'."
        )
        notices.append(Notice("wide_band", message))
    return notices
