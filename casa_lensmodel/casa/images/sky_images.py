"""Read and write CASA images. Arrays here run east then north, as a Grid does."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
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
from casa_lensmodel.casa.images.settings import IMAGES
from casa_lensmodel.casa.ms.channels import Channels
from casa_lensmodel.casa.ms.directions import SkyGrid, converted, rotation
from casa_lensmodel.casa.ms.disk import require_literal, require_room
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.imaging.beam import Beam


@contextmanager
def open_image(path: Path) -> Iterator[Any]:
    """Yield CASA's image tool, open on a CASA or FITS image."""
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
    """Return CASA's record of the axes that `tclean` makes: RA, Dec, Stokes and frequency.

    Without `channels`, there is one channel that spans the band.
    """
    system = tools().coordsys().newcoordsys(direction=True, spectral=True, stokes=list(stokes))
    try:
        nx, ny = sky.grid.shape
        cell_radians = sky.grid.cell_arcsec * ARCSEC
        low_hz, high_hz = observation.band_hz
        middle_hz = (low_hz + high_hz) / 2
        system.setunits(["rad", "rad", "", "Hz"])
        system.setreferencecode(sky.centre.frame, "direction", False)
        system.setreferencepixel([nx // 2, ny // 2], "direction")
        system.setreferencevalue([sky.centre.longitude, sky.centre.latitude], "direction")
        system.setincrement([-cell_radians, cell_radians], "direction")
        system.setreferencevalue(middle_hz, "spectral")
        # `ft` skips channels outside the image's, so allow for the Doppler shift to LSRK.
        system.setincrement(high_hz - low_hz + IMAGES.doppler_margin * high_hz, "spectral")
        system.setrestfrequency(f"{middle_hz}Hz")
        if channels:
            system.setreferencecode(channels.frame, "spectral", False)
            system.setreferencevalue(channels.first_hz, "spectral")
            system.setincrement(channels.step_hz, "spectral")
            system.setrestfrequency(f"{channels.rest_hz}Hz")
        first_set = observation.sets[0]
        system.settelescope(first_set.telescope or "UNKNOWN")
        system.setepoch(tools().measures().epoch("UTC", f"{first_set.time}s"))
        return system.torecord()
    finally:
        system.done()


def beam_quantities(beam: Beam) -> tuple[str, str, str]:
    """Return the major axis, the minor axis and the position angle, as CASA takes them."""
    return f"{beam.major}arcsec", f"{beam.minor}arcsec", f"{beam.pa}deg"


@dataclass(frozen=True)
class Picture:
    """One plane on a grid, to be written as a CASA image."""

    sky: SkyGrid
    pixels: np.ndarray  # [nx, ny]; NaN is masked
    unit: str
    beam: Beam | None = None

    def as_stored(self) -> np.ndarray:
        """Return the pixels as CASA stores them: [x running west, y, Stokes, channel]."""
        return np.ascontiguousarray(self.pixels[::-1, :, None, None], np.float32)

    def write(self, path: Path, observation: Observation) -> None:
        """Write the image, replacing any that is at `path`."""
        require_room(5 * self.pixels.size, path.parent, "an image")
        pixels = self.as_stored()
        image = tools().image()
        try:
            system = coordinates(self.sky, observation)
            image.fromarray(str(path), pixels, system, overwrite=True, log=False)
            blank = np.isnan(pixels)
            if blank.any():
                image.putregion(pixelmask=~blank)
            image.setbrightnessunit(self.unit)
            if self.beam:
                image.setrestoringbeam(*beam_quantities(self.beam), log=False)
        finally:
            image.done()


@dataclass(frozen=True)
class SkyImage:
    """One plane of any image, with the affine map from its pixels to offsets from an origin."""

    pixels: np.ndarray  # [nx, ny], in the order of the file; NaN where blanked
    axes: np.ndarray  # offsets = corner + index @ axes, in arcsec
    corner: np.ndarray  # the offsets (dra, ddec) of pixel (0, 0), in arcsec
    centre: Direction  # of the pixel that `tclean` would take as the phase centre
    beam: Beam | None
    unit: str

    @classmethod
    def read(
        cls, path: Path, origin: Direction, *, union: bool = False, cube: bool = False
    ) -> SkyImage:
        """Read the first Stokes plane of a CASA or FITS image, and refuse a cube.

        With `union` the image is a mask, and may be a cube. A pixel is then 1 if it is above 0.5 in
        any plane, and otherwise 0. With `cube`, the pixels are [nx, ny, channel].
        """
        with open_image(path) as image:
            system = image.coordsys()
            try:
                sky_axes = _SkyAxes.of(system, len(image.shape()), path)
                plane = _read_planes(image, sky_axes, path, union=union)
                if not cube:
                    if plane.shape[2] > 1:
                        raise InputError(
                            f"{path} is a cube; give a continuum image, or collapse it first."
                        )
                    plane = plane[..., 0]
                x, y = (npixels // 2 for npixels in plane.shape[:2])
                axes = sky_axes.pixel_steps(x, y, origin)
                corner = sky_axes.offsets(x, y, origin) - [x, y] @ axes
                centre = converted(sky_axes.direction(x, y), origin.frame)
                beam = _beam(image.restoringbeam(0, 0))
                return cls(plane, axes, corner, centre, beam, image.brightnessunit())
            finally:
                system.done()

    @property
    def cell_arcsec(self) -> float:
        """The shorter side of a pixel, without the rounding of the coordinate conversions."""
        return float(f"{np.linalg.norm(self.axes, axis=1).min():.6g}")

    def positions(self, chosen: np.ndarray) -> np.ndarray:
        """Return the offsets [n, (dra, ddec)] of the true pixels of `chosen`, in arcsec."""
        return self.corner + np.argwhere(chosen) @ self.axes

    def resampled(self, chosen: np.ndarray, sky: SkyGrid) -> np.ndarray:
        """Return which pixels of `sky` fall on a true pixel of `chosen`, or hold one."""
        grid = sky.grid
        index = (grid.all_positions() - self.corner) @ np.linalg.inv(self.axes)
        cover = ndimage.map_coordinates(
            chosen.astype(float), index.T, order=1, mode="grid-constant"
        )
        mask = (cover > IMAGES.least_cover).reshape(grid.shape)
        # A feature smaller than the grid's pixels would be lost, so its nearest pixel is added.
        nearest = np.rint(grid.indices(self.positions(chosen))).astype(int)
        is_on_grid = ((nearest >= 0) & (nearest < grid.shape)).all(axis=1)
        i, j = nearest[is_on_grid].T
        mask[i, j] = True
        return mask


@dataclass(frozen=True)
class _SkyAxes:
    """The two axes of an open image that run across the sky."""

    system: Any  # CASA's tool for the image's coordinates
    ndim: int  # the number of all the image's axes
    frame: str
    pixel_axes: list[int]  # the places of the two among the image's axes
    world_axes: list[int]  # and among its world coordinates

    @classmethod
    def of(cls, system: Any, ndim: int, path: Path) -> _SkyAxes:
        """Return the sky axes of the image at `path`, or refuse it if it has none."""
        coordinate = system.findcoordinate("direction")
        frame = system.conversiontype("direction") if coordinate["return"] else ""
        if frame not in FRAMES:
            raise InputError(f"{path} has no sky coordinates; give an image that has them.")
        return cls(system, ndim, frame, list(coordinate["pixel"]), list(coordinate["world"]))

    def direction(self, x: float, y: float) -> Direction:
        """Return the direction of the pixel (x, y)."""
        pixel = np.zeros(self.ndim)
        pixel[self.pixel_axes] = x, y
        world = self.system.toworld(pixel.tolist())["numeric"]
        units = self.system.units()
        longitude, latitude = (
            to_number(f"{float(world[axis])!r}{units[axis]}", "", "arcsec") * ARCSEC
            for axis in self.world_axes
        )
        return Direction(self.frame, longitude, latitude)

    def offsets(self, x: float, y: float, origin: Direction) -> np.ndarray:
        """Return (dra, ddec) of the pixel (x, y) from `origin`, in arcsec."""
        return rotation(self.direction(x, y), origin)[:2, 2] / ARCSEC

    def pixel_steps(self, x: float, y: float, origin: Direction) -> np.ndarray:
        """Return the steps of one pixel at (x, y), in arcsec, as [(x, y), (dra, ddec)].

        They are central differences, whose length comes from a first rough size of the pixel.
        """
        hundredth = self.offsets(x + 0.01, y, origin) - self.offsets(x, y, origin)
        rough_cell_arcsec = float(np.linalg.norm(hundredth) * 100)
        step = min(IMAGES.axis_step_pixels, IMAGES.longest_axis_step_arcsec / rough_cell_arcsec)
        along_x = self.offsets(x + step, y, origin) - self.offsets(x - step, y, origin)
        along_y = self.offsets(x, y + step, origin) - self.offsets(x, y - step, origin)
        return np.array([along_x, along_y]) / (2 * step)


def _read_planes(image: Any, sky_axes: _SkyAxes, path: Path, *, union: bool) -> np.ndarray:
    """Return the pixels [nx, ny, plane] of an open image, as `SkyImage.read` describes them."""
    shape = image.shape()
    require_memory(20.0 * np.prod(shape, dtype=float), str(path), "cut it down with imsubimage")
    values = np.where(image.getchunk(getmask=True), image.getchunk(), np.nan)
    if not union:
        stokes = sky_axes.system.findcoordinate("stokes")
        if stokes["return"]:
            values = values.take([0], axis=stokes["pixel"][0])
    nx, ny = shape[sky_axes.pixel_axes]
    planes = np.moveaxis(values, sky_axes.pixel_axes, (0, 1)).reshape(nx, ny, -1)
    if union:
        return (planes > 0.5).any(axis=2, keepdims=True).astype(float)
    return planes


def _beam(record: Mapping[str, Any]) -> Beam | None:
    """Return the beam in CASA's record of one, or None if the record is empty."""
    if "major" not in record:
        return None
    major, minor = (to_number(record[key], "the beam", "arcsec") for key in ("major", "minor"))
    return Beam(major, minor, to_number(record["positionangle"], "the beam", "deg"))


def read_pixels(path: Path) -> np.ndarray:
    """Return the first plane of an image that is on one of our grids, as [nx, ny]."""
    with open_image(path) as image:
        return np.asarray(image.getchunk()[::-1, :, 0, 0], float)


def read_channels(path: Path, channels: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield the first Stokes plane of some channels of one of our cubes, as [nx, ny]."""
    with open_image(path) as image:
        nx, ny = image.shape().tolist()[:2]
        for channel in map(int, channels):
            plane = image.getchunk([0, 0, 0, channel], [nx - 1, ny - 1, 0, channel])
            yield np.asarray(plane[::-1, :, 0, 0], float)


def channel_frequencies(path: Path) -> tuple[np.ndarray, str]:
    """Return those of an image's channels in Hz, and their frame; none if it has no such axis."""
    with open_image(path) as image:
        system = image.coordsys()
        try:
            spectral = system.findcoordinate("spectral")
            if not spectral["return"]:
                return np.zeros(0), ""
            (pixel_axis,), (world_axis,) = spectral["pixel"], spectral["world"]
            pixels = np.zeros((image.shape()[pixel_axis], len(image.shape())))
            pixels[:, pixel_axis] = np.arange(len(pixels))
            values = [system.toworld(pixel.tolist())["numeric"][world_axis] for pixel in pixels]
            unit_hz = to_number(f"1{system.units()[world_axis]}", str(path), "Hz")
            return np.array(values) * unit_hz, system.conversiontype("spectral")
        finally:
            system.done()


def _digest(image: Any) -> str:
    """Return a digest of an open image's shape, coordinates, pixels and mask."""
    system = image.coordsys()
    reference = system.referencevalue()["numeric"]
    increment = system.increment()["numeric"]
    system.done()
    digest = hashlib.sha256()
    for values in (image.shape(), reference, increment):
        digest.update(np.asarray(values).tobytes())
    for pixels, unmasked in _by_channel(image):
        digest.update(pixels.tobytes() + unmasked.tobytes())
    return digest.hexdigest()[:32]


def _by_channel(image: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pixels and which of them are unmasked, one step along the last axis at a time."""
    *shape, nchan = image.shape().tolist()
    for channel in range(nchan):
        first = [0] * len(shape) + [channel]
        last = [length - 1 for length in shape] + [channel]
        yield image.getchunk(first, last), image.getchunk(first, last, getmask=True)


def stokes_means(path: Path, *, squares: bool) -> np.ndarray:
    """Return one of our cubes averaged over its unmasked channels, as [Stokes parameter, i, j].

    With `squares`, the cube holds errors. They are added in quadrature, which gives the error of
    the mean.
    """
    total = np.zeros(1)
    count = np.zeros(1)
    with open_image(path) as image:
        for pixels, unmasked in _by_channel(image):
            values = np.where(unmasked, pixels, 0)
            if squares:
                values = values**2
            total = total + values
            count = count + unmasked
    if squares:
        total = total**0.5
    means = total / np.maximum(count, 1)
    return np.moveaxis(means[::-1, :, :, 0], 2, 0)


def stamp_image(path: Path, task: str) -> None:
    """Record the task that made an image, with a digest that any edit will spoil."""
    require_room(0, path, "an image")
    with open_image(path) as image:
        image.setmiscinfo({"lenstask": task, "lenshash": _digest(image)})


def image_author(path: Path) -> tuple[str, bool]:
    """Return the task that stamped an image ("" if none did), and whether it is unedited."""
    with open_image(path) as image:
        info = image.miscinfo()
        is_unedited = "lenshash" in info and info["lenshash"] == _digest(image)
        return info.get("lenstask", ""), is_unedited
