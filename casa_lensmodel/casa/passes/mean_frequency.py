"""The weighted mean frequency of the selected data, from a sample of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet


@dataclass(frozen=True)
class MeanFrequencySettings:
    """The size of the sample, by judgement."""

    # Rows of each set. If the band spans a tenth of its frequency, the mean is good to 0.1%.
    rows: int = 4000


SETTINGS = MeanFrequencySettings()


def mean_frequency(sets: Sequence[MeasurementSet]) -> float:
    """Return the mean frequency of the unflagged parallel hands, by their weights, in Hz.

    If the sample holds none, it is the mean of the selected channels.
    """
    weight, weighted_hz = np.sum([_sums(ms) for ms in sets], axis=0)
    if weight > 0:
        return float(weighted_hz / weight)
    return float(np.concatenate([ms.selected_hz for ms in sets]).mean())


def _sums(ms: MeasurementSet) -> np.ndarray:
    """Return estimates of the set's sum of weights, and of weights times frequencies."""
    sums = np.zeros(2)
    with open_table(ms.path) as table:
        nrows = table.nrows() if ms.rows is None else len(ms.rows)
        # An even stride could fall in step with the order of the spectral windows.
        random = np.random.default_rng(0)
        chosen = np.sort(random.choice(nrows, min(nrows, SETTINGS.rows), replace=False))
        for block in ms.blocks_of(table, chosen if ms.rows is None else ms.rows[chosen]):
            window = ms.windows[block.description]
            weights = ms.read_weights(block)
            usable = ~ms.read_flags(block) & np.isfinite(weights) & (weights > 0)
            by_channel = np.where(usable, weights, 0)[..., window.parallel].sum((0, 2), float)
            selected = by_channel[window.channels]
            sums += selected.sum(), selected @ window.selected_hz
    return sums * nrows / len(chosen)
