"""lenssim: a mock observation of a lens."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.edits.derived_set import stamp_set
from casa_lensmodel.pipeline.simulate import plan_mock, require_renderable, simulate
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.simulation import read_simulation_config
from casa_lensmodel.tasks.records import record_call, reported

log = logging.getLogger(__name__)


def run(parameters: Parameters) -> dict[str, Any]:
    """Write the mock, which takes its name only once it is whole, and return the result."""
    config = read_simulation_config(parameters)
    plan = plan_mock(config.mock)
    output = user_path(config.outputvis)
    store = ProductStore("lenssim", str(output), config.overwrite, plan.inputs)
    require_renderable(plan)
    recorded = {**parameters, "lens": plan.lens.to_dict()}
    if isinstance(config.mock.source, np.ndarray):
        recorded["source"] = f"an array of shape {config.mock.source.shape}"

    with store.staged("outputvis", output) as path, scratch_folder(path.parent) as scratch:
        mock = simulate(config.mock, plan, path, scratch)
        record_call(mock.sets, "lenssim", recorded)
        stamp_set(path, "lenssim")
    log.info(
        "%d correlations; lensed flux %.4g Jy; signal-to-noise %.4g",
        mock.nvis,
        mock.lensed_flux,
        mock.snr,
    )
    return {
        "outputvis": output,
        "lens": plan.lens.to_dict(),
        "lensed_flux": mock.lensed_flux,
        "source_flux": mock.source_flux,
        "magnification": mock.lensed_flux / mock.source_flux,
        "images": plan.images,
        "snr": mock.snr,
        "nvis": mock.nvis,
        "warnings": reported(mock.notices),
    }
