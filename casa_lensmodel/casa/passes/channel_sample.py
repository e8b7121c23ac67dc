"""Read a sample of each spectral window, to measure the noise that its channels share."""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.cache import cached
from casa_lensmodel.casa.passes.settings import CHANNEL_SAMPLE
from casa_lensmodel.imaging.noise.channel_correlation import (
    FEWEST_DIFFERENCES,
    measure_channel_noise,
)
from casa_lensmodel.imaging.noise.channel_noise import LONGEST_LAG, ChannelNoise

log = logging.getLogger(__name__)

WeightReader = Callable[[Block], np.ndarray]  # gives [row, channel or 1, correlation]


def channel_noise(ms: MeasurementSet) -> dict[int, ChannelNoise]:
    """Return the noise of the selected data descriptions whose channels are correlated."""
    if all(window.shape[0] == 1 for window in ms.used_windows):
        return {}
    fields: dict[int, dict[str, Any]] = defaultdict(dict)
    for key, values in cached([ms], ("channel noise",), lambda: _as_arrays(ms)).items():
        number, name = key.split("-")
        fields[int(number)][name] = values if values.ndim else float(values)
    noises = {description: ChannelNoise(**values) for description, values in fields.items()}
    for description, noise in noises.items():
        log.info(
            "%s, data description %d: the noise of neighbouring channels is correlated by %s, and "
            "that of one has %.3g times the variance that its weight implies. The noise inflation "
            "is %.3g",
            ms.path.name,
            description,
            ", ".join(f"{value:.3f}" for value in noise.correlations),
            noise.variance,
            noise.inflation(ms.windows[description].channels).factor,
        )
    return noises


def _as_arrays(ms: MeasurementSet) -> dict[str, np.ndarray]:
    """Return the fields of each correlated window's `ChannelNoise`, as the cache keeps them."""
    return {
        f"{description}-{name}": np.asarray(values)
        for description, noise in sample_channel_noise(ms, ms.read_weights).items()
        for name, values in vars(noise).items()
    }


def sample_channel_noise(ms: MeasurementSet, read_weights: WeightReader) -> dict[int, ChannelNoise]:
    """Measure the correlated descriptions afresh, against the weights that `read_weights` gives."""
    samples = max(
        CHANNEL_SAMPLE.fewest_samples, CHANNEL_SAMPLE.samples_per_set // len(ms.used_windows)
    )
    npairs = {
        description: max(CHANNEL_SAMPLE.fewest_pairs, samples // window.shape[0])
        for description, window in ms.windows.items()
        if window.shape[0] > 1 and window.parallel.any()
    }
    noises = {}
    with open_table(ms.path) as table:
        for description, rows in _runs_of_rows(ms, table, npairs).items():
            groups = _pairs(table, rows)
            if not len(groups):
                continue
            groups = groups[:: math.ceil(len(groups) / npairs[description])]
            sample = np.unique(groups)
            with table.selectrows(sample) as selected:
                block = Block(selected, sample, description, -1)
                differences, weights = _best_differences(ms, block, groups, read_weights(block))
            noise = measure_channel_noise(differences, weights)
            if noise.is_correlated:
                noises[description] = noise
    return noises


def _runs_of_rows(ms: MeasurementSet, table: Any, npairs: dict[int, int]) -> dict[int, np.ndarray]:
    """Return, for each description in `npairs`, runs of selected rows from all through the set."""
    run_rows = CHANNEL_SAMPLE.run_rows
    total_rows: Counter[int] = Counter()
    for (description, _), count in ms.selected_rows.items():
        total_rows[description] += count
    rows_passed: Counter[int] = Counter()
    runs = defaultdict(list)
    for block in ms.blocks(table):
        description = block.description
        if description in npairs:
            wanted_rows = max(CHANNEL_SAMPLE.fewest_runs * run_rows, 2 * npairs[description])
            step = max(1, total_rows[description] // wanted_rows)
            run_numbers = (rows_passed[description] + np.arange(len(block.rows))) // run_rows
            runs[description].append(block.rows[run_numbers % step == 0])
            rows_passed[description] += len(block.rows)
    return {description: np.sort(np.concatenate(rows)) for description, rows in runs.items()}


def _pairs(table: Any, rows: np.ndarray) -> np.ndarray:
    """Return [n, 2] rows that follow each other in time on one baseline; no row is used twice.

    The sky cancels best where the baseline has moved least, so those pairs come first. If most rows
    have no partner, the result is [n, 1] single rows, with the longest baselines first.
    """
    names = ("ANTENNA1", "ANTENNA2", "TIME", "UVW", "FLAG_ROW")
    with table.selectrows(rows) as selected:
        first, second, time, uvw, flagged = (selected.getcol(name) for name in names)
    usable = (first != second) & ~flagged & np.isfinite(uvw).all(axis=1)
    order = np.lexsort((time, second, first))
    order = order[usable[order]]
    early = order[:-1:2]
    late = order[1::2]
    same_baseline = (first[early] == first[late]) & (second[early] == second[late])
    early = early[same_baseline]
    late = late[same_baseline]
    if 4 * len(early) < len(order):
        return _single_rows(rows[order], uvw[order])
    moves = np.linalg.norm(uvw[late, :2] - uvw[early, :2], axis=1)
    return rows[np.column_stack([early, late])[np.argsort(moves, kind="stable")]]


def _single_rows(rows: np.ndarray, uvw: np.ndarray) -> np.ndarray:
    """Return the rows as [n, 1], with the longest baselines first, as they see the least sky."""
    lengths = np.hypot(uvw[:, 0], uvw[:, 1])
    return rows[np.argsort(-lengths, kind="stable"), None]


def _best_differences(
    ms: MeasurementSet, block: Block, groups: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `_differences` of the groups, or those of single rows if too few pairs are left.

    Flags can take one row of every pair, and a narrow selection may have only a few pairs.
    """
    paired = _differences(ms, block, groups, weights)
    has_enough_rows = np.count_nonzero(paired[0].any(axis=1)) >= FEWEST_DIFFERENCES
    usable_cells = np.count_nonzero(paired[1])
    has_enough_cells = 2 * np.count_nonzero(paired[0]) >= CHANNEL_SAMPLE.paired_share * usable_cells
    if has_enough_rows and has_enough_cells:
        return paired
    return _differences(ms, block, _single_rows(block.rows, block.table.getcol("UVW")), weights)


def _differences(
    ms: MeasurementSet, block: Block, groups: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the arguments of `measure_channel_noise`, for the rows that `_pairs` gave.

    The difference is taken between the two times, and between the two parallel hands if both have
    data. The first removes a steady sky, and the second an unpolarised one.
    """
    window = ms.windows[block.description]
    data = ms.read_cube(block, ms.column)
    flags = ms.read_flags(block)
    # A narrow selection borrows the channels beside it.
    near = np.zeros(window.shape[0], bool)
    near[window.channels] = True
    if len(window.channels) < 2 * LONGEST_LAG or (np.diff(window.channels) > 1).any():
        near = ndimage.binary_dilation(near, iterations=LONGEST_LAG)
    usable = ~flags & (weights > 0) & np.isfinite(weights) & np.isfinite(data) & near[:, None]
    weights = np.where(usable, weights, 0)

    hands = np.flatnonzero(window.parallel)
    # If the hands are seldom usable together, only the one with the most data is taken.
    counts = usable[..., hands].sum(axis=(0, 1))
    if 2 * usable[..., hands].all(axis=2).sum() < counts.max():
        hands = hands[[counts.argmax()]]
    difference = np.zeros((len(groups), window.shape[0]), complex)
    variance = np.zeros(difference.shape)
    for time_index, places in enumerate(np.searchsorted(block.rows, groups).T):
        for hand_index, hand in enumerate(hands):
            good = usable[places, :, hand]
            sign = (-1) ** (time_index + hand_index)
            difference += sign * np.where(good, data[places, :, hand], 0)
            variance += np.where(good, 1 / np.where(good, weights[places, :, hand], 1), np.inf)
    return difference / np.sqrt(variance), weights[..., hands[0]]
