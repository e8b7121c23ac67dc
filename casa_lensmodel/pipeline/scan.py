"""The search of the arcs for substructure: `lensscan`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.journal import Best, Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.clumps import scan_potential
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.result import ScanResult
from casa_lensmodel.inference.substructure.subhalos import SubhaloScan, threshold_for
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.pipeline.config import ScanConfig
from casa_lensmodel.pipeline.dataset import Dataset

STAGES = {"subhalo": ["smooth", "map", "candidates"], "potential": ["potential"]}


@dataclass(frozen=True)
class Scan:
    """What a scan found, and the sky of its best model."""

    dataset: Dataset
    mode: str
    found: ScanResult
    fitted: SolutionImages
    threshold: float  # the gain in log evidence that counts as significant
    notices: list[Notice]

    def to_dict(self, scales: Scales) -> dict[str, Any]:
        """Return the keys of the task's result."""
        solution = self.fitted.solution
        model = {
            "threshold": self.threshold,
            "mode": self.mode,
            "lens": self.fitted.plane.lens.to_dict(),
            "strength": solution.strength,
            "chi2": solution.chi2,
            "ndata": 2 * self.dataset.data.sums.nvis,
            "noise_inflation": self.dataset.data.noise_inflation,
            "unlensed": self.fitted.unlensed(),
        }
        return self.found.to_dict() | scales.to_dict() | model


def scan(
    dataset: Dataset,
    config: ScanConfig,
    freedom: ScanFreedom,
    scales: Scales,
    journal: Journal,
    executor: Executor,
    recall: Callable[[Inverter], dict[str, Any]],
) -> Scan:
    """Scan for subhaloes, or for corrections to the potential, about the lens of `freedom`.

    `recall` returns what an earlier run remembered of the problem.
    """
    inverter = dataset.inverter
    lens = freedom.lens
    space = freedom.space(lens, [])
    threshold = threshold_for(inverter, dataset.beam)
    journal.open(recall(inverter))
    journal.offer(Best(space.start))
    objective = Objective(inverter, space, dataset.source.strength, journal, executor)
    result: ScanResult
    if config.mode == "potential":
        strength_guess = freedom.peak.strength if freedom.peak else 0.0
        spacing = config.spacing or dataset.beam.width
        result = scan_potential(objective, spacing, threshold, strength_guess)
    else:
        rt = config.rt or 0.0
        family = SubhaloFamily(config.profile, rt, config.concentration, lens.thetaE, scales)
        result = SubhaloScan(objective, freedom, family, dataset.beam, threshold).run()
    fitted = SolutionImages(result.inverter, result.solution)
    notices = [
        *result.notices,
        *freedom.notices(result.candidates),
        *result.solution.notices,
        *fit_notices(fitted, dataset.beam),
        *noise_notices(fitted),
    ]
    return Scan(dataset, config.mode, result, fitted, threshold, notices)
