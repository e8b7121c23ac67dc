"""The data and the model against the length of the baseline."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.imaging import correlations_of
from casa_lensmodel.casa.passes.prediction import Predictor

_MOST_CELLS = 10_000_000
_RUNS = 400  # of adjacent rows, which are read quickly
_BINS = 30


def _sample(ms: MeasurementSet, share: float) -> np.ndarray | None:
    """About that `share` of the selected rows, from all through the set."""
    if share >= 1:
        return ms.rows
    count = sum(ms.selected_rows.values())
    run = max(1, round(share * count / _RUNS))
    starts = np.random.default_rng(0).choice(count // run, math.ceil(share * (count // run)), False)
    places = (run * np.sort(starts)[:, None] + np.arange(run)).ravel()
    return places if ms.rows is None else ms.rows[places]


def uv_profile(observation: Observation, predictor: Predictor) -> dict[str, Any]:
    """Weighted means in bins, of the model's amplitude and of the data in phase with the model.

    The data's own amplitude would mostly be that of the noise. A large set is sampled.
    """
    share = min(1.0, _MOST_CELLS / sum(ms.selected_cells for ms in observation.sets))
    longest, sums = observation.longest_baseline(), np.zeros((4, _BINS))
    for ms in observation.sets:
        with open_table(ms.path) as table:
            for block in ms.blocks_of(table, _sample(ms, share)):
                cells = correlations_of(ms, block, predictor.sky.centre)
                spectra = cells.stokes_i()
                (real, imaginary, weights), model = (
                    spectra.planes,
                    predictor.planes(ms, block, cells.baselines),
                )
                amplitudes = np.hypot(*model)
                aligned = (real * model[0] + imaginary * model[1]) / np.maximum(amplitudes, 1e-300)
                lengths = np.outer(np.hypot(*spectra.metres.T), spectra.per_metre)
                # Bins widen outwards, as the short baselines are the crowded ones.
                bins = np.minimum(_BINS * np.sqrt(lengths / longest), _BINS - 1).astype(int).ravel()
                terms = (weights, weights * lengths, aligned, weights * amplitudes)
                sums += [np.bincount(bins, each.ravel(), _BINS) for each in terms]
    weights, *means = sums[:, sums[0] > 0]
    profile = dict(zip(("wavelengths", "data", "model"), means / weights, strict=True))
    return profile | {"error": weights**-0.5, "share": share}
