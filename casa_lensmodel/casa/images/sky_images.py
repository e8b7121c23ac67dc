"""Read and write CASA images. Arrays here run east then north, as a Grid does."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.directions import FRAMES, Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.base.units import ARCSEC, to_number
from casa_lensmodel.casa.ms.channels import Channels
from casa_lensmodel.casa.ms.directions import SkyGrid, converted, rotation
from casa_lensmodel.casa.ms.disk import require_literal, require_room
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.imaging.beam import Beam


@contextmanager
def open_image(path: Path) -> Iterator[Any]:
    """CASA's image tool on a CASA or FITS image."""
    if not path.exists():
        raise InputError(f"the image {path} does not exist; check the path.")
    require_literal(path)
    image = tools().image()
    try:
        try:
            image.open(str(path))
        except RuntimeError as error:
            raise InputError(f"{path} is not a CASA or FITS image ({error}); give one.") from None
        yield image
    finally:
        image.done()


def coordinates(
    sky: SkyGrid, observation: Observation, stokes: str = "I", channels: Channels | None = None
) -> dict[str, Any]:
    """Axes as `tclean` makes them: RA, Dec, Stokes, and `channels` or one that spans the band."""
    system = tools().coordsys().newcoordsys(direction=True, spectral=True, stokes=list(stokes))
    try:
        (nx, ny), cell = sky.grid.shape, sky.grid.cell_arcsec * ARCSEC
        low, high = observation.band_hz
        system.setunits(["rad", "rad", "", "Hz"])
        system.setreferencecode(sky.centre.frame, "direction", False)
        system.setreferencepixel([nx // 2, ny // 2], "direction")
        system.setreferencevalue([sky.centre.longitude, sky.centre.latitude], "direction")
        system.setincrement([-cell, cell], "direction")
        system.setreferencevalue((low + high) / 2, "spectral")
        # `ft` skips channels outside the image's, so allow for the Doppler shift to LSRK.
        system.setincrement(high - low + 6e-4 * high, "spectral")
        system.setrestfrequency(f"{(low + high) / 2}Hz")
        if channels:
            system.setreferencecode(channels.frame, "spectral", False)
            system.setreferencevalue(channels.first_hz, "spectral")
            system.setincrement(channels.step_hz, "spectral")
            system.setrestfrequency(f"{channels.rest_hz}Hz")
        first = observation.sets[0]
        system.settelescope(first.telescope or "UNKNOWN")
        system.setepoch(tools().measures().epoch("UTC", f"{first.time}s"))
        return system.torecord()
    finally:
        system.done()


@dataclass(frozen=True)
class Picture:
    """An image to be written; NaN is masked."""

    sky: SkyGrid
    pixels: np.ndarray
    unit: str
    beam: Beam | None = None

    def as_stored(self) -> np.ndarray:
        return np.ascontiguousarray(self.pixels[::-1, :, None, None], np.float32)

    def write(self, path: Path, observation: Observation) -> None:
        require_room(5 * self.pixels.size, path.parent, "an image")
        pixels, image = self.as_stored(), tools().image()
        try:
            system = coordinates(self.sky, observation)
            image.fromarray(str(path), pixels, system, overwrite=True, log=False)
            if (blank := np.isnan(pixels)).any():
                image.putregion(pixelmask=~blank)
            image.setbrightnessunit(self.unit)
            if beam := self.beam:
                sizes = (f"{beam.major}arcsec", f"{beam.minor}arcsec", f"{beam.pa}deg")
                image.setrestoringbeam(*sizes, log=False)
        finally:
            image.done()


@dataclass(frozen=True)
class SkyImage:
    """One plane of any image, with the affine map from its pixels to offsets from an origin."""

    pixels: np.ndarray  # NaN where blanked
    axes: np.ndarray  # offsets = corner + index @ axes, in arcsec
    corner: np.ndarray
    centre: Direction  # of the pixel that `tclean` would take as the phase centre
    beam: Beam | None
    unit: str

    @classmethod
    def read(cls, path: Path, origin: Direction, *, union: bool = False) -> SkyImage:
        """With `union`, a pixel is 1 if it is above 0.5 in any plane: the image is a mask."""
        with open_image(path) as image:
            system, shape = image.coordsys(), image.shape()
            try:
                return cls._read(path, image, system, shape, origin, union)
            finally:
                system.done()

    @classmethod
    def _read(
        cls, path: Path, image: Any, system: Any, shape: np.ndarray, origin: Direction, union: bool
    ) -> SkyImage:
        found = system.findcoordinate("direction")
        frame = system.conversiontype("direction") if found["return"] else None
        if frame not in FRAMES:
            raise InputError(f"{path} has no sky coordinates; give an image that has them.")
        require_memory(20.0 * np.prod(shape, dtype=float), str(path), "cut it down with imsubimage")
        sky_axes, world_axes = list(found["pixel"]), list(found["world"])
        values = np.where(image.getchunk(getmask=True), image.getchunk(), np.nan)
        if not union and (stokes := system.findcoordinate("stokes"))["return"]:
            values = values.take([0], axis=stokes["pixel"][0])
        values = np.moveaxis(values, sky_axes, (0, 1)).reshape(*shape[sky_axes], -1)
        if not union and values.shape[2] > 1:
            raise InputError(f"{path} is a cube; give a continuum image, or collapse it first.")
        plane = (values > 0.5).any(axis=2).astype(float) if union else values[..., 0]

        def direction(x: float, y: float) -> Direction:
            pixel = np.zeros(len(shape))
            pixel[sky_axes] = x, y
            world, units = system.toworld(pixel.tolist())["numeric"], system.units()
            angles = (to_number(f"{float(world[k])!r}{units[k]}", "", "arcsec") for k in world_axes)
            return Direction(frame, *(angle * ARCSEC for angle in angles))

        def offsets(x: float, y: float) -> np.ndarray:
            return rotation(direction(x, y), origin)[:2, 2] / ARCSEC

        x, y = plane.shape[0] // 2, plane.shape[1] // 2
        # Wide enough to beat rounding, and narrow enough to stay on the sky.
        step = min(8.0, 600 / float(np.linalg.norm(offsets(x + 0.01, y) - offsets(x, y)) * 100))
        ends = [(offsets(x + dx, y + dy), offsets(x - dx, y - dy)) for dx, dy in step * np.eye(2)]
        axes = np.array([(ahead - behind) / (2 * step) for ahead, behind in ends])
        corner, centre = offsets(x, y) - [x, y] @ axes, converted(direction(x, y), origin.frame)
        return cls(
            plane, axes, corner, centre, _beam(image.restoringbeam(0, 0)), image.brightnessunit()
        )

    @property
    def cell_arcsec(self) -> float:
        """The shorter side of a pixel, without the rounding of the coordinate conversions."""
        return float(f"{np.linalg.norm(self.axes, axis=1).min():.6g}")

    def positions(self, chosen: np.ndarray) -> np.ndarray:
        """The offsets of the true pixels of `chosen`."""
        return self.corner + np.argwhere(chosen) @ self.axes

    def resampled(self, chosen: np.ndarray, sky: SkyGrid) -> np.ndarray:
        """The pixels of `sky` that fall on a true pixel of `chosen`, or hold one."""
        grid = sky.grid
        index = (grid.all_positions() - self.corner) @ np.linalg.inv(self.axes)
        cover = ndimage.map_coordinates(
            chosen.astype(float), index.T, order=1, mode="grid-constant"
        )
        result = (cover > 0.499).reshape(grid.shape)
        held = np.rint(grid.indices(self.positions(chosen))).astype(int)
        result[tuple(held[((held >= 0) & (held < grid.shape)).all(axis=1)].T)] = True
        return result


def _beam(record: Mapping[str, Any]) -> Beam | None:
    if "major" not in record:
        return None
    major, minor = (to_number(record[key], "the beam", "arcsec") for key in ("major", "minor"))
    return Beam(major, minor, to_number(record["positionangle"], "the beam", "deg"))


def read_pixels(path: Path) -> np.ndarray:
    """The first plane of an image that is on one of our grids."""
    with open_image(path) as image:
        return np.asarray(image.getchunk()[::-1, :, 0, 0], float)


def _digest(image: Any) -> str:
    system = image.coordsys()
    place = [system.referencevalue()["numeric"], system.increment()["numeric"]]
    system.done()
    found = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in (image.shape(), *place)))
    for pixels, good in _by_channel(image):
        found.update(pixels.tobytes() + good.tobytes())
    return found.hexdigest()[:32]


def _by_channel(image: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pixels and the mask, a step along the last axis at a time."""
    *shape, count = image.shape().tolist()
    for channel in range(count):
        ends = [*(0 for _ in shape), channel], [*(n - 1 for n in shape), channel]
        yield image.getchunk(*ends), image.getchunk(*ends, getmask=True)


def stokes_means(path: Path, *, squares: bool) -> np.ndarray:
    """[Stokes parameter, i, j]: one of our cubes averaged over its channels; or with `squares`, the
    error of that from a cube of errors.
    """
    total, count = np.zeros(1), np.zeros(1)
    with open_image(path) as image:
        for pixels, good in _by_channel(image):
            total, count = total + np.where(good, pixels, 0) ** (1 + squares), count + good
    return np.moveaxis((total ** (1 / (1 + squares)) / np.maximum(count, 1))[::-1, :, :, 0], 2, 0)


def stamp_image(path: Path, task: str) -> None:
    """Record the task that made an image, with a digest that any edit will spoil."""
    require_room(0, path, "an image")
    with open_image(path) as image:
        image.setmiscinfo({"lenstask": task, "lenshash": _digest(image)})


def image_author(path: Path) -> tuple[str, bool]:
    """The task that stamped an image ("" if none did), and whether it is unedited."""
    with open_image(path) as image:
        info = image.miscinfo()
        return info.get("lenstask", ""), "lenshash" in info and info["lenshash"] == _digest(image)
