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
from casa_lensmodel.products.saved_line import read_line_maps

_IMAGES = ("dirty", "residual", "model", "source", "source.sigma")
_LEAST_ROTATION = 0.01  # radians; a smaller one does not show in a figure


def read_run(stem: Path) -> Run:
    """Return the products of `lensinvert` or `lensfit` whose names start with `stem`."""
    lens_path = _product_path(stem, "lens.json")
    result = read_content(lens_path)
    if not isinstance(result, dict) or "drawing" not in result:
        raise InputError(f"{lens_path} is not a task's result; run lensinvert or lensfit.")
    lens = read_lens(result)[0]
    origin = Direction.parse(lens.origin, "origin")

    # Of a cube, the images of all the channels together are drawn.
    prefix = "mfs." if "mfs.source" in result["products"] else ""
    images = {name: SkyImage.read(_product_path(stem, prefix + name), origin) for name in _IMAGES}
    images["mask"] = SkyImage.read(_product_path(stem, "mask"), origin, union=True)
    if "spectrum" in result:
        for name in MOMENTS:
            images[name] = SkyImage.read(_product_path(stem, name), origin)
    maps = {name: _as_map(image) for name, image in images.items()}
    if "polarisation" in result:
        maps |= _stokes_maps(stem, maps["source"])

    samples = None
    samples_path = _product_path(stem, "samples.fits")
    if "effective_samples" in result and samples_path.exists():
        samples = {key: np.array(column) for key, column in Table.read(samples_path).items()}
    beam = images["dirty"].beam
    assert beam is not None
    line = None
    if "line" in result:
        is_masked = maps["model"].pixels != 0
        line = read_line_maps(
            _product_path(stem, "dirty"), _product_path(stem, "residual"), is_masked, result
        )
    return Run(stem.name, result, lens, maps, beam, samples, line)


def read_scan(stem: Path, mode: str) -> Run:
    """Return the products of `lensscan` in this `mode` whose names start with `stem`."""
    result = read_content(_product_path(stem, f"{mode}.json"))
    lens = read_lens(result)[0]
    origin = Direction.parse(lens.origin, "origin")
    maps = {
        name: _as_map(SkyImage.read(_product_path(stem, f"{mode}.{name}"), origin))
        for name in SCAN_IMAGES[mode]
    }
    # The panels need the grid of a dirty image, and a mask, neither of which a scan writes. Its
    # first map is blank outside the mask.
    maps["dirty"] = maps["residual"]
    first_map = maps[SCAN_IMAGES[mode][0]]
    maps["mask"] = replace(maps["residual"], pixels=np.isfinite(first_map.pixels))
    return Run(stem.name, result, lens, maps, Beam(**result["drawing"]["beam"]), None)


def _product_path(stem: Path, suffix: str) -> Path:
    return stem.with_name(f"{stem.name}.{suffix}")


def _stokes_maps(stem: Path, source: Map) -> dict[str, Map]:
    """Return the source and its error in each Stokes parameter, on the grid of `source`."""
    means = stokes_means(_product_path(stem, "source"), squares=False)
    sigmas = stokes_means(_product_path(stem, "source.sigma"), squares=True)
    maps = {}
    for letter, mean, sigma in zip("IQUV", means, sigmas, strict=True):
        maps[f"stokes.{letter}"] = replace(source, pixels=mean)
        maps[f"stokes.sigma.{letter}"] = replace(source, pixels=sigma)
    return maps


def _as_map(image: SkyImage) -> Map:
    """Return the image with its axes running east and north.

    A mask of the user's may run either way along each axis, or have them exchanged.
    """
    pixels = image.pixels
    axes = image.axes
    middle = image.corner + (np.array(pixels.shape) - 1) / 2 @ axes
    if np.abs(axes[0]).min() > _LEAST_ROTATION * np.abs(axes[0]).max():
        return _resampled_upright(image, middle)
    if abs(axes[0, 1]) > abs(axes[0, 0]):
        pixels = pixels.T
        axes = axes[::-1]
    reversed_axes = tuple(k for k in (0, 1) if axes[k, k] < 0)
    return Map(np.flip(pixels, reversed_axes), middle, np.linalg.norm(axes, axis=1))


def _resampled_upright(image: SkyImage, middle: np.ndarray) -> Map:
    """Resample an image whose north is not the lens's, as near a celestial pole."""
    upright = Map(image.pixels, middle, np.linalg.norm(image.axes, axis=1))
    points = np.stack(np.meshgrid(*upright.axes, indexing="ij"), axis=-1)
    indices = np.moveaxis((points - image.corner) @ np.linalg.inv(image.axes), -1, 0)
    blank = np.nan if np.isnan(image.pixels).any() else 0.0
    pixels = ndimage.map_coordinates(
        image.pixels, indices, order=0, mode="grid-constant", cval=blank
    )
    return replace(upright, pixels=pixels)
