"""The search for subhaloes with the mesh as the source.

Each round maps what a subhalo would gain to first order, and fits the highest peaks of that map in
full. If the best is significant it joins the lens, and another round follows.
"""

from __future__ import annotations

import base64
import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.inference.optimise.objective import NUMERICAL_FAILURES, Objective
from casa_lensmodel.inference.posterior.samples import Posterior
from casa_lensmodel.inference.substructure.candidate import (
    SubhaloCandidate,
    Weighed,
    last_subhalo_keys,
)
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.linear import LinearScan
from casa_lensmodel.inference.substructure.refinement import Model, best_of, refined, tapered_start
from casa_lensmodel.inference.substructure.result import (
    ScanMap,
    ScanResult,
    many_subhalos_notice,
    strength_notices,
    unfitted_notice,
)
from casa_lensmodel.inference.substructure.settings import CANDIDATES, THRESHOLD
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.models.mass.lens import Lens, Subhalo

log = logging.getLogger(__name__)


def mesh_threshold(inverter: Inverter, beam: Beam) -> float:
    """Return the gain in log evidence below which nothing is significant with the mesh.

    It allows for as many trials as the mask has, and for errors of the mesh that no simulation has.
    """
    beams = len(inverter.pixels) * (inverter.data.grid.cell_arcsec / beam.width) ** 2
    trials = THRESHOLD.independent_shapes * max(beams, 1.0)
    return THRESHOLD.margin * math.log(trials / THRESHOLD.false_alarm_probability)


def _weighed(model: Model, beam: Beam) -> Weighed:
    """Weigh the last subhalo of a model that has been climbed to its peak."""
    assert model.peak is not None
    posterior = Posterior.gaussian(model.objective.space, model.peak, 0)
    weighed = Weighed.of(model.lens, [lens.subhalos[-1] for lens in posterior.lenses], beam.width)
    # The mesh has one ray for each cell, and a fitted subhalo tends to settle on one of them.
    half_cell = model.objective.likelihood.main.data.grid.cell_arcsec / 2
    for key in ("dra", "ddec"):
        weighed.errors[key] = math.hypot(weighed.errors[key], half_cell)
    return weighed


@dataclass(frozen=True)
class _Trial:
    """A possible subhalo, and what it gains in log evidence.

    If it was fitted, it is the last subhalo of `model`. If not, its gain is that of the map.
    """

    halo: Subhalo
    gain: float
    significant: bool = False
    model: Model | None = None

    @classmethod
    def fitted(cls, model: Model, base: Model, *, significant: bool = False) -> _Trial:
        """Return the last subhalo of `model`, with its gain over the model `base` that lacks it."""
        return cls(model.lens.subhalos[-1], model.gain_over(base), significant, model)

    def reported(self, alarms: FalseAlarms, beam: Beam) -> SubhaloCandidate:
        """Return what the result holds of it. Only a fit with a Gaussian peak has errors."""
        model = self.model
        lens = model.lens if model else None
        weighed = None
        if model and model.peak and model.peak.settled:
            weighed = _weighed(model, beam)
        chance = alarms.chance(self.gain)
        return SubhaloCandidate(self.halo, self.gain, chance, self.significant, lens, weighed)


@dataclass
class MeshScan:
    """One search for subhaloes. `threshold` is the gain in log evidence that is significant.

    The base model of a round is the smooth lens with the subhaloes that were accepted before it.
    """

    objective: Objective
    freedom: ScanFreedom
    family: SubhaloFamily
    beam: Beam
    threshold: float
    _subhalo_keys: list[str] = field(default_factory=list)  # the free keys of accepted subhaloes
    _notices: list[Notice] = field(default_factory=list)

    def run(self) -> ScanResult:
        """Add significant subhaloes to the lens, one in each round, until none is left."""
        journal = self.objective.journal
        journal.begin("smooth")
        base = self._base_model(self.objective.space.start)
        previous_base = base  # the model without the subhalo that was accepted last
        accepted: list[_Trial] = []
        scans: list[LinearScan] = []
        for _ in range(CANDIDATES.most_rounds):
            journal.begin("map")
            scans.append(self._map(base))
            self.threshold = max(self.threshold, FalseAlarms.of(scans[-1].null_gains).threshold)
            journal.begin("candidates")
            base, candidates = self._candidates(base, scans[-1])
            best = candidates[0]
            if not best.significant:
                break
            if accepted and best.gain > accepted[-1].gain:
                replacement = self._replacement(previous_base, best)
                if replacement is not None:
                    base = previous_base
                    best = replacement
                    accepted.pop()
                    del self._subhalo_keys[-len(self.family.free) :]
            assert best.model is not None
            log.info("Significant, by %.1f: %s", best.gain, best.halo.to_dict())
            accepted.append(best)
            candidates = []
            self._subhalo_keys += self._free_keys_of_last(best.model.lens)
            previous_base = base
            base = self._base_model(best.model.lens) if self._is_adaptive else best.model
            if len(accepted) == CANDIDATES.most_subhalos:
                break
        else:
            message = (
                "The scan stopped while its subhaloes were still replacing each other, so there "
                "may be more. To go on, scan this result."
            )
            self._notices.append(Notice("not_converged", message))
        return self._result(base, accepted, candidates, scans)

    def fitted_from(self, halo: Subhalo, gain: float) -> tuple[Subhalo, Weighed] | None:
        """Fit and weigh one subhalo, which should `gain` about so much.

        The result is None unless the fit is significant and has a Gaussian peak.
        """
        try:
            base = self._base_model(self.objective.space.start)
            model = self._fit_candidate(base, _Trial(halo, gain)).climbed()
        except NUMERICAL_FAILURES:
            return None
        if model.peak is None or model.gain_over(base) < self.threshold:
            return None
        return model.lens.subhalos[-1], _weighed(model, self.beam)

    def _result(
        self,
        model: Model,
        accepted: list[_Trial],
        others: list[_Trial],
        scans: list[LinearScan],
    ) -> ScanResult:
        """Return the result for the final `model`, from the maps `scans` of all the rounds."""
        ranked = sorted(accepted, key=lambda candidate: -candidate.gain)
        ranked += sorted(others, key=lambda candidate: -candidate.gain)
        alarms = FalseAlarms.of(scans[-1].null_gains)
        candidates = [candidate.reported(alarms, self.beam) for candidate in ranked]
        maps = {
            "evidence": ScanMap(scans[0].gain),
            "sensitivity": ScanMap(scans[-1].sensitivity(self.threshold), "M0"),
        }
        notices = list(dict.fromkeys(self._notices))
        if accepted:
            message = (
                "The mesh's uniform prior fits a real source poorly, and what it leaves can pass "
                "for a subhalo. Confirm this one with the default sourcemodel."
            )
            notices.append(Notice("mesh_scan", message))
        if len(accepted) == CANDIDATES.most_subhalos:
            notices.append(many_subhalos_notice())
        if any(candidate.significant and not candidate.weighed for candidate in candidates):
            message = (
                "The evidence for a subhalo has no Gaussian peak, so its values lack errors. "
                "Use a smaller cell, or give rt."
            )
            notices.append(Notice("not_converged", message))
        inverter = model.objective.likelihood.main
        notices += strength_notices(inverter, model.lens, self.objective.strength)
        solution = inverter.invert(model.lens, model.strength, 0.0, "preconditioner")
        return ScanResult(
            candidates=candidates,
            maps=maps,
            space=model.objective.space,
            fitted=SolutionImages(inverter, solution),
            strength=solution.strength,
            threshold=self.threshold,
            notices=notices + solution.notices,
            further={"simulations": alarms.to_dict(), "sourcemodel": "mesh"},
        )

    @property
    def _is_adaptive(self) -> bool:
        return self.objective.likelihood.main.options.adaptive

    def _free_keys_of_last(self, lens: Lens) -> list[str]:
        """Return the full names of the fitted keys of the lens's last subhalo."""
        return last_subhalo_keys(lens, self.family.free)

    def _replacement(self, previous_base: Model, later: _Trial) -> _Trial | None:
        """Return the `later` subhalo as fitted without the one that was accepted before it.

        That one may have been only a false minimum. If it is needed as well, return None.
        """
        assert later.model is not None
        with_both = later.model
        lens = replace(with_both.lens, subhalos=(*with_both.lens.subhalos[:-2], later.halo))
        space = self.freedom.space(lens, self._subhalo_keys)
        objective = replace(previous_base.objective, space=space)
        alone = refined(objective, space.vector(space.start), with_both.strength, math.inf)
        if with_both.gain_over(alone) > self.threshold:
            return None
        return _Trial.fitted(alone.climbed(), previous_base, significant=True)

    def _base_model(self, lens: Lens) -> Model:
        """Return the lens, refitted.

        Any adaptive prior is made here, and is then held for the models that are compared with it.
        """
        space = self.freedom.space(lens, self._subhalo_keys)
        objective = replace(self.objective, space=space)
        vector = space.vector(space.start)
        strength = self.objective.strength
        earlier_fit = None if self._subhalo_keys else self.freedom.peak
        if self._is_adaptive:
            inverter, solution = adaptive.invert(
                objective.likelihood.main, lens, strength, quick=earlier_fit is None
            )
            objective = replace(objective, likelihood=inverter)
            strength = solution.strength
        if earlier_fit is not None:
            # A lens that lensfit found for this very problem is at the peak already.
            start = Model.at(objective, vector, strength or earlier_fit.strength)
            logevidence = start.logposterior + objective.penalty(vector) / 2
            if abs(logevidence - earlier_fit.logevidence) < CANDIDATES.same_evidence:
                return start
        start = Model.at(objective, vector, strength or objective.true_strength(vector, 0.0))
        large_gain = CANDIDATES.large_gain * self.threshold
        return best_of(start, refined(objective, vector, start.strength, large_gain))

    def _map(self, base: Model) -> LinearScan:
        """Return the first-order maps about `base`.

        The journal remembers them as text, in single precision. They always pass through that form,
        so that a resumed scan gives the same result as a whole one.
        """
        objective = base.objective
        journal = objective.journal

        def compute() -> tuple[str, list[float], bool]:
            vector, solution = objective.usable_near(base.vector, base.strength)
            scan = LinearScan.run(objective, vector, solution, self.family, journal.advance)
            maps = np.array([scan.measured, scan.expected], "<f4")
            return base64.b64encode(maps.tobytes()).decode(), scan.null_gains, scan.converged

        packed, null_gains, converged = journal.recall(
            "map", [*base.vector, base.strength], compute
        )
        if not converged:
            message = (
                "Conjugate gradients ran out of steps, so the maps of evidence and sensitivity are "
                "not reliable. Raise maxiter or strength, or use solver='dense'."
            )
            self._notices.append(Notice("cg_not_converged", message))
        maps = np.frombuffer(base64.b64decode(packed), "<f4").reshape(2, len(MASSES), -1)
        measured, expected = maps.astype(float)
        return LinearScan(measured, expected, null_gains, converged)

    def _peaks(self, scan: LinearScan) -> list[_Trial]:
        """Return the highest separate peaks of the map, best first, with first-order masses."""
        pixels = self.objective.likelihood.main.pixels
        gains = scan.gain
        return [
            _Trial(scan.halo_at(pixel, pixels[pixel], self.family), float(gains[pixel]))
            for pixel in scan.peaks(pixels, CANDIDATES.separation_beams * self.beam.width)
        ]

    def _candidates(self, base: Model, scan: LinearScan) -> tuple[Model, list[_Trial]]:
        """Fit the promising peaks of the map, and return the base model and the candidates.

        The base model may have been climbed to its own peak, for a fair comparison. The best
        candidate comes first. Only that one can be significant, as the rest may be the same
        subhalo's effect on the other images.
        """
        peaks = self._peaks(scan)
        least_gain = CANDIDATES.promising * max(self.threshold, peaks[0].gain)
        promising = [peak for peak in peaks[: CANDIDATES.most_refined] if peak.gain > least_gain]
        count = max(1, len(promising))
        models: list[Model] = []
        unfitted: list[_Trial] = []
        for peak in peaks[:count]:
            try:
                models.append(self._fit_candidate(base, peak))
            except NUMERICAL_FAILURES as error:
                unfitted.append(peak)
                self._notices.append(unfitted_notice(peak.halo, error))
            if models and self._is_overwhelming(models[-1], base):
                break
        if not models:
            return base, peaks

        best, *others = sorted(models, key=lambda model: -model.logposterior)
        if best.gain_over(base) > CANDIDATES.worth_climbing * self.threshold:
            best = best.climbed()
            if base.peak is None and not self._is_overwhelming(best, base):
                base = base.climbed()
        significant = best.gain_over(base) > self.threshold
        fitted = [_Trial.fitted(best, base, significant=significant)]
        fitted += [_Trial.fitted(model, base) for model in others]
        return base, fitted + unfitted + peaks[count:]

    def _is_overwhelming(self, model: Model, base: Model) -> bool:
        """Return whether `model` gains so much that no better fit of `base` could match it."""
        return model.gain_over(base) > CANDIDATES.overwhelming * self.threshold

    def _fit_candidate(self, base: Model, peak: _Trial) -> Model:
        """Return the base model with the subhalo of a peak of the map, fitted together."""
        lens = base.lens.with_member(peak.halo)
        space = self.freedom.space(lens, self._subhalo_keys + self._free_keys_of_last(lens))
        objective = replace(base.objective, space=space)
        start = space.vector(space.start)
        large_gain = CANDIDATES.large_gain * self.threshold
        models = []
        if peak.gain > CANDIDATES.promising * self.threshold:
            vector = np.array(
                objective.journal.recall("blurred", start, lambda: tapered_start(objective))
            )
            if not np.array_equal(vector, start):
                strength = objective.true_strength(vector, 0.0)
                model = refined(objective, vector, strength, large_gain)
                if self._is_overwhelming(model, base):
                    return model
                models.append(model)
        models.append(refined(objective, start, base.strength, large_gain))
        return best_of(*models)
