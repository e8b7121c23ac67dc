"""What lensinvert, lensfit and lensscan share before the lens is known."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.cube_axes import CubeAxes
from casa_lensmodel.casa.ms.directions import moved
from casa_lensmodel.casa.ms.frames import lens_frame_notices
from casa_lensmodel.casa.observation import SELECTION_KEYS, Observation
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.likelihood.diagnostics import data_notices
from casa_lensmodel.likelihood.options import Options, parse_strength
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import Component, parse_components
from casa_lensmodel.numerics.parallel.executor import Executor, make_executor
from casa_lensmodel.pipeline.cube_planes import CubePlanes
from casa_lensmodel.pipeline.dataset import GRID_KEYS, Scene
from casa_lensmodel.pipeline.selfcal import Calibrator, prepared
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.calibrating import instrument_notices
from casa_lensmodel.tasks.inheritance import given_lens, lost_calibration
from casa_lensmodel.tasks.unlensing import announcement, far_from

CALIBRATED = 10.0  # a calibration that gains less log evidence than this is the last
MOST_CALIBRATIONS = 6
_EXCESSES = (30.0, 3.0)  # of the strength over its best


class Job:
    """Making one checks all that can be checked without reading a visibility."""

    scene: Scene
    observation: Observation
    given: dict[str, Any]

    def __init__(
        self, task: str, given: dict[str, Any], call: dict[str, Any] | None = None,
        lead: Job | None = None,
    ) -> None:  # fmt: skip
        """For one of several bands, `call` is the whole task's, and `lead` the first band's job."""
        self.task, self._started = task, time.perf_counter()
        self.timings: dict[str, float] = {}
        self.given_lens, self.scales, self.earlier, self.notices = given_lens(
            given, needs_scales=task == "lensscan"
        )
        self.given = given | {"lens": self.given_lens.to_dict() if self.given_lens else ""}
        if given["unlensed"] == "auto" and self.earlier.get("unlensed"):
            self.given["unlensed"] = self.earlier["unlensed"]
        self.call = (call or given) | {key: self.given[key] for key in ("lens", "unlensed")}
        self.strength = parse_strength(given["strength"])
        self.options = Options(**{field.name: given[field.name] for field in fields(Options)})
        self._request = GridRequest.parse(*(given[key] for key in GRID_KEYS))
        observation = Observation(given["vis"], {key: given[key] for key in SELECTION_KEYS})
        observation.origin = lead.observation.origin if lead else observation.origin
        self.cut, sets = CubeAxes.parse(given, observation.sets)
        request = CalibrationRequest.parse(given, len(sets))
        self.observation = prepared(observation.of_sets(sets), request)
        self.calibrator = Calibrator(self.observation, request, anchored=not lead)
        self._layers: CubePlanes | None = None
        self.lens = self.given_lens and moved(self.given_lens, self.observation.origin)
        components = parse_components(self.given["unlensed"])
        self.finds_light = components is None
        self._components = list(map(self._placed, components or []))
        self.notices += [] if lead else lost_calibration(self.earlier, given, self.observation)
        if self.given_lens and not lead:
            self.notices += lens_frame_notices(self.given_lens.origin, self.observation.origin)
        self._claim_mask()
        self.closers: ExitStack = lead.closers if lead else ExitStack()
        self.executor: Executor = (
            lead.executor if lead else make_executor(given["cluster"], self.options.nthreads)
        )
        self.observation.executor = self.executor

    def _placed(self, component: Component) -> Component:
        """Its offsets count from the origin of the given lens."""
        origin = self.given_lens.origin if self.given_lens else ""
        mark = Lens(1.0, pa=component.pa, dra=component.dra, ddec=component.ddec, origin=origin)
        mark = moved(mark, self.observation.origin)
        return replace(component, dra=mark.dra, ddec=mark.ddec, pa=mark.pa)

    def _claim_mask(self) -> None:
        given, inputs = self.given, [ms.path for ms in self.observation.sets]
        store = ProductStore(self.task, given["imagename"], False, inputs)
        own_mask = store.path("mask")
        mask = user_path(given["mask"]) if given["mask"] else own_mask
        self._mask_path = str(mask) if given["mask"] or mask.exists() else ""
        self.writes_mask = not self._mask_path or mask.resolve() != own_mask.resolve()
        self.mask_is_automatic = not self._mask_path or (not given["mask"] and store.is_own("mask"))
        inputs += [] if self.mask_is_automatic else [mask]
        self.store = ProductStore(self.task, given["imagename"], given["overwrite"], inputs)
        if self.task == "lensscan" and self._mask_path:  # it may share its name with a fit
            self.writes_mask, own_mask = False, mask.absolute()
        self.products: dict[str, Any] = {
            "mask": self.store.reserve("mask") if self.writes_mask else own_mask
        }

    def close(self) -> None:
        with self.closers:
            self.executor.close()

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Time a part of the work."""
        start = time.perf_counter()
        with blas_threads():
            yield
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start
        self.timings["total"] = time.perf_counter() - self._started

    def load(self, *, needs_emission: bool = True) -> None:
        """Make or read the mask, and compress the data."""
        with self.step("prepare"):
            self._needs_emission, raw = (
                needs_emission,
                self._loaded(self.observation, needs_emission),
            )
            scene = self.calibrator.roughly(raw)
            self._ill_calibrated = bool(self.given.get("selfcal")) and scene.data is not raw.data
            self.scene = scene.with_components(self._components)
            if scene.data is not raw.data and not self._ill_calibrated:
                self._remake_mask()

    def _loaded(self, observation: Observation, needs_emission: bool) -> Scene:
        choices = self._mask_path, self._request, self.options
        return Scene.load(observation, *choices, needs_emission=needs_emission)

    def _remake_mask(self) -> None:
        """One that was made from uncalibrated data holds their sidelobes."""
        if not self._mask_path:
            scene = self._loaded(self.scene.observation, self._needs_emission)
            self.scene = scene.with_components(self._components)

    def calibrate_stiffly(self, rough_lens: Callable[[], Lens]) -> None:
        """Bring data that are far from calibrated near to it. The lens is asked for each time."""
        for excess in _EXCESSES if self._ill_calibrated else ():
            lens = rough_lens()
            with self.step("calibrate"):
                self.scene = self.calibrator.stiffly(self.scene, lens, excess)
                self._remake_mask()

    def suit(self, lens: Lens) -> None:
        """Find the unlensed light and calibrate the data, for a lens that is known."""
        self.calibrate_stiffly(lambda: lens)
        with self.step("prepare"):
            if self.finds_light and (found := far_from(self.scene, lens)):
                self.scene = self.scene.with_components(found)
                self.notices.append(announcement(found))
        for _ in range(MOST_CALIBRATIONS):
            if self.calibrate(lens) < CALIBRATED:
                break
        else:
            self.calibrator.settled = False
        self.calibrator.measure_errors(self.scene, lens, self.mean_strength)

    def calibrate(self, lens: Lens) -> float:
        """Returns the gain in log evidence."""
        if self.calibrator.is_idle:
            return 0.0
        with self.step("calibrate"):
            self.scene, gain = self.calibrator.at(self.scene, lens, self.mean_strength)
        return abs(gain)

    @property
    def mean_strength(self) -> float | None:
        """That of all the data as one plane; a given one is for the channels of a cube."""
        return None if self.cut and self.cut.channels else self.strength

    @property
    def layers(self) -> CubePlanes:
        assert self.cut is not None
        if not self._layers or self._layers.scene is not self.scene:
            self._layers = CubePlanes(self.scene, self.cut)
        return self._layers

    @property
    def all_notices(self) -> list[Notice]:
        scene, cube = self.scene, bool(self.cut and self.cut.channels)
        notices = [*scene.observation.notices, *scene.mask.notices]
        notices += instrument_notices(self.calibrator, scene, cube=cube)
        return notices + data_notices(scene.inverter.data, scene.inverter.mask) + self.notices

    def put_pictures(self, pictures: Mapping[str, Picture]) -> None:
        """With the mask, if that is a product."""
        mask = self.scene.mask
        own = {"mask": Picture(mask.sky, mask.pixels, "")} if self.writes_mask else {}
        for suffix, picture in {**pictures, **own}.items():
            self.store.put_picture(suffix, picture, self.observation)
