"""Write the products of `lensinvert` and `lensfit`, and put their result together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.edits.gain_table import was_applied, write_gain_table
from casa_lensmodel.casa.images.sky_images import stamp_image
from casa_lensmodel.casa.passes.plane_prediction import PlanePredictor
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.casa.uv_profile import uv_profile
from casa_lensmodel.imaging.backends import fallback_notices
from casa_lensmodel.inference.outcome import LensPosterior
from casa_lensmodel.pipeline.bands import Band
from casa_lensmodel.pipeline.calibration_report import gain_curves
from casa_lensmodel.pipeline.invert import Inversion, dataset_notices
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.products.lens_file import write_lens_file
from casa_lensmodel.products.mesh_file import write_mesh_file
from casa_lensmodel.products.pictures import PICTURES, pictures_of
from casa_lensmodel.products.report.run import MOMENTS
from casa_lensmodel.products.report_files import REPORT, write_report
from casa_lensmodel.products.samples_file import write_samples_file
from casa_lensmodel.tasks.config.modelling import ModellingConfig
from casa_lensmodel.tasks.outputs.files import BandFiles
from casa_lensmodel.tasks.records import record_call, reported, reproducing_call

_SUMMED_OVER_BANDS = ("logevidence", "logevidence_error", "chi2", "ndata", "nvis")
_MEAN_PICTURES = [f"mfs.{kind}" for kind in PICTURES]  # of all the planes of a cube together


@dataclass(frozen=True)
class BandResult:
    """All that is written for one band."""

    inversion: Inversion
    notices: Sequence[Notice] = ()  # besides those of the inversion and of its data
    # What a fit of the lens, in this run or an earlier one, adds to the result.
    fit_keys: Mapping[str, Any] = field(default_factory=dict)
    samples: LensPosterior | None = None
    history: Sequence[tuple[str, float]] | None = None  # of the search, for the report


class InversionOutputs:
    """The products of one band. Making one refuses whatever could not be written."""

    def __init__(
        self, config: ModellingConfig, band: Band, number: int, stopwatch: Stopwatch
    ) -> None:
        self._config = config
        self._stopwatch = stopwatch
        imagename = config.outputs.imagename
        if number > 0:
            imagename += f".band{number + 1}"
        self.files = BandFiles(config, band, imagename)
        store = self.files.store

        kinds = [*PICTURES, "mesh.fits", "lens.json"]
        self._mean_is_another_run = store.path("mfs.lens.json").exists()
        if band.cube_axes:
            if self._mean_is_another_run:
                raise InputError(
                    f"the products {store.path('mfs')}.* are another run's; choose another "
                    "imagename."
                )
            kinds += _MEAN_PICTURES
            if band.cube_axes.channels:
                kinds += MOMENTS
        for kind in kinds:
            self.files.reserve(kind)
        self._gain_tables = self._reserve_gain_tables(band)
        self._report_paths = {}
        if config.outputs.report:
            self._report_paths = {kind: store.reserve(kind) for kind in REPORT}

    def _reserve_gain_tables(self, band: Band) -> list[str]:
        """Return the kind of each set's gain table; none without self-calibration."""
        if not band.calibration.request.selfcal:
            return []
        kinds = []
        for number, ms in enumerate(band.observation.sets):
            kind = f"{number + 1}.gcal" if number else "gcal"
            self.files.reserve(kind)
            path = self.files.paths[kind]
            if path.exists() and not self._config.outputs.overwrite and was_applied(path, ms):
                raise InputError(
                    f"{path} has been applied to {ms.path.name}, and would be needed "
                    "to apply any further gains; choose another imagename, or use overwrite=True."
                )
            kinds.append(kind)
        return kinds

    def write_files(
        self, band: BandResult, further_bands: Sequence[dict[str, Any]] = ()
    ) -> dict[str, Any]:
        """Write the images, the tables and the lens file, but leave the sets alone.

        Returns the band's own result. `further_bands` are the results of the other bands.
        """
        inversion = band.inversion
        notices = [*dataset_notices(inversion.dataset), *band.notices, *inversion.notices]
        result = inversion.to_dict(self._config.given.scales) | dict(band.fit_keys)
        result["warnings"] = reported(notices)
        result["timings"] = self._stopwatch.timings
        result["products"] = self.files.paths
        with self._stopwatch.step("products"), self.files.store.together():
            self._write_images(inversion)
            self._write_tables(band)
            self._write_lens_file(_with_bands(result, further_bands), _drawing(band))
        self._discard_earlier_products()
        return result

    def write_all(
        self, band: BandResult, further_bands: Sequence[dict[str, Any]] = ()
    ) -> dict[str, Any]:
        """Write the files, then the visibilities and the report, and return the task's result.

        The lens is on disk before the sets are touched, in case writing them fails.
        """
        result = self.write_files(band, further_bands)
        dataset = band.inversion.dataset
        mean_sky = Predictor(dataset.sky, band.inversion.measured.model, dataset.gridder)
        with self._stopwatch.step("visibilities"):
            notices = self._write_visibilities(band.inversion, mean_sky)
        result["warnings"] += reported([*notices, *fallback_notices(dataset.gridder)])
        result["backends"]["nufft"] = dataset.gridder.name
        result["products"] = self.files.paths | self.files.residual_paths
        drawing = _drawing(band)
        if self._report_paths:
            with self._stopwatch.step("report"):
                drawing["uv"] = uv_profile(dataset.observation, mean_sky)
                self._write_lens_file(_with_bands(result, further_bands), drawing)
                call = reproducing_call(self._config.task, self._config.call)
                if self._config.task == "lensinvert" and self._config.given.uncertainty:
                    call += "\n# For the errors of the lens too, give the fit's lens file as lens."
                write_report(self.files.store, call)
            result["products"] |= self._report_paths
        result = _with_bands(result, further_bands)
        self._write_lens_file(result, drawing)
        record_call(dataset.observation.sets, self._config.task, self._config.call)
        return result

    def _write_images(self, inversion: Inversion) -> None:
        dataset = inversion.dataset
        pictures = pictures_of(
            inversion.measured, dataset.data, dataset.sky, dataset.observation.origin, dataset.beam
        )
        if cube := inversion.cube:
            pictures = {f"mfs.{kind}": picture for kind, picture in pictures.items()}
            pictures |= cube.moment_maps
            for kind in PICTURES:
                with self.files.store.staged(kind) as path:
                    stamp_image((cube.folder / kind).rename(path), self._config.task)
        self.files.put_pictures(pictures, dataset)

    def _write_tables(self, band: BandResult) -> None:
        inversion = band.inversion
        store = self.files.store
        with store.staged("mesh.fits") as path:
            planes = inversion.cube.brightness if inversion.cube else None
            write_mesh_file(path, self._config.task, inversion.measured, planes)
        for kind, ms in zip(self._gain_tables, inversion.dataset.observation.sets, strict=False):
            with store.staged(kind) as path:
                write_gain_table(path, ms, self._config.task)
        if band.samples:
            self.files.reserve("samples.fits")
            with store.staged("samples.fits") as path:
                write_samples_file(path, band.samples)

    def _write_lens_file(self, result: dict[str, Any], drawing: dict[str, Any]) -> None:
        content = result | {"drawing": drawing}
        with self.files.store.staged("lens.json") as path:
            write_lens_file(path, self._config.task, content, self._config.call)

    def _discard_earlier_products(self) -> None:
        """Remove what only an earlier run made. A gain table stays, as it may have been applied."""
        kinds = {*REPORT, "samples.fits", *MOMENTS}
        if not self._mean_is_another_run:
            kinds.update(_MEAN_PICTURES)
        for kind in kinds - self.files.paths.keys():
            self.files.store.discard(kind)

    def _write_visibilities(self, inversion: Inversion, mean_sky: Predictor) -> list[Notice]:
        dataset = inversion.dataset
        predictor = mean_sky
        chi2: float | None = inversion.measured.chi2 / dataset.data.sums.redundancy
        if cube := inversion.cube:
            predictor = PlanePredictor(
                dataset.sky, mean_sky.image, dataset.gridder, axes=cube.axes, folder=cube.folder
            )
            # The Stokes parameters weigh their two hands equally, so no pass can check their chi2.
            chi2 = cube.likelihood_chi2 if cube.axes.stokes == "I" else None
        return self.files.visibilities.write(
            dataset.observation, predictor, chi2, dataset.data.sums
        )


def reserve_bands(
    config: ModellingConfig, bands: Sequence[Band], stopwatch: Stopwatch
) -> list[InversionOutputs]:
    """Return the outputs of each band, or refuse any product that could not be written."""
    return [InversionOutputs(config, band, number, stopwatch) for number, band in enumerate(bands)]


def write_bands(
    outputs: Sequence[InversionOutputs], results: Sequence[BandResult]
) -> dict[str, Any]:
    """Write every band's products, and return the task's result."""
    further_bands = [
        output.write_all(result) for output, result in zip(outputs[1:], results[1:], strict=True)
    ]
    return outputs[0].write_all(results[0], further_bands)


def _with_bands(first: dict[str, Any], further: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the first band's result, with the sums and the warnings of all, and each one's own."""
    if not further:
        return first
    bands = [first, *further]
    warnings = [
        warning | {"message": f"Band {number}: {warning['message']}"}
        for number, band in enumerate(further, 2)
        for warning in band["warnings"]
    ]
    sums = {key: sum(band[key] for band in bands) for key in _SUMMED_OVER_BANDS}
    return first | sums | {"bands": bands, "warnings": first["warnings"] + warnings}


def _drawing(band: BandResult) -> dict[str, Any]:
    """Return what only the report and the tables need. It is kept in the lens file, for `draw`."""
    dataset = band.inversion.dataset
    data = dataset.data
    drawing: dict[str, Any] = {
        "noise": data.total_weight**-0.5,
        "data_power": data.sums.power,  # by which `lenstable` knows runs on the same data
        "peak": (band.inversion.measured.sky * data.response).max() / data.grid.cell_arcsec**2,
    }
    if band.inversion.cube:
        drawing |= band.inversion.cube.drawing()
    if band.inversion.selfcal:
        drawing["gains"] = gain_curves(dataset)
    if band.history is not None:
        drawing["history"] = band.history
    return drawing
