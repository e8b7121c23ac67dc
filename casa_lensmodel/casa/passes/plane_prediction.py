"""Model visibilities of a sky that differs by channel and Stokes parameter."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from casa_lensmodel.casa.ms.access import Block
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.prediction import Filler, Predictor
from casa_lensmodel.imaging.polarisation import mixing
from casa_lensmodel.imaging.stokes import Baselines, put_model


def plane_file(folder: Path, plane: CubePlane) -> Path:
    return folder / f"{plane.channel}-{plane.stokes}.npy"


@dataclass(frozen=True)
class PlanePredictor(Predictor):
    """The visibilities of a cube, which has a sky for each channel and Stokes parameter.

    The skies are in `folder`, as `plane_file` names them; `image` is only their mean.
    """

    axes: CubeAxes = field(kw_only=True)
    folder: Path = field(kw_only=True)

    def filler(self, ms: MeasurementSet, block: Block, baselines: Baselines) -> Filler:
        window, seen = ms.windows[block.description], self.response(ms, block)
        channel_map = self.axes.channel_map(ms, block)
        polarised = len(self.axes.stokes) > 1
        shares = mixing(window.correlations) if polarised else window.parallel[:, None]
        relative_weights = self.axes.relative_weights(ms, block)

        def fill(model: np.ndarray) -> np.ndarray:
            model[:, window.channels] = 0
            for plane in self.axes.planes:
                samples = channel_map.share_of(plane.channel)
                if samples and (path := plane_file(self.folder, plane)).exists():
                    picks = samples.picks
                    values = np.empty((len(model), len(picks), 1), np.complex64)
                    where = baselines.of_channels(picks), np.arange(len(picks)), np.ones(1, bool)
                    put_model(values, *where, np.load(path) * seen, self.sky.grid, self.gridder)
                    values[samples.elsewhere] = 0
                    model[:, window.channels[picks]] += values * shares[:, plane.stokes]
            return relative_weights

        return fill
