"""`unlensed="auto"`: find the islands of emission that a lens does not account for."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.start.neighbours import unlensed_candidates
from casa_lensmodel.likelihood.counterimages import IMAGE_REACH_RADII, images_outside
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import LOOP


def unexplained_islands(
    dataset: Dataset,
    lens: Lens,
    is_lensed: Callable[[UnlensedComponent], bool] = lambda island: False,
) -> list[UnlensedComponent]:
    """Return the compact islands, anywhere on the grid, that are not images of the source.

    `is_lensed` says whether an island is already known to be an image.
    """
    islands = unlensed_candidates(dataset.cleaned, dataset.data.grid)
    return _unexplained(dataset, [island for island in islands if not is_lensed(island)], lens)


def distant_islands(dataset: Dataset, lens: Lens) -> list[UnlensedComponent]:
    """Return the unexplained islands that are too far from the lens to be multiply imaged."""
    grid = dataset.data.grid
    centre = np.array([lens.dra, lens.ddec])
    reach = IMAGE_REACH_RADII * lens.thetaE
    is_far = np.linalg.norm(grid.positions(np.argwhere(dataset.mask)) - centre, axis=1) > reach
    if is_far.all() or not is_far.any():
        return []
    islands = unlensed_candidates(dataset.cleaned, grid)
    outer = [island for island in islands if np.linalg.norm(island.place - centre) > reach]
    return _unexplained(dataset, outer, lens)


def unlensed_notice(components: Sequence[UnlensedComponent]) -> Notice:
    """Return the warning that these components were taken as not lensed."""
    places = "; ".join(f"dra={part.dra:.4g}, ddec={part.ddec:.4g}" for part in components)
    message = (
        f"The emission at {places} arcsec is modelled as not lensed; see the result's unlensed. "
        "If it is an image of the source, use unlensed='none'."
    )
    return Notice("unlensed_found", message)


def _unexplained(
    dataset: Dataset, islands: Sequence[UnlensedComponent], lens: Lens
) -> list[UnlensedComponent]:
    """Return the islands that keep most of their flux when the lensed source competes for it.

    Behind a true image, the source is held by the other images, and takes the flux.
    """
    if not islands:
        return []
    inverter = dataset.inverter_with(islands, dataset.mask)
    assert inverter.light is not None
    solution = inverter.invert(lens, None, 0.0, "preconditioner")
    pixel_area = dataset.data.grid.cell_arcsec**2
    lensed_sky = pixel_area * solution.system.plane.to_pixels(solution.approximate.values)
    predicted_images = images_outside(inverter, solution, dataset.beam).points
    unexplained = []
    for island, alone, competing in zip(
        islands, inverter.light.components, inverter.light.solved(lensed_sky), strict=True
    ):
        distances = np.linalg.norm(predicted_images - alone.place, axis=1)
        is_predicted = (distances < 2 * dataset.beam.major).any()
        if competing.flux > LOOP.unlensed_share * alone.flux and not is_predicted:
            unexplained.append(island)
    return unexplained
