"""The planes of a source, by channel and Stokes parameter, and the data of each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.channels import Channels, CubeRequest
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.imaging.noise.channel_noise import Inflation
from casa_lensmodel.imaging.polarisation import is_complete, mixing, one_stokes
from casa_lensmodel.imaging.stokes import Correlations

PlaneSplitter = Callable[[Correlations], Iterator[Correlations | None]]


class CubePlane(NamedTuple):
    channel: int
    stokes: int


@dataclass(frozen=True)
class CubeAxes:
    """Without `channels` there is one, for the whole selection. `stokes` is "I" or "IQUV"."""

    channels: Channels | None
    stokes: str
    planes: Sequence[CubePlane]
    # Of each channel of the cube, for each set and data description whose noise is correlated.
    redundancies: Mapping[tuple[Path, int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, cube: CubeRequest | None, stokes: str, sets: list[MeasurementSet]
    ) -> tuple[CubeAxes | None, list[MeasurementSet]]:
        """Return the axes, or None for one plane; and the sets, less any channels outside them."""
        if stokes != "I":
            for ms in sets:
                if not all(is_complete(window.correlations) for window in ms.used_windows):
                    raise InputError(
                        f"{ms.path.name} lacks the cross-hands that Q and U need; use stokes='I'."
                    )
        if cube is None:
            if stokes == "I":
                return None, sets
            return cls(None, stokes, [CubePlane(0, k) for k in range(len(stokes))]), sets
        channels = Channels.of(cube, sets)
        planes = [CubePlane(*each) for each in np.ndindex(channels.count, len(stokes))]
        sets = [channels.narrowed(ms) for ms in sets]
        return cls(channels, stokes, planes, _redundancies(channels, sets)), sets

    def inflation(self, ms: MeasurementSet, description: int, channel: int) -> Inflation:
        """Return the noise inflation of one description's data in one channel of the source."""
        if (ms.path, description) not in self.redundancies:
            return ms.continuum_inflation(description)
        redundancy = float(self.redundancies[ms.path, description][channel])
        return Inflation(ms.channel_noise[description].variance, redundancy)

    def relative_weights(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """Return the weight of each [row, channel] in its plane, over that in the continuum.

        It is 0 outside the cube.
        """
        window, numbers = ms.windows[block.description], self.numbers(ms, block)
        continuum = ms.continuum_inflation(block.description).factor
        ratios = np.zeros(numbers.max() + 2, np.float32)  # the last one serves the number -1
        for channel in np.unique(numbers[numbers >= 0]):
            ratios[channel] = continuum / self.inflation(ms, block.description, channel).factor
        weights = np.zeros((len(numbers), window.shape[0]), np.float32)
        weights[:, window.channels] = ratios[numbers]
        return weights

    def numbers(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """The source's channel for each [row, selected channel]; -1 for none."""
        if self.channels:
            return self.channels.numbers(ms, block)
        return np.zeros((len(block.rows), len(ms.windows[block.description].channels)), np.int32)

    def splitter(self, ms: MeasurementSet, block: Block) -> PlaneSplitter:
        """A function that gives each plane's share of a block's cells, and reads no table."""
        numbers, codes = self.numbers(ms, block), ms.windows[block.description].correlations
        lowest, highest = numbers.min(axis=0), numbers.max(axis=0)

        def share(cells: Correlations, plane: CubePlane) -> Correlations | None:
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
            cells = cells.with_inflation(self.inflation(ms, block.description, plane.channel))
            return (
                cells if self.stokes == "I" else one_stokes(cells, mixing(codes)[:, plane.stokes])
            )

        return lambda cells: (share(cells, plane) for plane in self.planes)


def _redundancies(
    channels: Channels, sets: Sequence[MeasurementSet]
) -> dict[tuple[Path, int], np.ndarray]:
    """Return `CubeAxes.redundancies`."""
    redundancies = {}
    for ms in sets:
        used = {description for description, _ in ms.selected_rows}
        for description in used & ms.channel_noise.keys():
            redundancies[ms.path, description] = ms.channel_noise[description].redundancies(
                ms.windows[description].channels,
                channels.numbers_in_time(ms, description),
                channels.count,
            )
    return redundancies
