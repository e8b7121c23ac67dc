"""The files that every modelling task has for each band: its store, its mask and its sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.pipeline.bands import Band
from casa_lensmodel.pipeline.dataset import Dataset, MaskSource
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.products.visibilities import VisibilityOutputs
from casa_lensmodel.tasks.config.modelling import ModellingConfig


class BandFiles:
    """The store, the mask and the visibility outputs of one band.

    Making one refuses whatever could not be written. `paths` are the products, by their kinds. A
    task that `borrows_mask` may share its `imagename` with a fit, so it writes a mask only if there
    is none.
    """

    def __init__(
        self, config: ModellingConfig, band: Band, imagename: str, *, borrows_mask: bool = False
    ) -> None:
        outputs = config.outputs
        inputs = [ms.path for ms in band.observation.sets]
        existing = ProductStore(config.task, imagename, False, inputs)
        default_mask = existing.path("mask")
        if outputs.mask:
            self.mask_source = MaskSource(outputs.mask, may_grow=False)
        elif default_mask.exists():
            self.mask_source = MaskSource(default_mask, may_grow=existing.is_own("mask"))
        else:
            self.mask_source = MaskSource()
        mask = self.mask_source.path
        if mask and not self.mask_source.may_grow:
            inputs.append(mask)
        self.store = ProductStore(config.task, imagename, outputs.overwrite, inputs)

        self.paths: dict[str, Any] = {"mask": default_mask}
        if mask and borrows_mask:
            self.paths["mask"] = mask.absolute()
            self._writes_mask = False
        else:
            self._writes_mask = mask is None or mask.resolve() != default_mask.resolve()
        if self._writes_mask:
            self.store.reserve("mask")

        residual_sets = []
        if outputs.residual_sets:
            residual_sets = [outputs.residual_sets[number] for number in band.set_numbers]
        self.visibilities = VisibilityOutputs(
            band.observation, self.store, outputs.writes_model, residual_sets
        )
        # These are written last, so they join `paths` only then.
        self.residual_paths: dict[str, Any] = {}
        if residual_sets:
            is_list = outputs.lists_residual_sets
            self.residual_paths["residualvis"] = residual_sets if is_list else residual_sets[0]

    def reserve(self, kind: str) -> None:
        """Refuse a product that cannot be written, or else list it in `paths`."""
        self.paths[kind] = self.store.reserve(kind)

    def put_pictures(self, pictures: Mapping[str, Picture], dataset: Dataset) -> None:
        """Write images by their kinds, and the mask if it is new."""
        pictures = dict(pictures)
        if self._writes_mask or dataset.mask_has_grown:
            pictures["mask"] = Picture(dataset.sky, dataset.mask, "")
        for kind, picture in pictures.items():
            self.store.put_picture(kind, picture, dataset.observation)
