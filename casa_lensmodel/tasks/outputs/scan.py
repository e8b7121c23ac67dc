"""Write the products of `lensscan`, and put its result together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.backends import fallback_notices
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.bands import Band
from casa_lensmodel.pipeline.invert import dataset_notices
from casa_lensmodel.pipeline.scan import Scan
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.products.lens_file import write_lens_file
from casa_lensmodel.products.report.run import SCAN_IMAGES
from casa_lensmodel.products.report_files import REPORT, write_scan_report
from casa_lensmodel.tasks.config.modelling import ModellingConfig
from casa_lensmodel.tasks.outputs.files import BandFiles
from casa_lensmodel.tasks.records import record_call, reported, reproducing_call


class ScanOutputs:
    """The products of a scan. Making one refuses whatever could not be written."""

    def __init__(
        self, config: ModellingConfig, band: Band, mode: str, stopwatch: Stopwatch
    ) -> None:
        self._config = config
        self._mode = mode
        self._stopwatch = stopwatch
        self.files = BandFiles(config, band, config.outputs.imagename, borrows_mask=True)
        kinds = [*SCAN_IMAGES[mode], "json"]
        if config.outputs.report:
            kinds += REPORT
        for kind in kinds:
            self.files.paths[kind] = self.files.store.reserve(f"{mode}.{kind}")

    def write(self, scan: Scan, scales: Scales, notices: Sequence[Notice]) -> dict[str, Any]:
        """Write the images, the result, the report and the visibilities, and return the result."""
        config = self._config
        dataset = scan.dataset
        store = self.files.store
        result = scan.to_dict(scales)
        result["warnings"] = reported([*dataset_notices(dataset), *notices, *scan.notices])
        result["timings"] = self._stopwatch.timings
        result["products"] = self.files.paths | self.files.residual_paths
        drawing = {"noise": dataset.data.total_weight**-0.5, "beam": asdict(dataset.beam)}
        with self._stopwatch.step("products"):
            with store.together():
                self.files.put_pictures(self._pictures(scan), dataset)
                with store.staged(f"{self._mode}.json") as path:
                    write_lens_file(path, config.task, result | {"drawing": drawing}, config.call)
            self._replace_report()
            predictor = Predictor(dataset.sky, scan.result.fitted.model, dataset.gridder)
            sums = dataset.data.sums
            chi2 = scan.result.fitted.chi2 / sums.redundancy
            more = self.files.visibilities.write(dataset.observation, predictor, chi2, sums)
        result["warnings"] += reported([*more, *fallback_notices(dataset.gridder)])
        record_call(dataset.observation.sets, config.task, config.call)
        return result

    def _pictures(self, scan: Scan) -> dict[str, Picture]:
        """Return the images by their kinds. The maps are blank outside the mask."""
        dataset = scan.dataset
        pictures = {
            "model": Picture(
                dataset.sky, scan.result.fitted.model * dataset.data.response, "Jy/pixel"
            ),
            "residual": Picture(dataset.sky, scan.result.fitted.residual, "Jy/beam", dataset.beam),
        }
        for name, (values, unit) in scan.result.maps.items():
            pixels = np.full(dataset.sky.grid.shape, np.nan)
            pixels[dataset.inverter.mask] = values
            pictures[name] = Picture(dataset.sky, pixels, unit)
        return {f"{self._mode}.{name}": picture for name, picture in pictures.items()}

    def _replace_report(self) -> None:
        store = self.files.store
        for kind in REPORT:
            if store.is_own(f"{self._mode}.{kind}"):
                store.discard(f"{self._mode}.{kind}")
        if self._config.outputs.report:
            call = reproducing_call(self._config.task, self._config.call)
            write_scan_report(store, self._mode, call)
