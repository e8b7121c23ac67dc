"""The planes of a source, by channel and Stokes parameter, and the data of each plane."""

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

# A function that yields each plane's share of a block's visibilities, or None for no share.
PlaneSplitter = Callable[[Correlations], Iterator[Correlations | None]]


class CubePlane(NamedTuple):
    """The indices of one plane along the spectral axis and along the Stokes axis."""

    channel: int
    stokes: int


@dataclass(frozen=True)
class ChannelShare:
    """The samples of a block that belong to one channel of the source.

    The Doppler shift changes with time, so a channel of the data may belong to it in only some
    of the rows.
    """

    picks: np.ndarray  # the channels of the data that may belong to it, among the selected ones
    elsewhere: np.ndarray  # whether each [row, pick] belongs to another channel, or to none


class ChannelMap:
    """The channel of the source to which each sample of a block belongs."""

    def __init__(self, numbers: np.ndarray) -> None:
        """Take the source's channel for each [row, selected channel], with -1 for none."""
        self._numbers = numbers
        self._lowest = numbers.min(axis=0)
        self._highest = numbers.max(axis=0)

    def share_of(self, channel: int) -> ChannelShare | None:
        """Return the samples of one channel of the source, or None if it has none."""
        picks = np.flatnonzero((self._lowest <= channel) & (channel <= self._highest))
        if not len(picks):
            return None
        return ChannelShare(picks, self._numbers.take(picks, 1) != channel)


@dataclass(frozen=True)
class CubeAxes:
    """The spectral and Stokes axes of a source that has more than one plane."""

    channels: Channels | None  # None for one channel, which holds the whole selection
    stokes: str  # "I" or "IQUV"
    planes: Sequence[CubePlane]
    # The redundancy of the data in each channel of the cube (see `Inflation`), for each set and
    # data description whose noise is correlated between channels.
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
        planes = [CubePlane(*indices) for indices in np.ndindex(channels.count, len(stokes))]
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
        window = ms.windows[block.description]
        numbers = self.numbers(ms, block)
        continuum = ms.continuum_inflation(block.description).factor
        ratios = np.zeros(numbers.max() + 2, np.float32)  # the last one serves the number -1
        for channel in np.unique(numbers[numbers >= 0]):
            ratios[channel] = continuum / self.inflation(ms, block.description, channel).factor
        weights = np.zeros((len(numbers), window.shape[0]), np.float32)
        weights[:, window.channels] = ratios[numbers]
        return weights

    def numbers(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """Return the source's channel for each [row, selected channel]; -1 for none."""
        if self.channels:
            return self.channels.numbers(ms, block)
        return np.zeros((len(block.rows), len(ms.windows[block.description].channels)), np.int32)

    def channel_map(self, ms: MeasurementSet, block: Block) -> ChannelMap:
        """Return the map from the samples of a block to the channels of the source."""
        return ChannelMap(self.numbers(ms, block))

    def splitter(self, ms: MeasurementSet, block: Block) -> PlaneSplitter:
        """Return a function that splits a block's visibilities among the planes.

        The function reads no table.
        """
        channel_map = self.channel_map(ms, block)
        correlations = ms.windows[block.description].correlations

        def cells_of_plane(cells: Correlations, plane: CubePlane) -> Correlations | None:
            share = channel_map.share_of(plane.channel)
            if share is None:
                return None
            inflation = self.inflation(ms, block.description, plane.channel)
            cells = _cells_of_share(cells, share).with_inflation(inflation)
            if self.stokes == "I":
                return cells
            return one_stokes(cells, mixing(correlations)[:, plane.stokes])

        def split(cells: Correlations) -> Iterator[Correlations | None]:
            return (cells_of_plane(cells, plane) for plane in self.planes)

        return split


def _cells_of_share(cells: Correlations, share: ChannelShare) -> Correlations:
    """Return the picked channels of `cells`, flagged in the rows where they belong elsewhere."""
    channels = cells.channels[share.picks]
    weights = cells.weights
    if weights.shape[1] > 1:
        weights = weights.take(channels, 1)
    return replace(
        cells,
        baselines=cells.baselines.of_channels(share.picks),
        channels=np.arange(len(channels)),
        data=cells.data.take(channels, 1),
        flags=cells.flags.take(channels, 1) | share.elsewhere[..., None],
        weights=weights,
    )


def _redundancies(
    channels: Channels, sets: Sequence[MeasurementSet]
) -> dict[tuple[Path, int], np.ndarray]:
    """Return the redundancy in each channel of the cube, by set and data description."""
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
