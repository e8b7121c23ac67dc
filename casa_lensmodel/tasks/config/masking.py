"""Read the parameters of `lensmask`."""

from __future__ import annotations

from dataclasses import dataclass

from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.images.clean import Weighting
from casa_lensmodel.casa.images.regions import region_text
from casa_lensmodel.casa.ms.selection import SetSelection
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.pipeline.masking import MaskRecipe
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.data import read_grid, read_sets


@dataclass(frozen=True)
class MaskConfig:
    """What `lensmask` masks, how, and where it writes."""

    sets: list[SetSelection]
    grid: GridRequest
    recipe: MaskRecipe
    imagename: str
    overwrite: bool
    nthreads: int


def read_mask_config(parameters: Parameters) -> MaskConfig:
    """Return the configuration of `lensmask`."""
    grid = read_grid(parameters)
    image = user_path(parameters["image"]) if parameters["image"] else None
    weighting = Weighting.parse(
        parameters["weighting"], parameters["robust"], parameters["uvtaper"]
    )
    recipe = MaskRecipe(
        image=image,
        nsigma=parameters["nsigma"],
        padding=parameters["padding"],
        region=region_text(parameters["region"]),
        weighting=weighting,
    )
    return MaskConfig(
        sets=read_sets(parameters),
        grid=grid,
        recipe=recipe,
        imagename=parameters["imagename"],
        overwrite=parameters["overwrite"],
        nthreads=parameters["nthreads"],
    )
