"""The data and the model against the length of the baseline."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.imaging import correlations_of
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.casa.settings import UV_PROFILE


def uv_profile(observation: Observation, predictor: Predictor) -> dict[str, Any]:
    """Return weighted means of the data and of the model, in bins of the baseline's length.

    The keys "wavelengths", "data", "model" and "error" have a value for each bin that holds data;
    the last three are in Jy. "data" and "model" are real parts, about the middle of the model's
    grid. They are linear in the data, so neither the noise nor a fit to it adds a bias.
    A large set is sampled, and "share" is the fraction of its rows that was read.
    """
    selected_cells = sum(ms.selected_cells for ms in observation.sets)
    share = min(1.0, UV_PROFILE.most_cells / selected_cells)
    longest = observation.longest_baseline()
    sums = np.zeros((4, UV_PROFILE.bins))
    for ms in observation.sets:
        with open_table(ms.path) as table:
            for block in ms.blocks_of(table, _sample_rows(ms, share)):
                sums += _binned_sums(ms, block, predictor, longest)
    has_data = sums[0] > 0
    weights, length_sums, data_sums, model_sums = sums[:, has_data]
    return {
        "wavelengths": length_sums / weights,
        "data": data_sums / weights,
        "model": model_sums / weights,
        "error": weights**-0.5,
        "share": share,
        "is_real_part": True,
    }


def _sample_rows(ms: MeasurementSet, share: float) -> np.ndarray | None:
    """Return about that `share` of the selected rows, in runs from all through the set."""
    if share >= 1:
        return ms.rows
    row_count = sum(ms.selected_rows.values())
    run_length = max(1, round(share * row_count / UV_PROFILE.runs))
    run_count = row_count // run_length
    runs = np.random.default_rng(0).choice(run_count, math.ceil(share * run_count), replace=False)
    indices = (run_length * np.sort(runs)[:, None] + np.arange(run_length)).ravel()
    return indices if ms.rows is None else ms.rows[indices]


def _binned_sums(
    ms: MeasurementSet, block: Block, predictor: Predictor, longest: float
) -> np.ndarray:
    """Return a block's weighted sums of 1, the length, the data and the model, as [4, bin].

    `longest` is the longest baseline of the observation, in wavelengths.
    """
    cells = correlations_of(ms, block, predictor.sky.centre)
    spectra = cells.stokes_i()
    weighted_real, _, weights = spectra.planes
    model_real, _ = predictor.planes(ms, block, cells.baselines)
    lengths = np.outer(np.hypot(*spectra.metres.T), spectra.per_metre)
    # Bins widen outwards, as the short baselines are the crowded ones.
    nbins = UV_PROFILE.bins
    bins = np.minimum(nbins * np.sqrt(lengths / longest), nbins - 1).astype(int).ravel()
    terms = (weights, weights * lengths, weighted_real, weights * model_real)
    return np.array([np.bincount(bins, term.ravel(), nbins) for term in terms])
