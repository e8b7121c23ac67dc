"""Write images of many channels and Stokes parameters, a plane at a time."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from casa_lensmodel.casa.images.sky_images import Picture, beam_quantities, coordinates
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools


class CubeImage:
    """A CASA image cube that is being written. It must be closed.

    A plane that is never put stays masked.
    """

    def __init__(self, path: Path, like: Picture, observation: Observation, axes: CubeAxes) -> None:
        """Make an empty cube at `path`, with the grid and the unit of `like`."""
        nchan = axes.channels.count if axes.channels else 1
        shape = [*like.sky.grid.shape, len(axes.stokes), nchan]
        size = 4.2 * np.prod(
            shape, dtype=float
        )  # bytes: four for a pixel, and a little for its mask
        require_room(size, path.parent, "a cube", "free some, or lower nchan")
        self._image = tools().image()
        self._missing = set(axes.planes)
        system = coordinates(like.sky, observation, axes.stokes, axes.channels)
        self._image.fromshape(str(path), shape, system, log=False)
        # Closing it takes its room on the disk now, so that the check for the next cube counts it.
        self._image.close()
        self._image.open(str(path))
        self._image.setbrightnessunit(like.unit)
        self._shape = shape

    def put(self, plane: CubePlane, picture: Picture) -> None:
        """Write one plane, with its beam if it has one."""
        self._image.putchunk(picture.as_stored(), [0, 0, plane.stokes, plane.channel])
        self._missing.remove(plane)
        if picture.beam:
            self._image.setrestoringbeam(
                *beam_quantities(picture.beam),
                channel=plane.channel,
                polarization=plane.stokes,
                log=False,
            )

    def close(self) -> None:
        """Mask the planes that were never put, and close the image."""
        regions = tools().regionmanager()
        nx, ny = self._shape[:2]
        for channel, stokes in self._missing:
            box = regions.box([0, 0, stokes, channel], [nx - 1, ny - 1, stokes, channel])
            self._image.putregion(pixelmask=np.zeros((nx, ny, 1, 1), bool), region=box)
        self._image.done()
