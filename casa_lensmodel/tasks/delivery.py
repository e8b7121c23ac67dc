"""What lensinvert and lensfit share once the lens is known: the result, and the products."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.casa.edits.gain_table import was_applied, write_gain_table
from casa_lensmodel.casa.images.sky_images import stamp_image
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.casa.uv_profile import uv_profile
from casa_lensmodel.inference.posterior.samples import Posterior
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices, source_notices
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measurements import Measurements, rms
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.cube import Cube
from casa_lensmodel.products.lens_file import write_lens_file
from casa_lensmodel.products.mesh_file import write_mesh_file
from casa_lensmodel.products.pictures import PICTURES, pictures_of
from casa_lensmodel.products.report.run import MOMENTS
from casa_lensmodel.products.report_files import REPORT, write_report
from casa_lensmodel.products.samples_file import write_samples_file
from casa_lensmodel.products.visibilities import VisibilityOutputs
from casa_lensmodel.tasks.calibrating import calibration_result, gain_curves
from casa_lensmodel.tasks.job import Job
from casa_lensmodel.tasks.records import record_call, reported, reproducing_call

log = logging.getLogger(__name__)

_ADDED = ("logevidence", "logevidence_error", "chi2", "ndata", "nvis")  # over the bands
_MEANS = [f"mfs.{kind}" for kind in PICTURES]


class Delivery:
    """Of one job. Making it refuses what could not be written."""

    measured: Measurements
    _cube: Cube | None

    def __init__(self, job: Job) -> None:
        self.job, store, given, self._cube = job, job.store, job.given, None
        self.drawing: dict[str, Any] = {}  # what only the report needs; kept in the lens file
        self.further_bands: list[dict[str, Any]] = []  # their results, if this is the first
        kinds = [*PICTURES, "mesh.fits", "lens.json"]
        kinds += [*_MEANS, *(MOMENTS if job.cut.channels else [])] if job.cut else []
        self._shares_name = store.path("mfs.lens.json").exists()
        if job.cut and self._shares_name:
            raise InputError(
                f"the products {store.path('mfs')}.* are another run's; choose another imagename."
            )
        count = len(job.observation.sets) * bool(given["selfcal"])
        self._tables = [f"{k + 1}.gcal" if k else "gcal" for k in range(count)]
        job.products |= {kind: store.reserve(kind) for kind in kinds + self._tables}
        for kind, ms in zip(self._tables, job.observation.sets, strict=False):
            if (
                store.path(kind).exists()
                and not given["overwrite"]
                and was_applied(store.path(kind), ms)
            ):
                raise InputError(
                    f"{store.path(kind)} has been applied to {ms.path.name}, and would be needed "
                    "to apply any further gains; choose another imagename, or use overwrite=True."
                )
        self._report = {kind: store.reserve(kind) for kind in REPORT if given["report"]}
        self._outputs = VisibilityOutputs(
            job.observation, store, given["savemodel"], given["residualvis"]
        )

    def measure(
        self, lens: Lens, excursions: Sequence[Sequence[Lens]] = (),
        known: tuple[Inverter, Solution] | None = None,
    ) -> list[Notice]:  # fmt: skip
        """Invert, unless the inversion is `known`, and fill `result`. Returns what is wrong."""
        job, scene = self.job, self.job.scene
        with job.step("invert"):
            known = known or adaptive.invert(scene.inverter, lens, job.mean_strength)
        with job.step("measure"):
            measured = self.measured = Measurements(*known, excursions)
            self.result = _summary(measured) | (job.scales.of(lens) if job.scales else {})
            found = [*measured.solution.notices, *source_notices(measured, scene.beam)]
        if job.cut:
            with job.step("planes"):
                job.store.stem.parent.mkdir(parents=True, exist_ok=True)
                folder = job.closers.enter_context(scratch_folder(job.store.stem.parent))
                cube = self._cube = Cube(job.layers, measured, job.strength, folder)
                self.result |= cube.result()
            scatter, count = self.result["chi2"] / self.result["ndata"], len(job.cut.planes)
            found += [*cube.notices, *fit_notices(cube.worst, scene.beam, scatter, count)]
            found += noise_notices(measured) or noise_notices(cube.worst, count)
        else:
            found += [*fit_notices(measured, scene.beam), *noise_notices(measured)]
        self.result |= calibration_result(job.calibrator, scene)
        if job.given["selfcal"]:
            with job.step("calibrate"):
                self.result["selfcal"] = job.calibrator.bought(scene, measured)
            self.drawing["gains"] = gain_curves(scene)
        job.notices += found
        return found

    def write_products(self, samples: Posterior | None = None) -> None:
        job, store, scene, measured = self.job, self.job.store, self.job.scene, self.measured
        self.result["warnings"] = reported(job.all_notices)
        self.result |= {"timings": job.timings, "products": job.products}
        self.drawing["noise"] = scene.data.total_weight**-0.5
        self.drawing["peak"] = (
            measured.sky * scene.data.response
        ).max() / scene.data.grid.cell_arcsec**2
        pictures = pictures_of(
            measured, scene.data, scene.mask.sky, scene.observation.origin, scene.beam
        )
        with job.step("products"), store.together():
            if cube := self._cube:
                pictures = {f"mfs.{kind}": each for kind, each in pictures.items()} | cube.maps
                for kind in PICTURES:
                    with store.staged(kind) as path:
                        stamp_image(Path.rename(cube.folder / kind, path), job.task)
            job.put_pictures(pictures)
            with store.staged("mesh.fits") as path:
                write_mesh_file(path, job.task, measured, cube.brightness if cube else None)
            for kind, ms in zip(self._tables, scene.observation.sets, strict=False):
                with store.staged(kind) as path:
                    write_gain_table(path, ms, job.task)
            if samples:
                job.products["samples.fits"] = store.path("samples.fits")
                with store.staged("samples.fits") as path:
                    write_samples_file(path, samples)
            self._save()
        # A gain table stays: it may have been applied, and be needed again.
        stale = {*REPORT, "samples.fits", *MOMENTS, *([] if self._shares_name else _MEANS)}
        for kind in stale - job.products.keys():
            store.discard(kind)

    def finish(self, samples: Posterior | None = None) -> dict[str, Any]:
        """The lens is on disk before the sets are touched, in case writing them fails."""
        job, scene, result = self.job, self.job.scene, self.result
        self.write_products(samples)
        with job.step("visibilities"):
            mean = Predictor(scene.mask.sky, self.measured.model, scene.gridder)
            predictor, chi2 = self._cube.predictor if self._cube else mean, self._likelihood_chi2()
            found = self._outputs.write(scene.observation, predictor, chi2, scene.data.sums)
        result["warnings"] += reported([*found, *scene.gridder.notices])
        result["backends"]["nufft"] = scene.gridder.name
        result["products"] = job.products | self._outputs.products
        if self._report:
            with job.step("report"):
                self.drawing["uv"] = uv_profile(scene.observation, mean)
                self._save()
                write_report(job.store, reproducing_call(job.task, job.call))
            result["products"] |= self._report
        self._save()
        record_call(job.observation.sets, job.task, job.call)
        return self._whole_result()

    def _likelihood_chi2(self) -> float | None:
        """Return the chi2 that a pass over the visibilities must find, if that is known."""
        if self.job.given["stokes"] != "I":
            return None  # the Stokes parameters weigh their two hands equally, unlike that pass
        if self._cube:
            return self._cube.likelihood_chi2
        return self.measured.solution.chi2 / self.job.scene.data.sums.redundancy

    def _whole_result(self) -> dict[str, Any]:
        """Return the result; with further bands, it has their sums and their warnings too."""
        if not self.further_bands:
            return self.result
        bands = [self.result, *self.further_bands]
        warnings = [
            warning | {"message": f"Band {number}: {warning['message']}"}
            for number, band in enumerate(self.further_bands, 2)
            for warning in band["warnings"]
        ]
        sums = {key: sum(band[key] for band in bands) for key in _ADDED}
        return self.result | sums | {"bands": bands, "warnings": self.result["warnings"] + warnings}

    def _save(self) -> None:
        content = self._whole_result() | {"drawing": self.drawing}
        with self.job.store.staged("lens.json") as path:
            write_lens_file(path, self.job.task, content, self.job.call)


def finish_all(bands: Sequence[Delivery], samples: Posterior | None = None) -> dict[str, Any]:
    """The first band's result, with the sums over all, and each band's own under "bands"."""
    bands[0].further_bands = [band.finish() for band in bands[1:]]
    return bands[0].finish(samples)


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
        "noise_inflation": inverter.data.noise_inflation,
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
