"""The search of the arcs for substructure: `lensscan`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.composite.lenses import space_of
from casa_lensmodel.inference.optimise.journal import Best, Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.clumps import scan_potential
from casa_lensmodel.inference.substructure.composite_scan import CompositeScan
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.mesh_scan import MeshScan, mesh_threshold
from casa_lensmodel.inference.substructure.result import ScanMap, ScanResult
from casa_lensmodel.inference.substructure.settings import COMPOSITE_SCAN
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.pipeline.composite_invert import grow_behind
from casa_lensmodel.pipeline.composite_source import (
    CompositeSource,
    leaving_failure_to_mesh,
    mesh_rival,
)
from casa_lensmodel.pipeline.config import ScanConfig
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.invert import prepare_for_lens
from casa_lensmodel.pipeline.stopwatch import Stopwatch

STAGES = {"subhalo": ["smooth", "map", "candidates"], "potential": ["potential"]}


@dataclass(frozen=True)
class Scan:
    """What a scan found, and the data as it leaves them."""

    dataset: Dataset
    config: ScanConfig
    result: ScanResult
    notices: list[Notice]

    def to_dict(self, scales: Scales) -> dict[str, Any]:
        """Return the keys of the task's result."""
        data = self.dataset.data
        keys = self.result.to_dict() | scales.to_dict()
        keys["mode"] = self.config.mode
        keys["ndata"] = 2 * data.sums.nvis
        keys["noise_inflation"] = data.noise_inflation
        if "sensitivity" in self.result.maps:
            massfunction = self.config.massfunction
            keys["massfunction"] = asdict(massfunction)
            keys["expected_haloes"] = massfunction.expected_count(
                replace(self.result.fitted.lens, subhalos=()),
                self.dataset.inverter.pixels,
                data.grid.cell_arcsec,
                self.result.maps["sensitivity"].values,
            )
        return keys


@dataclass(frozen=True)
class Scanner:
    """Scans for subhaloes, or for corrections to the potential, about the lens of `freedom`."""

    config: ScanConfig
    freedom: ScanFreedom
    scales: Scales
    journal: Journal
    executor: Executor
    recall: Callable[[Inverter], dict[str, Any]]  # what an earlier run remembered of a problem
    stopwatch: Stopwatch

    def run(self, dataset: Dataset) -> Scan:
        """Scan with the source that `sourcemodel` asks for."""
        lens = self.freedom.lens
        if request := dataset.source.composite:
            with leaving_failure_to_mesh(request):
                self.journal.begin("smooth")
                masked, grown = grow_behind(dataset, self.freedom.fitted_lens, self.stopwatch)
                with self.stopwatch.step("scan"):
                    return self._with_notices(masked, self._scan_composite(masked, grown))
            dataset = dataset.with_mesh_source()
            message = "The default source could not be fitted, so the scan used the mesh."
            dataset = dataset.with_notice(Notice("mesh_scan", message))
        dataset = prepare_for_lens(dataset, lens, self.stopwatch)
        with self.stopwatch.step("scan"):
            return self._with_notices(dataset, self._scan_mesh(dataset))

    @property
    def _family(self) -> SubhaloFamily:
        config = self.config
        theta_e = self.freedom.lens.thetaE
        rt = config.rt or 0.0
        return SubhaloFamily(config.profile, rt, config.concentration, theta_e, self.scales)

    def _open_journal(self, inverter: Inverter) -> None:
        """Turn the journal to these data, with the scan's lens as its first best."""
        self.journal.open(self.recall(inverter))
        self.journal.offer(Best(self.freedom.lens))

    def _scan_mesh(self, dataset: Dataset) -> ScanResult:
        inverter = dataset.inverter
        freedom = self.freedom
        self._open_journal(inverter)
        space = freedom.space(freedom.lens, [])
        objective = Objective(inverter, space, dataset.source.strength, self.journal, self.executor)
        threshold = mesh_threshold(inverter, dataset.beam)
        scan = MeshScan(objective, freedom, self._family, dataset.beam, threshold)
        if self.config.mode == "subhalo":
            return scan.run()
        strength_guess = freedom.peak.strength if freedom.peak else 0.0
        spacing = self.config.spacing or dataset.beam.width
        return scan_potential(objective, spacing, threshold, strength_guess, scan)

    def _scan_composite(self, dataset: Dataset, grown: Grown) -> ScanResult:
        self._open_journal(dataset.inverter)
        grown = replace(grown, fitter=Fitter(grown.fitter.observed, self.journal))
        findings = CompositeScan(grown, self.freedom, self._family).run()
        grown = replace(grown, fits=[findings.fitted])
        rival = mesh_rival(grown)
        source = CompositeSource.of(grown, findings.fitted, [], rival, self.scales)
        notices = list(findings.notices)
        if rival.wins:
            message = (
                "The mesh explains the data better than the default source, so a candidate may "
                "stand in for structure of the source. Compare a scan with sourcemodel='mesh'."
            )
            notices.append(Notice("source_too_simple", message))
        tried, found = findings.injections
        if found < COMPOSITE_SCAN.least_found_share * tried:
            message = (
                f"Only {found} of {tried} simulated subhaloes were found at "
                f"{COMPOSITE_SCAN.injected_factor:g} times the sensitivity, so that map is too "
                "hopeful. Check it with lenssim."
            )
            notices.append(Notice("sensitivity_unconfirmed", message))
        return ScanResult(
            candidates=findings.candidates,
            maps={
                "evidence": ScanMap(findings.first_gains),
                "sensitivity": ScanMap(findings.sensitivity, "M0"),
            },
            space=space_of(findings.fitted.model),
            fitted=source.measured,
            strength=rival.strength,
            threshold=findings.alarms.threshold,
            notices=notices,
            further={
                "simulations": findings.alarms.to_dict(),
                "injections": {"tried": tried, "found": found},
                "sourcemodel": grown.request.name,
            },
        )

    def _with_notices(self, dataset: Dataset, result: ScanResult) -> Scan:
        """Return the scan with all its warnings."""
        notices = [
            *result.notices,
            *self.freedom.notices(result.candidates),
            *fit_notices(result.fitted, dataset.beam),
            *noise_notices(result.fitted),
        ]
        return Scan(dataset, self.config, result, notices)
