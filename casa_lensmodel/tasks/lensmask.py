"""lensmask: choose the grid, and mask the lensed images."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.pipeline.masking import make_mask
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.masking import read_mask_config
from casa_lensmodel.tasks.records import record_call, reported


def run(parameters: Parameters) -> dict[str, Any]:
    """Make the mask, write it with any CLEAN image that it came from, and return the result."""
    config = read_mask_config(parameters)
    observation = Observation(config.sets)
    inputs = [ms.path for ms in observation.sets]
    if config.recipe.image:
        inputs.append(config.recipe.image)
    store = ProductStore("lensmask", config.imagename, config.overwrite, inputs)
    products = {"mask": store.reserve("mask")}
    if not config.recipe.image:
        products["clean"] = store.reserve("clean")

    gridder = choose_gridder("auto", config.nthreads)
    mask = make_mask(observation, config.grid, config.recipe, gridder)

    with store.together():
        store.put_picture("mask", Picture(mask.sky, mask.pixels, ""), observation)
        if mask.clean is not None:
            clean = Picture(mask.sky, mask.clean, "Jy/beam", mask.beam)
            store.put_picture("clean", clean, observation)
    record_call(observation.sets, "lensmask", parameters)
    return {
        "mask": products["mask"],
        "cell": mask.sky.grid.cell_arcsec,
        "imsize": mask.sky.grid.shape,
        "phasecenter": str(mask.sky.centre),
        "npixels": mask.pixels.sum(),
        "rms": mask.rms,
        "beam": asdict(mask.beam) if mask.beam else {},
        "warnings": reported([*observation.notices, *mask.notices]),
        "products": products,
    }
