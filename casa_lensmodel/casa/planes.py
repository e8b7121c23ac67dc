"""The planes of a source, by channel and Stokes parameter, and the data of each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..fourier.polarisation import is_complete, mixing, one_stokes
from ..fourier.stokes import Correlations
from .access import Block
from .channels import Channels
from .measurement_set import MeasurementSet

Cutter = Callable[[Correlations], Iterator[Correlations | None]]


class Plane(NamedTuple):
    channel: int
    stokes: int


@dataclass(frozen=True)
class Cut:
    """Without `channels` there is one, for the whole selection. `stokes` is "I" or "IQUV"."""

    channels: Channels | None
    stokes: str
    planes: Sequence[Plane]

    @classmethod
    def parse(
        cls, given: Mapping[str, Any], sets: list[MeasurementSet]
    ) -> tuple[Cut | None, list[MeasurementSet]]:
        """None for a single plane; and the sets, less their channels outside a cube."""
        stokes, cube = given.get("stokes", "I"), given.get("specmode") == "cube"
        for ms in sets if stokes != "I" else []:
            if not all(is_complete(window.correlations) for window in ms.used_windows):
                raise InputError(
                    f"{ms.path.name} lacks the cross-hands that Q and U need; use stokes='I'."
                )
        if not cube:
            return (
                cls(None, stokes, [Plane(0, k) for k in range(4)]) if stokes != "I" else None
            ), sets
        if given["spectralindex"]:
            raise InputError("each channel of a cube has its own flux; leave spectralindex at 0.")
        channels = Channels.parse(given, sets)
        planes = [Plane(*each) for each in np.ndindex(channels.count, len(stokes))]
        return cls(channels, stokes, planes), list(map(channels.narrowed, sets))

    def numbers(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """The source's channel for each [row, selected channel]; -1 for none."""
        if self.channels:
            return self.channels.numbers(ms, block)
        return np.zeros((len(block.rows), len(ms.windows[block.description].channels)), np.int32)

    def of(self, ms: MeasurementSet, block: Block) -> Cutter:
        """A function that gives each plane's share of a block's cells, and reads no table."""
        numbers, codes = self.numbers(ms, block), ms.windows[block.description].correlations
        lowest, highest = numbers.min(axis=0), numbers.max(axis=0)

        def share(cells: Correlations, plane: Plane) -> Correlations | None:
            if not len(
                picks := np.flatnonzero((lowest <= plane.channel) & (plane.channel <= highest))
            ):
                return None
            own, weights = cells.channels[picks], cells.weights
            elsewhere = numbers.take(picks, 1) != plane.channel
            cells = replace(
                cells, baselines=cells.baselines.of_channels(picks), channels=np.arange(len(own)),
                data=cells.data.take(own, 1), flags=cells.flags.take(own, 1) | elsewhere[..., None],
                weights=weights.take(own, 1) if weights.shape[1] > 1 else weights,
            )  # fmt: skip
            return (
                cells if self.stokes == "I" else one_stokes(cells, mixing(codes)[:, plane.stokes])
            )

        return lambda cells: (share(cells, plane) for plane in self.planes)
