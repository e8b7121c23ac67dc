"""The search of lensfit, which is repeated whenever its outcome changes the problem."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from ..casa.scene import Scene
from ..errors import EvaluationError
from ..inversion.counterimages import images_outside
from ..products.checkpoint import Checkpoint
from ..search.fit import Fit, Mode, Plan, complete, locate
from ..search.journal import Journal
from ..search.objective import Objective
from ..search.space import ParameterSpace
from ..start.neighbours import suspects
from .job import Job
from .unlensing import announcement, unexplained

log = logging.getLogger(__name__)

_MOST_WIDENINGS = 2
_DECISIVE = 10.0  # in log evidence


@dataclass(frozen=True)
class _Located:
    scene: Scene
    objective: Objective
    modes: list[Mode]

    def logevidence(self) -> float:
        inverter, best = self.objective.inverter, self.modes[0]
        lens = self.objective.space.lens(best.vector)
        return inverter.invert(lens, None, best.strength, inverter.layout.quick_logdet).logevidence


@dataclass(frozen=True)
class Search:
    job: Job
    space: ParameterSpace
    plan: Plan
    journal: Journal
    checkpoint: Checkpoint

    def run(self) -> Fit:
        found = self._locate(self.job.scene)
        if self.job.finds_light:
            found = self._with_neighbours(found)
        return complete((found := self._with_all_images(found)).objective, found.modes, self.plan)

    def _turn_to(self, scene: Scene) -> None:
        if scene is not self.job.scene:
            self.journal.evaluations += self.job.scene.inverter.tally.count
            self.job.scene.inverter.tally.count = 0
        self.job.scene = scene
        self.journal.open(self.checkpoint.memory(scene.inverter))

    def _locate(self, scene: Scene) -> _Located:
        self._turn_to(scene)
        job = self.job
        objective = Objective(scene.inverter, self.space, job.strength, self.journal, job.crew)
        return _Located(scene, *locate(objective, self.plan))

    def _with_neighbours(self, found: _Located) -> _Located:
        """Search again without the islands that the lens does not explain; keep the better."""
        scene, lens = found.scene, found.objective.space.lens(found.modes[0].vector)
        if not (others := unexplained(scene, suspects(scene.cleaned, scene.data.grid), lens)):
            return found
        try:
            again = self._locate(scene.with_components(others))
            gain = again.logevidence() - found.logevidence()
        except EvaluationError:
            gain = 0.0
        log.info("Taking %d island(s) as not lensed gains %.0f in log evidence", len(others), gain)
        if gain < _DECISIVE:
            self._turn_to(scene)
            return found
        self.job.notices.append(announcement(others))
        return again

    def _with_all_images(self, found: _Located) -> _Located:
        """Search again whenever the best lens has images that an automatic mask leaves out."""
        for _ in range(_MOST_WIDENINGS * self.job.mask_is_automatic):
            scene, best = found.scene, found.modes[0]
            solution = found.objective.at(best.vector, best.strength)
            wider = scene.widened(images_outside(scene.inverter, solution, scene.beam).points)
            if not wider:
                break
            found, self.job.writes_mask = self._locate(wider), True
        return found
