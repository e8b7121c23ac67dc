"""The search for subhaloes.

Each round maps what a subhalo would gain to first order, and fits the highest peaks of that map in
full. If the best is significant it joins the lens, and another round follows.
"""

from __future__ import annotations

import base64
import logging
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.posterior.samples import Posterior
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.linear import LinearScan
from casa_lensmodel.inference.substructure.refinement import Model, best_of, refined, tapered_start
from casa_lensmodel.inference.substructure.result import ScanMap, ScanResult, strength_notices
from casa_lensmodel.inference.substructure.settings import CANDIDATES, THRESHOLD
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens, Subhalo

log = logging.getLogger(__name__)


def threshold_for(inverter: Inverter, beam: Beam) -> float:
    """Return the gain in log evidence that is significant, for as many trials as the mask has."""
    beams = len(inverter.pixels) * (inverter.data.grid.cell_arcsec / beam.width) ** 2
    trials = THRESHOLD.independent_shapes * max(beams, 1.0)
    return THRESHOLD.margin * math.log(trials / THRESHOLD.false_alarm_probability)


@dataclass(frozen=True)
class SubhaloCandidate:
    """A possible subhalo, and what it gains in log evidence.

    If it was fitted, it is the last subhalo of `model`. If not, its gain is that of the map.
    """

    halo: Subhalo
    gain: float
    significant: bool = False
    model: Model | None = None

    @classmethod
    def fitted(cls, model: Model, base: Model, *, significant: bool = False) -> SubhaloCandidate:
        """Return the last subhalo of `model`, with its gain over the model `base` that lacks it."""
        return cls(model.lens.subhalos[-1], model.gain_over(base), significant, model)

    @cached_property
    def errors(self) -> dict[str, float]:
        """The 1-sigma errors of the subhalo's keys. Only a fit with a Gaussian peak has any."""
        model = self.model
        if model is None or model.peak is None or not model.peak.settled:
            return {}
        space = model.objective.space
        covariance = Posterior.gaussian(space, model.peak, 0).covariance
        sigmas = dict(zip(space.reported, np.sqrt(np.diag(covariance)), strict=True))
        errors = {key: sigmas[_last_subhalo_key(model.lens, key)] for key in self.halo.keys}
        # The cusp falls between pixels, so the evidence ripples as it moves across them.
        half_cell = model.objective.likelihood.main.data.grid.cell_arcsec / 2
        for key in ("dra", "ddec"):
            errors[key] = math.hypot(errors[key], half_cell)
        return errors

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in the `candidates` of the task's result."""
        entry: dict[str, Any] = {
            **self.halo.to_dict(),
            "delta_logevidence": self.gain,
            "errors": self.errors,
            "significant": self.significant,
            "refined": self.model is not None,
        }
        if self.model is not None:
            entry["lens"] = self.model.lens.to_dict()
        return entry


def _last_subhalo_key(lens: Lens, key: str) -> str:
    """Return the full name of a key of the lens's last subhalo, as "subhalos.0.mass"."""
    return f"subhalos.{len(lens.subhalos) - 1}.{key}"


@dataclass
class SubhaloScan:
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
        accepted: list[SubhaloCandidate] = []
        scans: list[LinearScan] = []
        for _ in range(CANDIDATES.most_rounds):
            journal.begin("map")
            scans.append(self._map(base))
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

    def _result(
        self,
        model: Model,
        accepted: list[SubhaloCandidate],
        others: list[SubhaloCandidate],
        scans: list[LinearScan],
    ) -> ScanResult:
        """Return the result for the final `model`, from the maps `scans` of all the rounds."""
        ranked = sorted(accepted, key=lambda candidate: -candidate.gain)
        ranked += sorted(others, key=lambda candidate: -candidate.gain)
        maps = {
            "evidence": ScanMap(scans[0].gain),
            "sensitivity": ScanMap(scans[-1].sensitivity(self.threshold), "M0"),
        }
        notices = list(dict.fromkeys(self._notices))
        if len(accepted) == CANDIDATES.most_subhalos:
            message = (
                f"The scan stops at {CANDIDATES.most_subhalos} subhaloes. So many more often mean "
                "that the smooth lens, the calibration or the weights are wrong. To go on, scan "
                "this result."
            )
            notices.append(Notice("many_subhalos", message))
        if any(not candidate.errors for candidate in accepted):
            message = (
                "The evidence for a subhalo has no Gaussian peak, so its values lack errors. "
                "Use a smaller cell, or give rt."
            )
            notices.append(Notice("not_converged", message))
        inverter = model.objective.likelihood.main
        notices += strength_notices(inverter, model.lens, self.objective.strength)
        solution = inverter.invert(model.lens, model.strength, 0.0, "preconditioner")
        return ScanResult(ranked, maps, model.objective.space, inverter, solution, notices)

    @property
    def _is_adaptive(self) -> bool:
        return self.objective.likelihood.main.options.adaptive

    def _free_keys_of_last(self, lens: Lens) -> list[str]:
        """Return the full names of the fitted keys of the lens's last subhalo."""
        return [_last_subhalo_key(lens, key) for key in self.family.free]

    def _replacement(
        self, previous_base: Model, later: SubhaloCandidate
    ) -> SubhaloCandidate | None:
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
        return SubhaloCandidate.fitted(alone.climbed(), previous_base, significant=True)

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

        def compute() -> tuple[str, bool]:
            vector, solution = objective.usable_near(base.vector, base.strength)
            scan = LinearScan.run(objective, vector, solution, self.family, journal.advance)
            maps = np.array([scan.measured, scan.expected], "<f4")
            return base64.b64encode(maps.tobytes()).decode(), scan.converged

        packed, converged = journal.recall("map", [*base.vector, base.strength], compute)
        if not converged:
            message = (
                "Conjugate gradients ran out of steps, so the maps of evidence and sensitivity are "
                "not reliable. Raise maxiter or strength, or use solver='dense'."
            )
            self._notices.append(Notice("cg_not_converged", message))
        maps = np.frombuffer(base64.b64decode(packed), "<f4").reshape(2, len(MASSES), -1)
        measured, expected = maps.astype(float)
        return LinearScan(measured, expected, converged)

    def _peaks(self, scan: LinearScan) -> list[SubhaloCandidate]:
        """Return the highest separate peaks of the map, best first, with first-order masses."""
        pixels = self.objective.likelihood.main.pixels
        separation = CANDIDATES.separation_beams * self.beam.width
        gain = scan.gain  # this is set to -1 around each peak that is taken
        peaks: list[SubhaloCandidate] = []
        while len(peaks) < CANDIDATES.most_listed and gain.max() >= 0:
            pixel = gain.argmax()
            template = scan.measured[:, pixel].argmax()
            halo = self.family.halo(MASSES[template], *pixels[pixel].tolist())
            mass = halo.mass * scan.measured[template, pixel] / scan.expected[template, pixel]
            mass = min(max(float(mass), CANDIDATES.lightest), CANDIDATES.heaviest)
            peaks.append(SubhaloCandidate(replace(halo, mass=mass), float(gain[pixel])))
            gain[np.linalg.norm(pixels - pixels[pixel], axis=1) < separation] = -1
        return peaks

    def _candidates(self, base: Model, scan: LinearScan) -> tuple[Model, list[SubhaloCandidate]]:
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
        unfitted: list[SubhaloCandidate] = []
        for peak in peaks[:count]:
            try:
                models.append(self._fit_candidate(base, peak))
            except (EvaluationError, np.linalg.LinAlgError) as error:
                unfitted.append(peak)
                message = (
                    f"The candidate at dra={peak.halo.dra:.4g}, ddec={peak.halo.ddec:.4g} arcsec "
                    f"could not be fitted ({error}). It is listed with its linear gain, and may be "
                    "real. Add it to the lens, and free its keys in lensfit."
                )
                self._notices.append(Notice("not_converged", message))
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
        fitted = [SubhaloCandidate.fitted(best, base, significant=significant)]
        fitted += [SubhaloCandidate.fitted(model, base) for model in others]
        return base, fitted + unfitted + peaks[count:]

    def _is_overwhelming(self, model: Model, base: Model) -> bool:
        """Return whether `model` gains so much that no better fit of `base` could match it."""
        return model.gain_over(base) > CANDIDATES.overwhelming * self.threshold

    def _fit_candidate(self, base: Model, peak: SubhaloCandidate) -> Model:
        """Return the base model with the subhalo of a peak of the map, fitted together."""
        lens = replace(base.lens, subhalos=(*base.lens.subhalos, peak.halo))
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
