"""The search for subhaloes: a linear map, fits from its peaks, and again if one is real."""

from __future__ import annotations

import base64
import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.posterior.samples import Posterior
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.linear import LinearScan
from casa_lensmodel.inference.substructure.refinement import Model, blurred_start, refined
from casa_lensmodel.inference.substructure.result import ScanResult, strength_notices
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens, Subhalo

log = logging.getLogger(__name__)

FALSE_ALARMS = 1e-3  # the chance, in a whole scan, that noise alone passes, with no margin
MOST_FOUND = 3
# Errors of the mesh and the mask let a compact subhalo gain more than noise does: on mocks, up to
# 1.3 times the threshold for noise alone.
_MARGIN = 2.0
_SHAPES = 3  # independent ones at each place
_LISTED, _REFINED = 5, 3
_APART = 4.0  # beams between candidates
_PROMISING = 0.5  # of the threshold
_OVERWHELMING = 10.0  # times the threshold; no smooth lens would make up for that


def threshold_for(inverter: Inverter, beam: Beam) -> float:
    """The gain in log evidence that counts as significant, for as many trials as the mask has."""
    beams = len(inverter.pixels) * (inverter.data.grid.cell_arcsec / beam.width) ** 2
    return _MARGIN * math.log(_SHAPES * max(beams, 1.0) / FALSE_ALARMS)


@dataclass(frozen=True)
class Candidate:
    halo: Subhalo
    gain: float
    significant: bool = False
    model: Model | None = None  # if it was refined

    def to_dict(self) -> dict[str, Any]:
        row: dict[str, Any] = self.halo.to_dict() | {"delta_logevidence": self.gain, "errors": {}}
        if (model := self.model) and model.peak and model.peak.settled:
            posterior = Posterior.gaussian(space := model.objective.space, model.peak, 0)
            sigmas = dict(zip(space.reported, np.sqrt(np.diag(posterior.covariance)), strict=True))
            prefix = f"subhalos.{len(model.lens.subhalos) - 1}."
            row["errors"] = {key: sigmas[prefix + key] for key in self.halo.keys}
            # The cusp falls between pixels, so the evidence ripples as it moves across them.
            ripple = model.objective.likelihood.main.data.grid.cell_arcsec / 2
            row["errors"] |= {
                key: math.hypot(row["errors"][key], ripple) for key in ("dra", "ddec")
            }
        row |= {"significant": self.significant, "refined": bool(model)}
        return row | ({"lens": model.lens.to_dict()} if model else {})


@dataclass
class SubhaloScan:
    objective: Objective
    freedom: ScanFreedom
    family: SubhaloFamily
    beam: Beam
    threshold: float
    _keys: list[str] = field(default_factory=list)  # of the subhaloes that were found
    _notices: list[Notice] = field(default_factory=list)

    def run(self) -> ScanResult:
        journal, found, first = self.objective.journal, list[Candidate](), None
        journal.begin("smooth")
        base = before = self._base(self.objective.space.start)
        for _ in range(2 * MOST_FOUND):
            journal.begin("map")
            scan = self._map(base)
            first = first or scan
            journal.begin("candidates")
            base, candidates = self._candidates(base, scan)
            best = candidates[0]
            if not (best.significant and best.model):
                break
            if found and best.gain > found[-1].gain and (one := self._instead(before, best)):
                base, best, found = before, one, found[:-1]
                del self._keys[-len(self.family.free) :]
            assert best.model is not None
            before = base
            log.info("Significant, by %.1f: %s", best.gain, best.halo.to_dict())
            found, candidates = [*found, best], []
            self._keys += self._keys_of(best.model.lens)
            base = self._base(best.model.lens) if self._adapts else best.model
            if len(found) == MOST_FOUND:
                break
        else:
            message = (
                "The scan stopped while its subhaloes were still replacing each other, so there "
                "may be more. To go on, scan this result."
            )
            self._notices.append(Notice("not_converged", message))
        assert first is not None
        ranked = sorted(found + candidates, key=lambda each: (not each.significant, -each.gain))
        space = base.objective.space
        result: dict[str, Any] = {"candidates": [each.to_dict() for each in ranked]}
        result |= {"free": space.keys, "priors": space.given_priors}
        maps = {"evidence": (first.gain, "")}
        maps["sensitivity"] = (scan.sensitivity(self.threshold), "M0")
        message = (
            f"The scan stops at {MOST_FOUND} subhaloes. So many more often mean that the smooth "
            "lens, the calibration or the weights are wrong. To go on, scan this result."
        )
        notices = list(dict.fromkeys(self._notices))
        if len(found) == MOST_FOUND:
            notices.append(Notice("many_subhalos", message))
        if any(not each["errors"] for each in result["candidates"][: len(found)]):
            message = "The evidence for a subhalo has no Gaussian peak, so its values lack errors."
            notices.append(Notice("not_converged", f"{message} Use a smaller cell, or give rt."))
        inverter = base.objective.likelihood.main
        notices += strength_notices(inverter, base.lens, self.objective.strength)
        solution = inverter.invert(base.lens, base.strength, 0.0, "preconditioner")
        return ScanResult(result, maps, inverter, solution, notices)

    @property
    def _adapts(self) -> bool:
        return self.objective.likelihood.main.options.adaptive

    def _instead(self, before: Model, later: Candidate) -> Candidate | None:
        """The `later` subhalo in place of the one before it, if that was only a false minimum."""
        assert later.model is not None
        both = later.model.lens
        lens = replace(both, subhalos=(*both.subhalos[:-2], later.halo))
        objective = replace(before.objective, space=(space := self.freedom.space(lens, self._keys)))
        alone = refined(objective, space.vector(space.start), later.model.strength, math.inf)
        if alone.merit < later.model.merit - self.threshold:
            return None
        alone = alone.climbed()
        return Candidate(alone.lens.subhalos[-1], alone.merit - before.merit, True, alone)

    def _keys_of(self, lens: Lens) -> list[str]:
        return [f"subhalos.{len(lens.subhalos) - 1}.{key}" for key in self.family.free]

    def _base(self, lens: Lens) -> Model:
        """The lens, refitted. Any adaptive prior is made here, and then held for its rivals."""
        space, strength = self.freedom.space(lens, self._keys), self.objective.strength
        objective, vector = replace(self.objective, space=space), space.vector(space.start)
        peak = None if self._keys else self.freedom.peak
        if self._adapts:
            inverter, solution = adaptive.invert(
                objective.likelihood.main, lens, strength, quick=not peak
            )
            objective, strength = replace(objective, likelihood=inverter), solution.strength
        if peak:
            given = Model.at(objective, vector, strength or peak[0])
            # A lens that lensfit found for this very problem is at the top already.
            if abs(given.merit + objective.penalty(vector) / 2 - peak[1]) < 1:
                return given
        given = Model.at(objective, vector, strength or objective.true_strength(vector, 0.0))
        fitted = refined(objective, vector, given.strength, 2 * self.threshold)
        return max(given, fitted, key=lambda each: each.merit)

    def _map(self, base: Model) -> LinearScan:
        objective, journal = base.objective, base.objective.journal

        def compute() -> tuple[str, bool]:
            vector, solution = objective.usable_near(base.vector, base.strength)
            scan = LinearScan.run(objective, vector, solution, self.family, journal.advance)
            maps = np.array([scan.seen, scan.expected], "<f4")
            return base64.b64encode(maps.tobytes()).decode(), scan.converged

        packed, converged = journal.recall("map", [*base.vector, base.strength], compute)
        if not converged:
            message = (
                "Conjugate gradients ran out of steps, so the maps of evidence and sensitivity are "
                "not reliable. Raise maxiter or strength, or use solver='dense'."
            )
            self._notices.append(Notice("cg_not_converged", message))
        maps = np.frombuffer(base64.b64decode(packed), "<f4").reshape(2, len(MASSES), -1)
        return LinearScan(maps[0].astype(float), maps[1].astype(float), converged)

    def _peaks(self, scan: LinearScan) -> list[Candidate]:
        pixels, gain, peaks = self.objective.likelihood.main.pixels, scan.gain, list[Candidate]()
        while len(peaks) < _LISTED and gain.max() >= 0:
            rung = scan.seen[:, (top := gain.argmax())].argmax()
            halo = self.family.halo(MASSES[rung], *pixels[top].tolist())
            mass = max(halo.mass * scan.seen[rung, top] / scan.expected[rung, top], 1e3)
            peaks.append(Candidate(replace(halo, mass=min(float(mass), 1e14)), float(gain[top])))
            gain[np.linalg.norm(pixels - pixels[top], axis=1) < _APART * self.beam.width] = -1
        return peaks

    def _candidates(self, base: Model, scan: LinearScan) -> tuple[Model, list[Candidate]]:
        """Best first. At most one is significant, as the rest may be its echoes."""
        peaks = self._peaks(scan)
        least = max(_PROMISING * self.threshold, _PROMISING * peaks[0].gain)
        count = max(1, sum(each.gain > least for each in peaks[:_REFINED]))
        models, unfitted = list[Model](), list[Candidate]()
        for each in peaks[:count]:
            try:
                models.append(self._with(base, each))
            except (EvaluationError, np.linalg.LinAlgError) as error:
                unfitted.append(each)
                message = (
                    f"The candidate at dra={each.halo.dra:.4g}, ddec={each.halo.ddec:.4g} arcsec "
                    f"could not be fitted ({error}). It is listed with its linear gain, and may be "
                    "real. Add it to the lens, and free its keys in lensfit."
                )
                self._notices.append(Notice("not_converged", message))
            if models and models[-1].merit - base.merit > _OVERWHELMING * self.threshold:
                break
        if not models:
            return base, peaks
        models.sort(key=lambda each: -each.merit)
        if models[0].merit - base.merit > self.threshold * 0.75:
            models[0] = models[0].climbed()
            if models[0].merit - base.merit < _OVERWHELMING * self.threshold and not base.peak:
                base = base.climbed()
        fitted = [Candidate(m.lens.subhalos[-1], m.merit - base.merit, False, m) for m in models]
        fitted[0] = replace(fitted[0], significant=fitted[0].gain > self.threshold)
        return base, fitted + unfitted + peaks[count:]

    def _with(self, base: Model, peak: Candidate) -> Model:
        lens = replace(base.lens, subhalos=(*base.lens.subhalos, peak.halo))
        space = self.freedom.space(lens, self._keys + self._keys_of(lens))
        objective = replace(base.objective, space=space)
        start, enough, models = space.vector(space.start), 2 * self.threshold, []
        if peak.gain > _PROMISING * self.threshold:
            found = objective.journal.recall("blurred", start, lambda: blurred_start(objective))
            if not np.array_equal(found, start):
                strength = objective.true_strength(np.array(found), 0.0)
                models.append(refined(objective, np.array(found), strength, enough))
        if not models or models[0].merit - base.merit < _OVERWHELMING * self.threshold:
            models.append(refined(objective, start, base.strength, enough))
        return max(models, key=lambda each: each.merit)
