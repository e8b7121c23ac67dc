"""Count the flagged visibilities of a selection, in total and by antenna."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet


@dataclass(frozen=True)
class FlagCounts:
    """The numbers of selected cells that are flagged, and of all selected cells."""

    total: np.ndarray  # [(flagged, all)]
    by_antenna: np.ndarray  # [(flagged, all), antenna]

    @classmethod
    def of(cls, ms: MeasurementSet) -> FlagCounts:
        """Count the selection of a set. All the cells of a flagged row count as flagged."""
        counts = cls(np.zeros(2), np.zeros((2, len(ms.antenna_names))))
        with open_table(ms.path) as table:
            for block in ms.blocks(table):
                window = ms.windows[block.description]
                flags = block.read("FLAG", window.shape, np.bool_).take(window.channels, axis=1)
                flags[block.table.getcol("FLAG_ROW")] = True
                first = block.table.getcol("ANTENNA1")
                second = block.table.getcol("ANTENNA2")
                counts.add(first, second, flags.sum(axis=(1, 2)), flags[0].size)
        return counts

    def add(self, first: np.ndarray, second: np.ndarray, flagged: np.ndarray, cells: int) -> None:
        """Add rows of `cells` cells each, given their antennas and how many cells are flagged."""
        nantennas = self.by_antenna.shape[1]
        is_cross = first != second  # an autocorrelation counts once for its antenna
        for kind, counts in enumerate((flagged, np.full(len(flagged), cells))):
            self.total[kind] += counts.sum()
            self.by_antenna[kind] += np.bincount(first, counts, nantennas)
            self.by_antenna[kind] += np.bincount(second[is_cross], counts[is_cross], nantennas)
