"""What `lensflag` and `lensnoise` share: their sets, the noise survey of each, and its figure."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.ms.access import is_writable_folder
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import SetSelection, one_each
from casa_lensmodel.casa.observation import open_sets
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.imaging.noise import differences
from casa_lensmodel.imaging.noise.summary import NoiseProfiles
from casa_lensmodel.numerics.parallel.threads import in_pool
from casa_lensmodel.products.noise_plot import write_noise_plot
from casa_lensmodel.products.store import ProductStore

log = logging.getLogger(__name__)

OR_CALCULATE = ", or use action='calculate'"  # ends the refusal of a set that cannot be changed


@dataclass(frozen=True)
class SurveyConfig:
    """Which noise is measured, and where it is plotted."""

    task: str  # which names and signs the figures
    sets: list[SetSelection]
    bin_seconds: float
    plotfiles: list[str]  # one for all sets or one for each: a name, "auto", or "" for no figure
    overwrite: bool


@dataclass(frozen=True)
class SurveyedSet:
    """The noise survey of one set."""

    survey: NoiseSurvey
    antenna_sigmas: dict[str, float]  # the median in Jy, by the antenna's name


class NoiseSurveyor:
    """Measures and plots the noise of a task's sets.

    Making one opens the sets, and refuses figures that could not be written.
    """

    def __init__(self, config: SurveyConfig) -> None:
        self._config = config
        self.sets = open_sets(config.sets)
        self.plots: list[Path] = []  # those written so far
        names = one_each(config.plotfiles, len(self.sets), "plotfile")
        self._plot_paths = [
            self._plot_path(ms, name) for ms, name in zip(self.sets, names, strict=True)
        ]
        wanted = [path for path in self._plot_paths if path]
        if len(set(wanted)) < len(wanted):
            raise InputError("give a different plotfile for each Measurement Set, or 'auto'.")
        inputs = [ms.path for ms in self.sets]
        self._store = ProductStore(config.task, config.task, config.overwrite, inputs)
        for path in wanted:
            self._store.reserve("plotfile", path)

    def _plot_path(self, ms: MeasurementSet, name: str) -> Path | None:
        if not name:
            return None
        if name == "auto":
            folder = _folder_beside(ms, otherwise=Path.cwd())
            return folder / f"{ms.given.name}.{self._config.task}.png"
        if not name.lower().endswith(".png"):
            raise InputError(f"plotfile is {name!r}; give a name that ends in .png, 'auto' or ''.")
        return user_path(name)

    def survey(self, number: int, ms: MeasurementSet, scratch: Path) -> SurveyedSet:
        """Measure and plot `ms`, which is `sets[number]` or a copy of it."""
        survey = NoiseSurvey(ms, self._config.bin_seconds, scratch)
        names = ms.antenna_names
        profiles = _profiles(survey)
        path = self._plot_paths[number]
        if path:
            set_name = self.sets[number].given.name
            with self._store.staged("plotfile", path) as stage:
                write_noise_plot(stage, self._config.task, set_name, profiles, names)
            self.plots.append(path)
        sigmas = {names[antenna]: sigma for antenna, sigma in profiles.by_antenna().items()}
        return SurveyedSet(survey, sigmas)


def _folder_beside(ms: MeasurementSet, otherwise: Path) -> Path:
    """Return the folder that holds the set if it can be written to, or else `otherwise`."""
    return ms.given.parent if is_writable_folder(ms.given.parent) else otherwise


@contextmanager
def scratch_beside(ms: MeasurementSet) -> Iterator[Path]:
    """Yield a scratch folder beside the set, because the system's is often too small."""
    parent = _folder_beside(ms, otherwise=Path(gettempdir()))
    require_room(0, parent, f"measuring the noise of {ms.given.name}")
    with scratch_folder(parent) as folder:
        yield folder


def _profiles(survey: NoiseSurvey) -> NoiseProfiles:
    """Return the profiles of the bins' unpooled sigmas, so that pooling hides nothing."""
    profiles = NoiseProfiles(len(survey.ms.antenna_names))
    for track_number, track in enumerate(survey.tracks):
        window = survey.ms.windows[track.description]
        sigmas_by_bin = in_pool(differences.typical_sigmas, survey.difference_sums(track_number), 1)
        for bin_number, sigmas in zip(track.bins, sigmas_by_bin, strict=True):
            if np.isfinite(sigmas).any():
                time = survey.start + (bin_number + 0.5) * survey.seconds
                frequencies = window.frequencies[window.channels]
                profiles.add(sigmas, track.antennas, time, track.description, frequencies)
    return profiles


def about_original(notices: Iterable[Notice], copy: Path, original: Path) -> list[Notice]:
    """Return the notices about a copy of a set, reworded to name the user's set."""
    return [
        Notice(notice.code, notice.message.replace(str(copy), str(original))) for notice in notices
    ]


def log_by_antenna(quantity: str, values: Mapping[str, float]) -> None:
    """Log a table of `quantity`, with a line for each antenna."""
    log.info("By antenna, %s:", quantity)
    for name, value in values.items():
        log.info("  %-12s %.4g", name, value)
