"""The steps that lensinvert and lensfit share, before and after the lens is known."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ..casa.directions import moved
from ..casa.images import Picture
from ..casa.loading import GRID_KEYS, load, widened
from ..casa.observation import SELECTION_KEYS, Observation
from ..casa.prediction import Predictor
from ..casa.profile import uv_profile
from ..errors import Notice
from ..inversion.diagnostics import data_notices, fit_notices, source_notices
from ..inversion.measurements import Measurements, rms
from ..lens.file import read_lens
from ..lens.model import Lens
from ..lens.physical import Scales
from ..options import Options, parse_strength
from ..parallel.crew import hire
from ..prepare.beam import fit_beam
from ..prepare.layout import GridRequest
from ..products.lens_file import write_lens_file
from ..products.mesh_file import write_mesh_file
from ..products.pictures import PICTURES, pictures_of
from ..products.report_files import REPORT, write_report
from ..products.samples_file import write_samples_file
from ..products.shelf import Shelf
from ..products.visibilities import VisibilityOutputs
from ..resources import blas_threads
from ..search.spread import Spread
from .records import record_call, reported, reproducing_call

log = logging.getLogger(__name__)


class Job:
    """Making one checks all that can be checked without reading a visibility."""

    def __init__(self, task: str, given: dict[str, Any]) -> None:
        self._task, self._started = task, time.perf_counter()
        self._timings: dict[str, float] = {}
        self.drawing: dict[str, Any] = {}  # what only the report needs; kept in the lens file
        self.given_lens: Lens | None = None
        self.notices: list[Notice] = []
        if given["lens"]:
            self.given_lens, self.notices = read_lens(given["lens"])
        self._given = given | {"lens": self.given_lens.to_dict() if self.given_lens else ""}
        self.scales = Scales.parse(given["redshifts"], given["cosmology"])
        self.strength = parse_strength(given["strength"])
        self.options = Options(**{field.name: given[field.name] for field in fields(Options)})
        self._request = GridRequest.parse(*(given[key] for key in GRID_KEYS))
        self._observation = Observation(given["vis"], {key: given[key] for key in SELECTION_KEYS})
        self.origin = str(self._observation.origin)
        self.lens = self.given_lens and moved(self.given_lens, self._observation.origin)

        inputs = [ms.path for ms in self._observation.sets]
        shelf = Shelf(task, given["imagename"], False, inputs)
        own_mask = shelf.path("mask")
        mask = Path(given["mask"]).expanduser() if given["mask"] else own_mask
        self._mask_path = str(mask) if given["mask"] or mask.exists() else ""
        self._writes_mask = not self._mask_path or mask.resolve() != own_mask.resolve()
        self.mask_is_automatic = not self._mask_path or (not given["mask"] and shelf.is_own("mask"))
        inputs += [] if self.mask_is_automatic else [mask]
        self.shelf = Shelf(task, given["imagename"], given["overwrite"], inputs)
        kinds = [*PICTURES, "mesh.fits", "lens.json", *(["mask"] if self._writes_mask else [])]
        self.products = {kind: self.shelf.claim(kind) for kind in kinds} | {"mask": own_mask}
        self._report = {kind: self.shelf.claim(kind) for kind in REPORT if given["report"]}
        self._outputs = VisibilityOutputs(
            self._observation, self.shelf, task, given["savemodel"], given["residualvis"]
        )
        self.crew = self._observation.crew = hire(given["cluster"], self.options.nthreads)

    def close(self) -> None:
        self.crew.close()

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Time a part of the work."""
        start = time.perf_counter()
        with blas_threads():
            yield
        self._timings[name] = self._timings.get(name, 0.0) + time.perf_counter() - start

    def load(self, *, needs_emission: bool = True) -> None:
        """Make or read the mask, and compress the data."""
        with self.step("prepare"):
            self._mask, self.inverter = load(
                self._observation,
                self._mask_path,
                self._request,
                self.options,
                needs_emission=needs_emission,
            )
        self.beam = fit_beam(self.inverter.data)

    def widen_mask(self, points: np.ndarray) -> bool:
        """Take `points` into the mask; False if that changes nothing."""
        wider = widened(self._observation, self._mask, self.inverter, self._request, points)
        if wider:
            (self._mask, self.inverter), self._writes_mask = wider, True
        return bool(wider)

    def judge(self, measured: Measurements) -> list[Notice]:
        """Note, and return, what is wrong with the solution."""
        found = [*measured.solution.notices, *fit_notices(measured, self.beam)]
        found += source_notices(measured, self.beam)
        self.notices += found
        return found

    def write_products(
        self, measured: Measurements, more: dict[str, Any], samples: Spread | None = None
    ) -> dict[str, Any]:
        """Returns the result, with `more` keys."""
        shelf, observation, inverter = self.shelf, self._observation, measured.inverter
        result = _summary(measured)
        result |= self.scales.of(measured.plane.lens) if self.scales else {}
        result |= {"redshifts": self._given["redshifts"]} if self.scales else {}
        self.drawing["noise"] = inverter.data.total_weight**-0.5
        notices = [*observation.notices, *self._mask.notices]
        notices += data_notices(inverter.data, inverter.mask) + self.notices
        result |= more | {"warnings": reported(notices), "timings": self._timings}
        result["products"] = self.products
        with self.step("products"), shelf.together():
            pictures = pictures_of(measured, self._mask.sky, observation.origin, self.beam)
            if self._writes_mask:
                pictures["mask"] = Picture(self._mask.sky, self._mask.pixels, "")
            for suffix, picture in pictures.items():
                shelf.put_picture(suffix, picture, observation)
            with shelf.staged("mesh.fits") as path:
                write_mesh_file(path, self._task, measured)
            if samples:
                self.products["samples.fits"] = shelf.path("samples.fits")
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
        result = self.write_products(measured, more, samples)
        with self.step("visibilities"):
            gridder = measured.inverter.gridder
            predictor = Predictor(self._mask.sky, measured.sky, gridder)
            sums = measured.inverter.data.sums
            result["warnings"] += reported(self._outputs.write(predictor, result["chi2"], sums))
        result["warnings"] += reported(gridder.notices)
        result["backends"]["nufft"] = gridder.name
        result["products"] = self.products | self._outputs.products
        if self._report:
            with self.step("report"):
                self.drawing["uv"] = uv_profile(self._observation, predictor)
                self._save(result)
                write_report(self.shelf, reproducing_call(self._task, self._given))
            result["products"] |= self._report
        self._timings["total"] = time.perf_counter() - self._started
        self._save(result)
        record_call(self._observation.sets, self._task, self._given)
        return result

    def _save(self, result: dict[str, Any]) -> None:
        with self.shelf.staged("lens.json") as path:
            write_lens_file(path, self._task, result | {"drawing": self.drawing}, self._given)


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
        "residual_rms_in": rms(significance[mask]),
        "residual_rms_out": rms(significance[~mask]),
        "residual_peak": np.abs(significance).max(),
        "backends": {
            "solver": inverter.solver.name,
            "nufft": inverter.gridder.name,
            "logdet": inverter.layout.logdet,
        },
    }
