"""What lensflag and lensnoise share: their sets, the survey of each, and its figure."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.ms.access import is_writable_folder
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import one_each
from casa_lensmodel.casa.observation import open_sets
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.imaging.noise import differences
from casa_lensmodel.imaging.noise.summary import NoiseProfiles
from casa_lensmodel.numerics.parallel.threads import in_pool
from casa_lensmodel.products.noise_plot import write_noise_plot
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config.data import read_sets

log = logging.getLogger(__name__)


class NoiseJob:
    """Making one checks the parameters that both tasks have."""

    def __init__(self, task: str, given: dict[str, Any]) -> None:
        self._task, self._seconds = task, positive(given["timebin"], "timebin", "s")
        self.sets = open_sets(read_sets(given))
        names = one_each(given["plotfile"], len(self.sets), "plotfile")
        self._plots = [self._plot_path(ms, name) for ms, name in zip(self.sets, names, strict=True)]
        wanted = [path for path in self._plots if path]
        if len(set(wanted)) < len(wanted):
            raise InputError("give a different plotfile for each Measurement Set, or 'auto'.")
        self._store = ProductStore(task, task, given["overwrite"], [ms.path for ms in self.sets])
        for path in wanted:
            self._store.reserve("plotfile", path)
        self.products: dict[str, list[Path]] = {"plots": []}

    def _plot_path(self, ms: MeasurementSet, name: str) -> Path | None:
        if name == "auto":
            return self.folder(ms, Path.cwd()) / f"{ms.given.name}.{self._task}.png"
        if name and not name.lower().endswith(".png"):
            raise InputError(f"plotfile is {name!r}; give a name that ends in .png, 'auto' or ''.")
        return user_path(name) if name else None

    def label(self, k: int, antenna: str) -> str:
        """An antenna has its own noise in each set."""
        return antenna if len(self.sets) == 1 else f"{k}:{antenna}"

    @staticmethod
    def folder(ms: MeasurementSet, otherwise: Path) -> Path:
        """That of the set, if it can be written to."""
        return ms.given.parent if is_writable_folder(ms.given.parent) else otherwise

    @contextmanager
    def scratch(self, ms: MeasurementSet) -> Iterator[Path]:
        """Beside the set, because the system's is often too small."""
        parent = self.folder(ms, Path(gettempdir()))
        require_room(0, parent, f"measuring the noise of {ms.given.name}")
        with scratch_folder(parent) as folder:
            yield folder

    def survey(
        self, k: int, ms: MeasurementSet, scratch: Path
    ) -> tuple[NoiseSurvey, dict[str, float]]:
        """Measure and plot set k, or a copy of it; also returns each antenna's median sigma."""
        survey, names = NoiseSurvey(ms, self._seconds, scratch), ms.antenna_names
        profiles = _profiles(survey)
        if path := self._plots[k]:
            with self._store.staged("plotfile", path) as stage:
                write_noise_plot(stage, self._task, self.sets[k].given.name, profiles, names)
            self.products["plots"].append(path)
        return survey, {names[antenna]: sigma for antenna, sigma in profiles.by_antenna().items()}


def _profiles(survey: NoiseSurvey) -> NoiseProfiles:
    """Of the bins' own estimates, so that nothing is hidden by pooling."""
    profiles = NoiseProfiles(len(survey.ms.antenna_names))
    for k, track in enumerate(survey.tracks):
        window = survey.ms.windows[track.description]
        ahead = in_pool(differences.typical_sigmas, survey.tallies(k), 1)
        for number, sigmas in zip(track.bins, ahead, strict=True):
            if np.isfinite(sigmas).any():
                time = survey.start + (number + 0.5) * survey.seconds
                frequencies = window.frequencies[window.channels]
                profiles.add(sigmas, track.antennas, time, track.description, frequencies)
    return profiles


def log_by_antenna(what: str, values: dict[str, float]) -> None:
    log.info("By antenna, %s:", what)
    for name, value in values.items():
        log.info("  %-12s %.4g", name, value)
