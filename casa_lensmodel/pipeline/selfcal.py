"""Solve for gains, the sets' scales and offsets, and the spectral index, in turn with the sky."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.casa.ms.instrument import InstrumentModel
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.model_sums import model_sums
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.lanczos import posterior_draws
from casa_lensmodel.likelihood.measurements import Fitted
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.models.instrument.gains import Gains, Intervals
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.anderson import Anderson
from casa_lensmodel.pipeline.dataset import Scene
from casa_lensmodel.pipeline.initial_selfcal import aligned, with_gains

log = logging.getLogger(__name__)

_MOST_TURNS = 16
_STIFF_TURNS = 5
_AS_GOOD = 0.5  # in log evidence; the last turn is kept if it is this close to the best
_LONGEST = np.array([0.5, 2.0])  # steps of a log scale and of the index
_PROBE = 30.0  # in sigma, with the source held
_NARROWEST = 0.01  # band over frequency, for an index


def prepared(observation: Observation, request: CalibrationRequest) -> Observation:
    """With all that is known before any solving."""
    low, high = observation.band_hz
    centres = [hz for ms in observation.sets for hz in ms.selected_hz]
    if request.solves_index and np.ptp(centres) < _NARROWEST * low:
        raise InputError("the selected channels span under 1% in frequency; give spectralindex.")
    instruments = []
    for scale, offset in zip(request.scales, request.offsets, strict=True):
        reference = math.sqrt(low * high) if request.index or request.solves_index else 1.0
        instruments.append(InstrumentModel(scale, offset, request.index, reference, request.pbcor))
    return observation.with_instruments(instruments)


@dataclass(frozen=True)
class _Turn:
    """The unknowns and the gains after one turn, and the evidence with the paper's log det."""

    vector: np.ndarray
    logevidence: float


class Calibrator:
    """The first set holds the flux scale for the others; and the position, if it is `anchored`."""

    def __init__(
        self, observation: Observation, request: CalibrationRequest, *, anchored: bool
    ) -> None:
        self.request, self._unit = request, list[Gains]()
        for ms in observation.sets if request.selfcal else []:
            scans = ms.scalars("SCAN_NUMBER", ms.rows) + 1e6 * ms.scalars("OBSERVATION_ID", ms.rows)
            intervals = Intervals.split(ms.scalars("TIME", ms.rows), scans, request.seconds)
            count, n = len(intervals.firsts), len(ms.dishes)
            require_memory(70.0 * count * n * n, f"solving {count} intervals", "raise solint")
            self._unit.append(Gains.unit(intervals, n))
        # Each unknown is an entry of one set's (log scale, index, east, north), or of every set's.
        count, wanted = (
            len(observation.sets),
            (request.solves_scales, False, *[request.solves_offsets] * 2),
        )
        self._unknowns = [([k], n) for k in range(1, count) for n in range(4) if wanted[n]]
        self._unknowns += [([0], 2), ([0], 3)] * (request.solves_offsets and not anchored)
        self._unknowns += [(list(range(count)), 1)] * request.solves_index
        self.errors, self.settled = np.zeros((count, 4)), True
        for ms in observation.sets if count > 1 and not self.is_idle else []:
            try:
                observation.of_sets([ms]).resolution_arcsec()
            except InputError:
                raise InputError(f"{ms.given} has no usable data; leave it out of vis.") from None

    @property
    def is_idle(self) -> bool:
        return not (self._unit or self._unknowns)

    def roughly(self, scene: Scene) -> Scene:
        """With no lens."""
        if self.request.solves_offsets and len(scene.observation.sets) > 1:
            scene = aligned(scene)
        amplitudes = self.request.selfcal == "ap"
        return with_gains(scene, self._unit, amplitudes=amplitudes) if self._unit else scene

    def stiffly(self, scene: Scene, lens: Lens, excess: float) -> Scene:
        """The first turns for poor data. Their best strength is so low that the source takes up
        most of the errors, so these turns have `excess` times that.
        """
        strength = scene.inverter.first_strength(scene.inverter.plane(lens))
        return self.at(scene, lens, excess * strength, _STIFF_TURNS)[0]

    def _vector(self, instruments: Sequence[InstrumentModel]) -> np.ndarray:
        rows = [[math.log(each.scale), each.index, *each.offset] for each in instruments]
        gains = [each.gains.values.ravel().view(float) for each in instruments if each.gains]
        return np.concatenate([[rows[sets[0]][n] for sets, n in self._unknowns], *gains])

    def _treatments(
        self, like: Sequence[InstrumentModel], vector: np.ndarray
    ) -> list[InstrumentModel]:
        rows = np.array([[math.log(each.scale), each.index, *each.offset] for each in like])
        for (sets, n), value in zip(self._unknowns, vector, strict=False):
            rows[sets, n] = value
        instruments, start = [], len(self._unknowns)
        for each, (logs, index, east, north) in zip(like, rows.tolist(), strict=True):
            if gains := each.gains:
                values = (
                    vector[start : (start := start + 2 * gains.values.size)].copy().view(complex)
                )
                values /= 1.0 if gains.amplitude_width else np.abs(values)
                gains = replace(gains, values=values.reshape(gains.values.shape))
            changes = {"scale": math.exp(logs), "index": index, "offset": (east, north)}
            instruments.append(replace(each, **changes, gains=gains, solved=True))
        return instruments

    def _turn(
        self, scene: Scene, fitted: Fitted, error: Predictor | None
    ) -> tuple[list[InstrumentModel], np.ndarray, np.ndarray]:
        """The best treatments for one model; the unknowns' curvature; and the vector's weights."""
        model, sets = Predictor(scene.mask.sky, fitted.model, scene.gridder), scene.observation.sets
        sums = [model_sums(ms, model, error) for ms in sets]
        picks = np.zeros((len(self._unknowns), len(sets), 4))
        for k, (members, n) in enumerate(self._unknowns):
            picks[k, members, n] = 1.0
        slope = np.einsum("ksn,sn->k", picks, [each.slope for each in sums])
        curvature = np.einsum("ksn,snm,jsm->kj", picks, [each.curvature for each in sums], picks)
        # Noise alone must not move what the data do not measure.
        longest = np.r_[_LONGEST, [scene.beam.minor / 2] * 2][[n for _, n in self._unknowns]]
        steps = np.linalg.solve(curvature + np.diag(1e-3 / longest**2), slope)
        instruments, weights = [ms.instrument for ms in sets], [np.diag(curvature)]
        for k, each in enumerate(sums):
            if each.baselines:
                gains = each.baselines.solve(
                    amplitudes=self.request.selfcal == "ap", hold_position=False
                )
                instruments[k] = replace(instruments[k], gains=gains)
                weights.append(np.repeat(gains.weights.ravel(), 2))
        vector = self._vector(instruments)
        vector[: len(steps)] += np.clip(steps, -longest, longest)
        return self._treatments(instruments, vector), curvature, np.concatenate(weights)

    def _begin(
        self, scene: Scene, lens: Lens, strength: float | None
    ) -> tuple[Fitted, Predictor | None]:
        if scene.options.adaptive and not strength:
            inverter, solution = adaptive.invert(scene.inverter, lens, None, quick=True)
        else:
            inverter, solution = (
                scene.inverter,
                scene.inverter.invert(lens, strength, 0.0, scene.inverter.layout.quick_logdet),
            )
        if self.request.selfcal != "ap" and all(n > 1 for _, n in self._unknowns):
            return Fitted(inverter, solution), None
        draw = solution.system.plane.to_pixels(posterior_draws(solution.system, 1)[0])
        image = np.zeros(inverter.mask.shape)
        image[inverter.mask] = draw * scene.data.grid.cell_arcsec**2
        return Fitted(inverter, solution), Predictor(scene.mask.sky, image, scene.gridder)

    def _refitted(self, scene: Scene, like: Fitted) -> Fitted:
        inverter, near = (
            scene.inverter.with_regularisation_weights(like.inverter.regularisation_weights),
            like.solution,
        )
        found = inverter.invert(like.plane.lens, near.strength, 0.0, "preconditioner")
        return Fitted(inverter, found)

    def at(
        self, scene: Scene, lens: Lens, strength: float | None, most: int = _MOST_TURNS
    ) -> tuple[Scene, float]:
        """The scene calibrated against the source behind `lens`, and the log evidence that gains,
        at one strength. The last of a series of calls must gain little.

        The turns are extrapolated, so one can overshoot. The best is kept, and not the last.
        """
        fitted, error = self._begin(scene, lens, strength)
        fitted, mixer, self.settled = self._refitted(scene, fitted), Anderson(), False
        first, gains = fitted.solution.logevidence, []
        turns = [_Turn(self._vector([ms.instrument for ms in scene.observation.sets]), first)]
        enough = 0.02 + 1e-3 * sum(each.values.size for each in self._unit)
        for number in range(most):
            better, _, weights = self._turn(scene, fitted, error)
            here = self._vector([ms.instrument for ms in scene.observation.sets])
            there = mixer.step(here, plain := self._vector(better), weights)
            foretold = abs(weights @ ((plain - here) * (there - here))) / 2
            try:
                moved = scene.with_instruments(self._treatments(better, there))
                scene, fitted = moved, self._refitted(moved, fitted)
            except EvaluationError as failure:
                log.info("Calibration, turn %d, is taken back: %s", number + 1, failure)
                mixer = Anderson()
                continue
            turns.append(_Turn(there, fitted.solution.logevidence))
            gain = fitted.solution.logevidence - first
            log.info(
                "Calibration, turn %d: %.1f gained, and %.2g foretold", number + 1, gain, foretold
            )
            gains.append(gain)
            # Weak gains go on wandering, at no profit.
            idle = not self._unknowns and len(gains) > 3 and np.ptp(gains[-3:]) < enough / 2
            if idle or (foretold < max(enough, 2e-4 * gain) and (number or foretold < 1e-9)):
                self.settled = True
                break
        scene, kept = self._best(scene, fitted, turns)
        return scene, kept.logevidence - first

    def _best(self, scene: Scene, fitted: Fitted, turns: list[_Turn]) -> tuple[Scene, _Turn]:
        """Return the most probable of the `turns`, with its scene. `scene` is that of the last.

        The gains' priors count, at their last widths, or gains that fit the noise would win.
        """
        like = [ms.instrument for ms in scene.observation.sets]

        def log_prior(turn: _Turn) -> float:
            instruments = self._treatments(like, turn.vector)
            return sum(each.gains.log_prior for each in instruments if each.gains)

        def merit(turn: _Turn) -> float:
            return turn.logevidence + log_prior(turn)

        def full_merit(own: Scene, turn: _Turn) -> float:
            inverter = own.inverter.with_regularisation_weights(
                fitted.inverter.regularisation_weights
            )
            solution = inverter.invert(fitted.plane.lens, fitted.solution.strength)
            return solution.logevidence + log_prior(turn)

        best, last = max(turns, key=merit), turns[-1]
        if merit(best) < merit(last) + _AS_GOOD:
            return scene, last
        # The paper's log det misjudges a change of the amplitudes, so the full one decides.
        earlier = scene.with_instruments(self._treatments(like, best.vector))
        if full_merit(earlier, best) < full_merit(scene, last):
            return scene, last
        log.info("An earlier turn was better by %.1f, and is kept", merit(best) - merit(last))
        return earlier, best

    def bought(self, scene: Scene, fitted: Fitted) -> dict[str, Any]:
        """How the same lens and strength fare without the gains, with the paper's log det."""
        raw = scene.with_instruments(
            [replace(ms.instrument, gains=None) for ms in scene.observation.sets]
        )
        before, after = (self._refitted(each, fitted).solution for each in (raw, scene))
        chi2 = before.system.chi2(before.rough.values) * raw.data.sums.redundancy
        gain = after.logevidence - before.logevidence
        return {"mode": self.request.selfcal, "chi2_before": chi2, "delta_logevidence": gain}

    def measure_errors(self, scene: Scene, lens: Lens, strength: float | None) -> None:
        """A turn takes back only that share of a disturbance which the source cannot imitate."""
        if not (n := len(self._unknowns)):
            return
        fitted, error = self._begin(scene, lens, strength)
        instruments = [ms.instrument for ms in scene.observation.sets]
        better, curvature, _ = self._turn(scene, fitted, error)
        here, rest = self._vector(instruments), self._vector(better)[:n]
        sizes = np.r_[_LONGEST, [scene.beam.minor] * 2][[k for _, k in self._unknowns]] / 30
        sizes, kept = (
            np.minimum(sizes, _PROBE / np.sqrt(np.diag(curvature) + 1e-30)),
            np.empty((n, n)),
        )
        for k, size in enumerate(sizes):
            moved = scene.with_instruments(
                self._treatments(instruments, here + size * (np.arange(len(here)) == k))
            )
            found = self._turn(moved, self._refitted(moved, fitted), error)[0]
            kept[:, k] = (self._vector(found)[:n] - rest) / size
        marginal = curvature @ (np.eye(n) - kept)
        variances = np.diag(np.linalg.inv((marginal + marginal.T) / 2 + 1e-9 * np.eye(n)))
        for (sets, entry), variance in zip(self._unknowns, variances, strict=True):
            self.errors[sets, entry] = math.sqrt(variance) if variance > 0 else math.inf
