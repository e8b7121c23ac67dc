"""lensmask: choose the grid, and mask the lensed images."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.images.clean import Weighting
from casa_lensmodel.casa.images.regions import region_text
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.pipeline.masking import MaskRecipe, make_mask
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config.data import read_grid, read_sets
from casa_lensmodel.tasks.records import record_call, reported


def run(given: dict[str, Any]) -> dict[str, Any]:
    request = read_grid(given)
    image = user_path(given["image"]) if given["image"] else None
    weighting = Weighting.parse(given["weighting"], given["robust"], given["uvtaper"])
    region = region_text(given["region"])
    recipe = MaskRecipe(image, given["nsigma"], given["padding"], region, weighting)
    observation = Observation(read_sets(given))
    inputs = [ms.path for ms in observation.sets] + ([image] if image else [])
    store = ProductStore("lensmask", given["imagename"], given["overwrite"], inputs)
    products = {kind: store.reserve(kind) for kind in (["mask"] if image else ["mask", "clean"])}

    mask = make_mask(observation, request, recipe, choose_gridder("auto", given["nthreads"]))

    with store.together():
        store.put_picture("mask", Picture(mask.sky, mask.pixels, ""), observation)
        if mask.clean is not None:
            clean = Picture(mask.sky, mask.clean, "Jy/beam", mask.beam)
            store.put_picture("clean", clean, observation)
    record_call(observation.sets, "lensmask", given)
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
