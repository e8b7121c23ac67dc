"""Put measured weights in a WEIGHT_SPECTRUM that Dysco compresses.

Dysco keeps one weight for all the correlations of a channel, the least that it is given, and rounds
it to steps of the largest weight of the integration: 4,095 steps with the usual 12 bits.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.columns import put_cells
from casa_lensmodel.casa.edits.settings import EDITS
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet


def share_among_hands(ms: MeasurementSet, column: str) -> None:
    """Give all correlations the mean variance of the unflagged parallel hands.

    That gives Stokes I its true noise, where the least of the weights would overstate it.
    """
    with open_table(ms.path, write=True) as table:
        for block in ms.blocks(table):
            window = ms.windows[block.description]
            weights = block.read(column, window.shape, np.float32)
            used = ~ms.read_flags(block) & window.parallel & (weights > 0)
            variances = np.divide(1, weights, out=np.zeros(weights.shape), where=used)
            total = variances.sum(axis=2, keepdims=True)
            # A channel with no usable parallel hand keeps the least of its weights.
            shared = weights.min(axis=2, keepdims=True).astype(float)
            np.divide(used.sum(axis=2, keepdims=True), total, out=shared, where=total > 0)
            weights[:] = shared
            put_cells(ms, block.table, column, weights)


def rounding_notice(ms: MeasurementSet, exact: str) -> Notice:
    """Say how WEIGHT_SPECTRUM, as it is read back, differs from the column that was copied in."""
    usable = 0
    changed = 0
    lost = 0
    with open_table(ms.path) as table:
        for block in ms.blocks_of(table):
            shape = ms.windows[block.description].shape
            wanted = block.read(exact, shape, np.float32)
            used = ~ms.read_flags(block) & (wanted > 0)
            ratios = block.read("WEIGHT_SPECTRUM", shape, np.float32)[used] / wanted[used]
            usable += len(ratios)
            changed += int((np.abs(ratios - 1) > EDITS.notable_rounding).sum())
            lost += int((ratios == 0).sum())
    message = (
        f"Dysco compresses WEIGHT_SPECTRUM of {ms.path}, so all the correlations of a channel "
        "share the weight that suits Stokes I, and that is rounded in every row. "
        f"{changed} of {usable} unflagged weights changed by over {EDITS.notable_rounding:.0%}, "
        f"and {lost} became zero, which drops their data. For exact weights, run lensnoise on an "
        "uncompressed copy of the set."
    )
    return Notice("weights_rounded", message)
