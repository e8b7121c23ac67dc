"""lensnoise: measure the noise, and write it as the weights."""

from __future__ import annotations

from typing import Any

from casa_lensmodel.pipeline.noise import RestoreConfig, measure_noise, restore_original_weights
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.noise import read_noise_config
from casa_lensmodel.tasks.records import record_call, reported


def run(parameters: Parameters) -> dict[str, Any]:
    """Measure the noise, or restore the original weights, and return the result."""
    config = read_noise_config(parameters)
    if isinstance(config, RestoreConfig):
        result = restore_original_weights(config)
    else:
        result = measure_noise(config)
    record_call(result.applied_to, "lensnoise", parameters)
    return {
        "median_sigma": result.median_sigma,
        "ratio": result.ratio,
        "noise_inflation": result.noise_inflation,
        "by_antenna": result.by_antenna,
        "pooled": result.pooled,
        "columns": result.columns,
        "warnings": reported(result.notices),
        "products": {"plots": result.plots},
    }
