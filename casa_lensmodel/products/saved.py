"""Read a run's products back, for drawing."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import ndimage

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.images.sky_images import SkyImage, stokes_means
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.models.mass.io.file import read_content, read_lens
from casa_lensmodel.products.report.run import MOMENTS, SCAN_IMAGES, Map, Run

_IMAGES = ("dirty", "residual", "model", "source", "source.sigma")
_LEAST_TURN = 0.01  # radians; a smaller one does not show in a figure


def _map(image: SkyImage) -> Map:
    """A mask of the user's may run either way along each axis, or have them exchanged."""
    middle = image.corner + (np.array(image.pixels.shape) - 1) / 2 @ image.axes
    pixels, axes = image.pixels, image.axes
    if np.abs(axes[0]).min() > _LEAST_TURN * np.abs(axes[0]).max():
        return _upright(image, middle)
    if abs(axes[0, 1]) > abs(axes[0, 0]):
        pixels, axes = pixels.T, axes[::-1]
    pixels = np.flip(pixels, tuple(k for k in (0, 1) if axes[k, k] < 0))
    return Map(pixels, middle, np.linalg.norm(axes, axis=1))


def _upright(image: SkyImage, middle: np.ndarray) -> Map:
    """Resample an image whose north is not the lens's, as near a celestial pole."""
    upright = Map(image.pixels, middle, np.linalg.norm(image.axes, axis=1))
    points = np.stack(np.meshgrid(*upright.axes, indexing="ij"), axis=-1)
    indices = np.moveaxis((points - image.corner) @ np.linalg.inv(image.axes), -1, 0)
    blank = np.nan if np.isnan(image.pixels).any() else 0.0
    pixels = ndimage.map_coordinates(
        image.pixels, indices, order=0, mode="grid-constant", cval=blank
    )
    return replace(upright, pixels=pixels)


def read_scan(stem: Path, mode: str) -> Run:
    result = read_content(stem.with_name(f"{stem.name}.{mode}.json"))
    lens, beam = read_lens(result)[0], Beam(**result["drawing"]["beam"])
    origin = Direction.parse(lens.origin, "origin")
    maps = {
        name: _map(SkyImage.read(stem.with_name(f"{stem.name}.{mode}.{name}"), origin))
        for name in SCAN_IMAGES[mode]
    }
    maps["dirty"] = maps["residual"]
    maps["mask"] = replace(maps["residual"], pixels=np.isfinite(maps[SCAN_IMAGES[mode][0]].pixels))
    return Run(stem.name, result, lens, maps, beam, None)


def read_run(stem: Path) -> Run:
    def path(suffix: str) -> Path:
        return stem.with_name(f"{stem.name}.{suffix}")

    result = read_content(path("lens.json"))
    if not isinstance(result, dict) or "drawing" not in result:
        raise InputError(f"{path('lens.json')} is not a task's result; run lensinvert or lensfit.")
    lens = read_lens(result)[0]
    origin = Direction.parse(lens.origin, "origin")
    prefix = "mfs." * ("mfs.source" in result["products"])
    names = {name: prefix + name for name in _IMAGES} | {"mask": "mask"}
    names |= {name: name for name in MOMENTS if "spectrum" in result}
    images = {
        key: SkyImage.read(path(name), origin, union=key == "mask") for key, name in names.items()
    }
    samples = None
    if "effective_samples" in result and path("samples.fits").exists():
        samples = {
            name: np.array(column) for name, column in Table.read(path("samples.fits")).items()
        }
    maps, beam = {name: _map(image) for name, image in images.items()}, images["dirty"].beam
    assert beam is not None
    if "polarisation" in result:
        for name, cube in (("stokes", "source"), ("stokes.sigma", "source.sigma")):
            for letter, pixels in zip(
                "IQUV", stokes_means(path(cube), squares="sigma" in name), strict=True
            ):
                maps[f"{name}.{letter}"] = replace(maps["source"], pixels=pixels)
    return Run(stem.name, result, lens, maps, beam, samples)
