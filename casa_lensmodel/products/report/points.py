"""A source's extended light, apart from its points.

On a grid, a point is far brighter than anything beside it, and would take up a panel's whole colour
scale. So the panels draw the extended light alone, and mark the points.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.products.report.run import Map, Run

# The images are stored in single precision, so an error that is smaller than this fraction of a
# point's own is lost in rounding.
_LEAST_SIGMA_SHARE = 1e-3
_CAUSTIC_MARGIN = 1.3  # the width of a bare point's panel, over that of what it must hold


def points_of(run: Run) -> list[dict[str, Any]]:
    """Return the source's point components. The results of release 0.1.0 have no `source`."""
    components = run.result.get("source", {}).get("components", [])
    return [component for component in components if component["profile"] == "point"]


def is_bare_point(run: Run) -> bool:
    """Say whether the source has no extended light."""
    return bool(points_of(run)) and run.result["source"]["half_light_radius"] == 0


def _positions(image: Map) -> np.ndarray:
    """Return the offsets of all the pixels in arcsec, as [east, north, (dra, ddec)]."""
    return np.stack(np.meshgrid(*image.axes, indexing="ij"), axis=-1)


def _spots(run: Run) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each point, and its share in each pixel of `.source`: a Gaussian of sigma 1 pixel."""
    image = run.maps["source"]
    for point in points_of(run):
        offsets = (_positions(image) - (point["dra"], point["ddec"])) / image.cells
        yield point, np.exp(-np.sum(offsets**2, axis=-1) / 2) / (2 * np.pi)


def extended_source(run: Run) -> Map:
    """Return the source without its points, in Jy/pixel."""
    image = run.maps["source"]
    of_points = sum(point["flux"] * spot for point, spot in _spots(run))
    return replace(image, pixels=image.pixels - of_points)


def extended_sigma(run: Run) -> np.ndarray:
    """Return the error of the `extended_source`, in Jy/pixel."""
    variance = run.maps["source.sigma"].pixels.astype(float) ** 2
    of_points = sum((point["errors"]["flux"] * spot) ** 2 for point, spot in _spots(run))
    return np.sqrt(np.maximum(variance - of_points, _LEAST_SIGMA_SHARE**2 * of_points))


def lensed_extended_source(run: Run) -> Map:
    """Return the images of the `extended_source` on the grid of the model, in Jy/pixel."""
    model = run.maps["model"]
    source = extended_source(run)
    rays = cast(run.lens, _positions(model).reshape(-1, 2))
    indices = (rays - [axis[0] for axis in source.axes]) / source.cells
    brightness = ndimage.map_coordinates(source.per_square_arcsec, indices.T, order=1)
    return replace(model, pixels=brightness.reshape(model.pixels.shape) * model.cells.prod())


def blank_source_plane(run: Run) -> Map:
    """Return an empty square of the source plane that holds the points and the caustics."""
    _, caustics = run.curves
    places = np.vstack([*caustics, *((point["dra"], point["ddec"]) for point in points_of(run))])
    low = places.min(axis=0)
    high = places.max(axis=0)
    side = _CAUSTIC_MARGIN * max(*(high - low), run.beam.minor)
    return Map(np.zeros((1, 1)), (low + high) / 2, np.full(2, side))
