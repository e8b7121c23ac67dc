"""lensfit: the lens and the source, from the data alone or from a starting lens."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.composite_fit import fit_as_asked
from casa_lensmodel.pipeline.config import checkpoint_key, unless_mesh
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.fit import FitContext, FitResult
from casa_lensmodel.pipeline.invert import invert
from casa_lensmodel.pipeline.loading import load_dataset
from casa_lensmodel.pipeline.opening import open_run
from casa_lensmodel.pipeline.results import LensResult
from casa_lensmodel.pipeline.search import LensSearch, SearchSetup
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.products.checkpoint import Checkpoint
from casa_lensmodel.products.lens_file import is_finished
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.modelling import read_fit_config
from casa_lensmodel.tasks.framework.progress import watched
from casa_lensmodel.tasks.outputs.inversion import (
    BandResult,
    InversionOutputs,
    reserve_bands,
    write_bands,
)
from casa_lensmodel.tasks.resources import TaskResources, task_resources

log = logging.getLogger(__name__)


def run(parameters: Parameters) -> dict[str, Any]:
    """Fit the lens, write the products, and return the result. `fit_as_asked` has the steps."""
    # Check all that can be checked before the long work.
    stopwatch = Stopwatch()
    config, fit_config = read_fit_config(parameters)
    opened = open_run(config.data, config.source, config.given)
    needs_mesh = {"a fit to several sources": len(opened.bands) > 1}
    source = replace(opened.source, composite=unless_mesh(opened.source.composite, needs_mesh))
    outputs = reserve_bands(config, opened.bands, stopwatch)
    setup = SearchSetup.of(
        fit_config,
        config.source.options,
        opened.lens,
        config.given.lens,
        str(opened.origin),
        config.given.scales,
    )
    files = outputs[0].files
    key = checkpoint_key(opened.lens, config.source, fit_config)
    if not opened.lens and setup.space.start.needs_redshifts:
        key["scales"] = setup.space.start.to_dict()
    checkpoint = Checkpoint(files.store, key, resume=config.outputs.resumes)
    files.paths["checkpoint"] = checkpoint.path
    if fit_config.posterior == "nested":
        files.store.reserve("samples.fits")

    with task_resources(config, files.store) as resources:
        resources.executor.prepare()
        with stopwatch.step("prepare"):
            datasets = [
                load_dataset(band, source, output.files.mask_source, resources.executor)
                for band, output in zip(opened.bands, outputs, strict=True)
            ]
        rescue = _Rescue(datasets[0], outputs[0], resources, stopwatch, opened.notices)
        with watched(setup.plan.stages, checkpoint, rescue.write_best) as journal:
            search = LensSearch(setup, journal, resources.executor, checkpoint.memory)
            context = FitContext(search, stopwatch, rescue.observe)
            result = fit_as_asked(datasets, context, resources.new_folder, config.given.scales)
        bands = _band_results(result, opened.notices, journal, config.given.scales)
        return write_bands(outputs, bands)


def _band_results(
    result: FitResult, lens_notices: Sequence[Notice], journal: Journal, scales: Scales | None
) -> list[BandResult]:
    """Return what is written for each band. The first gets all that is known of the lens."""
    outcome = result.outcome
    lens = result.lens
    first = BandResult(
        result.inversions[0],
        notices=[*lens_notices, *outcome.notices, *outcome.remarks],
        fit_keys=lens.to_dict(result.inversions[0].source, scales),
        samples=outcome.posterior if lens.effective_samples else None,
        history=journal.history,
    )
    others = []
    for inversion in result.inversions[1:]:
        keys = {"converged": lens.converged} | lens.uncertainty_keys(inversion.source, scales)
        others.append(BandResult(inversion, fit_keys=keys))
    return [first, *others]


class _Rescue:
    """Writes the products of the best lens so far, after Ctrl-C."""

    def __init__(
        self,
        dataset: Dataset,
        outputs: InversionOutputs,
        resources: TaskResources,
        stopwatch: Stopwatch,
        notices: Sequence[Notice],
    ) -> None:
        self._dataset = dataset
        self._outputs = outputs
        self._resources = resources
        self._stopwatch = stopwatch
        self._notices = notices

    def observe(self, dataset: Dataset) -> None:
        """Note the data that the search is now working on."""
        self._dataset = dataset

    def write_best(self, journal: Journal) -> None:
        """Write the files, unless that would replace a finished run's. The sets are left alone."""
        if not journal.best:
            log.warning("The search was interrupted before it had any lens.")
            return
        files = self._outputs.files
        message = (
            f"The search was interrupted at the stage '{journal.stage}'. The best lens so far is "
            f"in {files.paths['checkpoint']}; repeat the call to go on from there."
        )
        log.warning("%s", message)
        if is_finished(files.store.path("lens.json")):
            return
        log.warning("Writing the products of that lens. Press Ctrl-C again to skip them.")
        dataset = self._dataset
        inversion = invert(dataset, journal.best.lens, self._stopwatch, self._resources.new_folder)
        evaluations = journal.evaluations + dataset.inverter.evaluations.count
        notices = [*self._notices, Notice("interrupted", message)]
        unfinished = LensResult(converged=False, evaluations=evaluations)
        keys = unfinished.to_dict(inversion.source, None)
        self._outputs.write_files(BandResult(inversion, notices, keys))
