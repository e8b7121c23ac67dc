"""The result and the products of lensscan."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.inference.substructure.result import ScanResult
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices
from casa_lensmodel.likelihood.measurements import Fitted
from casa_lensmodel.products.lens_file import write_lens_file
from casa_lensmodel.products.report.run import SCAN_IMAGES
from casa_lensmodel.products.report_files import REPORT, write_scan_report
from casa_lensmodel.products.visibilities import VisibilityOutputs
from casa_lensmodel.tasks.job import Job
from casa_lensmodel.tasks.records import record_call, reported, reproducing_call


class ScanDelivery:
    """Making one refuses what could not be written."""

    def __init__(self, job: Job, mode: str) -> None:
        self._job, self._mode, given = job, mode, job.given
        kinds = (*SCAN_IMAGES[mode], "json", *(REPORT if given["report"] else ()))
        job.products |= {kind: job.store.reserve(f"{mode}.{kind}") for kind in kinds}
        self._outputs = VisibilityOutputs(
            job.observation, job.store, given["savemodel"], given["residualvis"]
        )

    def finish(self, found: ScanResult, more: dict[str, Any]) -> dict[str, Any]:
        job, mode, scene, solution = self._job, self._mode, self._job.scene, found.solution
        fitted, sky = Fitted(found.inverter, solution), scene.mask.sky
        job.notices += [*solution.notices, *fit_notices(fitted, scene.beam), *noise_notices(fitted)]
        result: dict[str, Any] = (
            found.result | more | {"mode": mode, "lens": solution.system.plane.lens.to_dict()}
        )
        result |= {
            "strength": solution.strength,
            "chi2": solution.chi2,
            "noise_inflation": scene.data.noise_inflation,
            "unlensed": fitted.unlensed(),
        }
        result |= {"ndata": 2 * scene.data.sums.nvis, "warnings": reported(job.all_notices)}
        result |= {"timings": job.timings, "products": job.products | self._outputs.products}
        pictures = {
            "model": Picture(sky, fitted.model * scene.data.response, "Jy/pixel"),
            "residual": Picture(sky, fitted.residual, "Jy/beam", scene.beam),
        }
        for name, (values, unit) in found.maps.items():
            pictures[name] = Picture(sky, np.full(sky.grid.shape, np.nan), unit)
            pictures[name].pixels[found.inverter.mask] = values
        drawing = {"noise": scene.data.total_weight**-0.5, "beam": asdict(scene.beam)}
        with job.step("products"), job.store.together():
            job.put_pictures({f"{mode}.{name}": each for name, each in pictures.items()})
            with job.store.staged(f"{mode}.json") as path:
                write_lens_file(path, job.task, result | {"drawing": drawing}, job.call)
        with job.step("products"):
            for kind in filter(job.store.is_own, (f"{mode}.{each}" for each in REPORT)):
                job.store.discard(kind)
            if job.given["report"]:
                write_scan_report(job.store, mode, reproducing_call(job.task, job.call))
            predictor = Predictor(sky, fitted.model, scene.gridder)
            sums = scene.data.sums
            chi2 = solution.chi2 / sums.redundancy
            notices = self._outputs.write(scene.observation, predictor, chi2, sums)
        result["warnings"] += reported([*notices, *scene.gridder.notices])
        record_call(job.observation.sets, job.task, job.call)
        return result
