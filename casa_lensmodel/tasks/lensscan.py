"""lensscan: subhaloes along the arcs, or corrections to the potential."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.models.mass.physical import require_masses
from casa_lensmodel.pipeline.config import checkpoint_key
from casa_lensmodel.pipeline.galaxies import require_places_unlensed, with_offsets
from casa_lensmodel.pipeline.loading import load_dataset
from casa_lensmodel.pipeline.opening import open_run
from casa_lensmodel.pipeline.scan import STAGES, Scanner
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.products.checkpoint import Checkpoint
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.modelling import read_scan_config
from casa_lensmodel.tasks.framework.progress import watched
from casa_lensmodel.tasks.outputs.scan import ScanOutputs
from casa_lensmodel.tasks.resources import task_resources


def run(parameters: Parameters) -> dict[str, Any]:
    """Scan the arcs, write the products, and return the result."""
    # Check all that can be checked before the long work.
    stopwatch = Stopwatch()
    config, scan_config = read_scan_config(parameters)
    mode = scan_config.mode
    scales = require_masses(config.given.scales, "masses need redshifts")
    opened = open_run(config.data, config.source, config.given)
    (band,) = opened.bands
    assert opened.lens is not None
    assert config.given.lens is not None
    asked = with_offsets(scan_config.constraints, config.given.lens.origin or str(opened.origin))
    freedom = ScanFreedom.choose(
        opened.lens,
        config.given.lens,
        config.given.earlier_result,
        free=asked.free,
        fixed=asked.fixed,
        priors=asked.priors,
        frees_multipoles=mode == "subhalo",
    )
    smooth = freedom.space(freedom.lens, [])
    require_places_unlensed(scan_config.constraints, smooth.start, smooth.keys)
    inherited = scales.to_dict() | (freedom.as_call() if mode == "subhalo" else {})
    config = replace(config, call=config.call | inherited)
    outputs = ScanOutputs(config, band, mode, stopwatch)
    files = outputs.files
    key = checkpoint_key(opened.lens, config.source, scan_config, freedom)
    kind = f"{mode}.checkpoint.json"
    checkpoint = Checkpoint(files.store, key, kind, resume=config.outputs.resumes)
    files.paths["checkpoint"] = checkpoint.path

    with task_resources(config, files.store) as resources:
        executor = resources.executor
        with stopwatch.step("prepare"):
            dataset = load_dataset(band, opened.source, files.mask_source, executor)
        with watched(STAGES[mode], checkpoint) as journal:
            scanner = Scanner(
                scan_config, freedom, scales, journal, executor, checkpoint.memory, stopwatch
            )
            scan = scanner.run(dataset)
        return outputs.write(scan, scales, opened.notices)
