"""What lensinvert and lensfit share once the lens is known: the result, and the products."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from ..casa.prediction import Predictor
from ..casa.profile import uv_profile
from ..errors import Notice
from ..inversion.diagnostics import fit_notices, source_notices
from ..inversion.measurements import Measurements, rms
from ..products.lens_file import write_lens_file
from ..products.mesh_file import write_mesh_file
from ..products.pictures import PICTURES, pictures_of
from ..products.report_files import REPORT, write_report
from ..products.samples_file import write_samples_file
from ..products.visibilities import VisibilityOutputs
from ..search.spread import Spread
from .job import Job
from .records import record_call, reported, reproducing_call

log = logging.getLogger(__name__)


class Delivery:
    """Making one refuses what could not be written."""

    def __init__(self, job: Job) -> None:
        self.job, shelf, given = job, job.shelf, job.given
        self.drawing: dict[str, Any] = {}  # what only the report needs; kept in the lens file
        job.products |= {kind: shelf.claim(kind) for kind in (*PICTURES, "mesh.fits", "lens.json")}
        self._report = {kind: shelf.claim(kind) for kind in REPORT if given["report"]}
        self._outputs = VisibilityOutputs(
            job.observation, shelf, given["savemodel"], given["residualvis"]
        )

    def judge(self, measured: Measurements) -> list[Notice]:
        """Note, and return, what is wrong with the solution."""
        beam = self.job.scene.beam
        found = [*measured.solution.notices, *fit_notices(measured, beam)]
        found += source_notices(measured, beam)
        self.job.notices += found
        return found

    def write_products(
        self, measured: Measurements, more: dict[str, Any], samples: Spread | None = None
    ) -> dict[str, Any]:
        """Returns the result, with `more` keys."""
        job, shelf, scene = self.job, self.job.shelf, self.job.scene
        result = _summary(measured) | (job.scales.of(measured.plane.lens) if job.scales else {})
        result |= more | {"warnings": reported(job.all_notices), "timings": job.timings}
        result["products"] = job.products
        self.drawing["noise"] = scene.data.total_weight**-0.5
        self.drawing["peak"] = (measured.sky * scene.data.response).max()
        self.drawing["peak"] /= scene.data.grid.cell_arcsec**2
        with job.step("products"), shelf.together():
            origin = job.observation.origin
            job.put_pictures(pictures_of(measured, scene.data, scene.mask.sky, origin, scene.beam))
            with shelf.staged("mesh.fits") as path:
                write_mesh_file(path, job.task, measured)
            if samples:
                job.products["samples.fits"] = shelf.path("samples.fits")
                with shelf.staged("samples.fits") as path:
                    write_samples_file(path, samples)
            self._save(result)
        for kind in [*REPORT, *([] if samples else ["samples.fits"])]:
            shelf.discard(kind)
        return result

    def finish(
        self, measured: Measurements, more: dict[str, Any], samples: Spread | None = None
    ) -> dict[str, Any]:
        """The lens is on disk before the sets are touched, in case writing them fails."""
        job, scene = self.job, self.job.scene
        result = self.write_products(measured, more, samples)
        with job.step("visibilities"):
            predictor = Predictor(scene.mask.sky, measured.model, scene.gridder)
            found = self._outputs.write(predictor, result["chi2"], scene.data.sums)
        result["warnings"] += reported([*found, *scene.gridder.notices])
        result["backends"]["nufft"] = scene.gridder.name
        result["products"] = job.products | self._outputs.products
        if self._report:
            with job.step("report"):
                self.drawing["uv"] = uv_profile(scene.observation, predictor)
                self._save(result)
                write_report(job.shelf, reproducing_call(job.task, job.given))
            result["products"] |= self._report
        self._save(result)
        record_call(job.observation.sets, job.task, job.given)
        return result

    def _save(self, result: dict[str, Any]) -> None:
        with self.job.shelf.staged("lens.json") as path:
            write_lens_file(path, self.job.task, result | {"drawing": self.drawing}, self.job.given)


def _summary(measured: Measurements) -> dict[str, Any]:
    solution, inverter, significance = measured.solution, measured.inverter, measured.significance
    nvis, mask = inverter.data.sums.nvis, inverter.mask
    log.info("Lens: %s", measured.plane.lens.summary())
    log.info(
        "Strength %.4g, log evidence %.2f, chi2 %.1f for %d data, lensed flux %.4g Jy, "
        "magnification %.4g, largest residual %.1f sigma", solution.strength, solution.logevidence,
        solution.chi2, 2 * nvis, measured.lensed_flux, measured.magnification,
        np.abs(significance).max(),
    )  # fmt: skip
    return {
        "lens": measured.plane.lens.to_dict(),
        "strength": solution.strength,
        "logevidence": solution.logevidence,
        "logevidence_error": solution.logevidence_error,
        "chi2": solution.chi2,
        "ndata": 2 * nvis,
        "nvis": nvis,
        "nsource": solution.nsource,
        "lensed_flux": measured.lensed_flux,
        "source_flux": measured.source_flux,
        "magnification": measured.magnification,
        "unlensed": measured.unlensed(),
        "residual_rms_in": rms(significance[mask]),
        "residual_rms_out": rms(significance[~mask]),
        "residual_peak": np.abs(significance).max(),
        "backends": {
            "solver": inverter.solver.name,
            "nufft": inverter.gridder.name,
            "logdet": inverter.layout.logdet,
        },
    }
