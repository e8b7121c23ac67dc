"""The unknowns of the instrument: antenna gains, flux scales, offsets and the spectral index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.models.instrument.gains import Gains, Intervals
from casa_lensmodel.models.instrument.model import InstrumentModel
from casa_lensmodel.pipeline.settings import SELFCAL

# The parameters of one set besides its gains, in the order of `ModelSums`. Offsets are in arcsec.
LOG_SCALE, INDEX, EAST, NORTH = range(4)
NPARAMETERS = 4


@dataclass(frozen=True)
class Unknown:
    """One parameter that is solved for, and the numbers of the sets that share its value."""

    parameter: int
    sets: list[int]


@dataclass(frozen=True)
class Calibration:
    """What is solved for in one band, and how the solving has gone so far.

    The solutions themselves are in each set's `InstrumentModel`.
    """

    request: CalibrationRequest
    unit_gains: list[Gains]  # gains of 1 for each set; empty without self-calibration
    unknowns: list[Unknown]
    errors: np.ndarray  # [set, parameter]
    settled: bool = True
    was_poor: bool = False  # whether the first gains, against CLEAN's model, changed the data

    @classmethod
    def of(
        cls, observation: Observation, request: CalibrationRequest, *, anchored: bool
    ) -> Calibration:
        """Check the request, and return the calibration before any solving.

        The first set holds the flux scale for the others. If the band is `anchored`, it holds the
        position too.
        """
        sets = observation.sets
        unit_gains = [_unit_gains(ms, request.seconds) for ms in sets] if request.selfcal else []
        unknowns = _unknowns(request, len(sets), anchored=anchored)
        calibration = cls(request, unit_gains, unknowns, np.zeros((len(sets), NPARAMETERS)))
        if len(sets) > 1 and not calibration.is_idle:
            for ms in sets:
                try:
                    observation.of_sets([ms]).resolution_arcsec()  # raises if it has no data
                except InputError:
                    message = f"{ms.given} has no usable data; leave it out of vis."
                    raise InputError(message) from None
        return calibration

    @property
    def is_idle(self) -> bool:
        """Whether there is nothing to solve for."""
        return not (self.unit_gains or self.unknowns)

    @property
    def solves_position(self) -> bool:
        """Whether even the first set has an offset to be found, so that the whole sky moves."""
        return Unknown(EAST, [0]) in self.unknowns

    @property
    def solves_amplitudes(self) -> bool:
        """Whether the gains have amplitudes as well as phases."""
        return self.request.selfcal == "ap"

    def with_position_held(self, errors_arcsec: np.ndarray) -> Calibration:
        """Return the calibration once the first set's offset is known, with those two errors."""
        position = [Unknown(EAST, [0]), Unknown(NORTH, [0])]
        errors = self.errors.copy()
        errors[0, [EAST, NORTH]] = errors_arcsec
        unknowns = [unknown for unknown in self.unknowns if unknown not in position]
        return replace(self, unknowns=unknowns, errors=errors)

    def per_unknown(self, scale: float, index: float, offset: float) -> np.ndarray:
        """Return, for each unknown, the one of these three values that is of its kind."""
        values = {LOG_SCALE: scale, INDEX: index, EAST: offset, NORTH: offset}
        return np.array([values[unknown.parameter] for unknown in self.unknowns])

    def to_vector(self, instruments: Sequence[InstrumentModel]) -> np.ndarray:
        """Return the unknowns, followed by the real and imaginary parts of all the gains."""
        parameters = _parameters(instruments)
        values = [parameters[unknown.sets[0], unknown.parameter] for unknown in self.unknowns]
        gains = [model.gains.values.ravel().view(float) for model in instruments if model.gains]
        return np.concatenate([values, *gains])

    def from_vector(
        self, vector: np.ndarray, like: Sequence[InstrumentModel]
    ) -> list[InstrumentModel]:
        """Return the instruments `like`, with the values of a vector from `to_vector`."""
        parameters = _parameters(like)
        for unknown, value in zip(self.unknowns, vector, strict=False):
            parameters[unknown.sets, unknown.parameter] = value
        instruments = []
        start = len(self.unknowns)
        for model, (log_scale, index, east, north) in zip(like, parameters.tolist(), strict=True):
            gains = model.gains
            if gains:
                end = start + 2 * gains.values.size
                values = vector[start:end].copy().view(complex)
                if not gains.amplitude_width:
                    values /= np.abs(values)
                gains = replace(gains, values=values.reshape(gains.values.shape))
                start = end
            scale, offset = math.exp(log_scale), (east, north)
            instruments.append(
                replace(model, scale=scale, index=index, offset=offset, gains=gains, solved=True)
            )
        return instruments


def with_requested_instruments(
    observation: Observation, request: CalibrationRequest
) -> Observation:
    """Return the observation with the scales, offsets, index and beam that are known at first."""
    low, high = observation.band_hz
    frequencies = np.concatenate([ms.selected_hz for ms in observation.sets])
    if request.solves_index and np.ptp(frequencies) < SELFCAL.narrowest_band * low:
        raise InputError("the selected channels span under 1% in frequency; give spectralindex.")
    reference_hz = math.sqrt(low * high) if request.index or request.solves_index else 1.0
    instruments = [
        InstrumentModel(scale, offset, request.index, reference_hz, request.pbcor)
        for scale, offset in zip(request.scales, request.offsets, strict=True)
    ]
    return observation.with_instruments(instruments)


def _parameters(instruments: Sequence[InstrumentModel]) -> np.ndarray:
    """Return the log scale, the index and the offsets of each set, as [set, parameter]."""
    return np.array([[math.log(model.scale), model.index, *model.offset] for model in instruments])


def _unit_gains(ms: MeasurementSet, seconds: float) -> Gains:
    """Return gains of 1 for each antenna, in solution intervals of that length."""
    scans = ms.scalars("SCAN_NUMBER", ms.rows) + 1e6 * ms.scalars("OBSERVATION_ID", ms.rows)
    intervals = Intervals.split(ms.scalars("TIME", ms.rows), scans, seconds)
    nintervals = len(intervals.firsts)
    nantennas = len(ms.dishes)
    what = f"solving {nintervals} intervals"
    require_memory(70.0 * nintervals * nantennas**2, what, "raise solint")
    return Gains.unit(intervals, nantennas)


def _unknowns(request: CalibrationRequest, nsets: int, *, anchored: bool) -> list[Unknown]:
    """Return what is solved for besides the gains; see `Calibration.of` for `anchored`."""
    unknowns = []
    for number in range(1, nsets):
        if request.solves_scales:
            unknowns.append(Unknown(LOG_SCALE, [number]))
        if request.solves_offsets:
            unknowns += [Unknown(EAST, [number]), Unknown(NORTH, [number])]
    if request.solves_offsets and not anchored:
        unknowns += [Unknown(EAST, [0]), Unknown(NORTH, [0])]
    if request.solves_index:
        unknowns.append(Unknown(INDEX, list(range(nsets))))
    return unknowns
