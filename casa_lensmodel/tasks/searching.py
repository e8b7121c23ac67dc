"""The search of lensfit, which is repeated whenever its outcome changes the problem."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.fit import Fit, Mode, SearchPlan, complete, locate
from casa_lensmodel.inference.optimise.candidates import descended
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.neighbours import unlensed_candidates
from casa_lensmodel.likelihood.counterimages import images_outside, spilt
from casa_lensmodel.likelihood.inverter import EvaluationCounter, Inverter
from casa_lensmodel.likelihood.joint import joined
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.dataset import Scene
from casa_lensmodel.products.checkpoint import Checkpoint
from casa_lensmodel.tasks.job import CALIBRATED, MOST_CALIBRATIONS, Job
from casa_lensmodel.tasks.unlensing import announcement, unexplained

log = logging.getLogger(__name__)

_MOST_WIDENINGS = 2
_DECISIVE = 10.0  # in log evidence


@dataclass(frozen=True)
class _Located:
    scene: Scene
    objective: Objective
    modes: list[Mode]

    @property
    def lens(self) -> Lens:
        return self.objective.space.lens(self.modes[0].vector)

    def logevidence(self) -> float:
        inverter, guess = self.objective.inverter, self.modes[0].strength
        return inverter.invert(self.lens, None, guess, inverter.layout.quick_logdet).logevidence


@dataclass(frozen=True)
class Search:
    jobs: list[Job]  # one for each band; the lens is found in the first
    space: ParameterSpace
    plan: SearchPlan
    journal: Journal
    checkpoint: Checkpoint
    _tried: list[EvaluationCounter] = field(default_factory=list)

    @property
    def job(self) -> Job:
        return self.jobs[0]

    def run(self) -> Fit:
        self.job.calibrate_stiffly(lambda: self._locate(self.job.scene, blurred=True).lens)
        found = self._locate(self.job.scene)
        if self.job.finds_light:
            found = self._with_neighbours(found)
        found = self._with_all_images(found)
        if not self.job.calibrator.is_idle:
            found = self._calibrated(found)
        for job in self.jobs[1:]:
            job.suit(found.lens)
        fit = self._completed(found)
        # The last steps of the lens may have left the calibration something to do.
        scene = self.job.scene
        if self.job.calibrate(fit.lens) < CALIBRATED:
            self.job.scene = scene
        else:
            best = Mode(found.objective.space.vector(fit.lens), found.modes[0].strength)
            found = self._calibrated(replace(found, modes=[best, *found.modes[1:]]))
            fit = self._completed(found)
        self.job.calibrator.measure_errors(self.job.scene, fit.lens, self.job.mean_strength)
        return fit

    def _turn_to(self, inverter: Inverter) -> None:
        for earlier in self._tried[-1:]:
            self.journal.evaluations += earlier.count
            earlier.count = 0
        self._tried.append(inverter.evaluations)
        self.journal.open(self.checkpoint.memory(inverter))

    def _calibrated(self, found: _Located) -> _Located:
        """Calibrate and move the lens in turn."""
        for _ in range(MOST_CALIBRATIONS):
            gain, best = self.job.calibrate(found.lens), found.modes[0]
            objective = replace(found.objective, inverter=self.job.scene.inverter)
            if end := descended(replace(objective, strength=None), best.vector, 10, []):
                best = Mode(np.array(end[1:]), end[0])
            found = _Located(self.job.scene, objective, [best, *found.modes[1:]])
            if gain < CALIBRATED:
                break
        else:
            self.job.calibrator.settled = False
        return found

    def _completed(self, found: _Located) -> Fit:
        """With the sources of all bands and channels."""
        parts, modes = [], found.modes
        for job in self.jobs:
            lead = job.scene.inverter
            parts += job.layers.lit(lead) if job.cut and job.cut.channels else [lead]
        inverter = parts[0]
        if len(parts) > 1:
            inverter, strength = joined(parts, found.lens, self.job.strength)
            modes = [Mode(mode.vector, strength) for mode in modes]
            log.info("The lens is now fitted to %d sources together", len(parts))
        if inverter.evaluations is not self._tried[-1]:
            self._turn_to(inverter)
        objective = replace(found.objective, inverter=inverter, strength=self.job.strength)
        return complete(objective, modes, self.plan)

    def _locate(self, scene: Scene, *, blurred: bool = False) -> _Located:
        job = self.job
        job.scene = scene
        self._turn_to(scene.inverter)
        objective = Objective(
            scene.inverter, self.space, job.mean_strength, self.journal, job.executor
        )
        return _Located(scene, *locate(objective, replace(self.plan, blurred=blurred)))

    def _with_neighbours(self, found: _Located) -> _Located:
        """Search again without the islands that the lens does not explain; keep the better."""
        scene, lens = found.scene, found.lens
        if not (
            others := unexplained(scene, unlensed_candidates(scene.cleaned, scene.data.grid), lens)
        ):
            return found
        try:
            again = self._locate(scene.with_components(others))
            gain = again.logevidence() - found.logevidence()
        except EvaluationError:
            gain = 0.0
        log.info("Taking %d island(s) as not lensed gains %.0f in log evidence", len(others), gain)
        if gain < _DECISIVE:
            self.job.scene = scene
            self._turn_to(scene.inverter)
            return found
        self.job.notices.append(announcement(others))
        return again

    def _with_all_images(self, found: _Located) -> _Located:
        """Search again whenever the best lens has images that an automatic mask leaves out."""
        if not self.job.mask_is_automatic:
            return found
        for _ in range(_MOST_WIDENINGS):
            scene, best = found.scene, found.modes[0]
            solution = found.objective.usable_near(best.vector, best.strength)[1]
            given = scene.inverter, solution, scene.beam
            wider = scene.widened(np.vstack([images_outside(*given).points, spilt(*given)]))
            if not wider:
                break
            found, self.job.writes_mask = self._locate(wider), True
        return found
