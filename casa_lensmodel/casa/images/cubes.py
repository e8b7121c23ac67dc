"""Write images of many channels and Stokes parameters, a plane at a time."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from casa_lensmodel.casa.images.sky_images import Picture, coordinates
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools


class CubeImage:
    """A plane that is never put stays masked. It must be closed."""

    def __init__(self, path: Path, like: Picture, observation: Observation, axes: CubeAxes) -> None:
        shape = [
            *like.sky.grid.shape,
            len(axes.stokes),
            axes.channels.count if axes.channels else 1,
        ]
        size = 4.2 * np.prod(shape, dtype=float)
        require_room(size, path.parent, "a cube", "free some, or lower nchan")
        self._image, self._missing = tools().image(), set(axes.planes)
        system = coordinates(like.sky, observation, axes.stokes, axes.channels)
        self._image.fromshape(str(path), shape, system, log=False)
        # Closing it takes its room on the disk now, so that the check for the next cube counts it.
        self._image.close()
        self._image.open(str(path))
        self._image.setbrightnessunit(like.unit)
        self._shape = shape

    def put(self, plane: CubePlane, picture: Picture) -> None:
        self._image.putchunk(picture.as_stored(), [0, 0, plane.stokes, plane.channel])
        self._missing.remove(plane)
        if beam := picture.beam:
            sizes = (f"{beam.major}arcsec", f"{beam.minor}arcsec", f"{beam.pa}deg")
            self._image.setrestoringbeam(
                *sizes, channel=plane.channel, polarization=plane.stokes, log=False
            )

    def close(self) -> None:
        regions, (nx, ny) = tools().regionmanager(), self._shape[:2]
        for channel, stokes in self._missing:
            box = regions.box([0, 0, stokes, channel], [nx - 1, ny - 1, stokes, channel])
            self._image.putregion(pixelmask=np.zeros((nx, ny, 1, 1), bool), region=box)
        self._image.done()
