"""The maps of each round of a scan with a composite source, and the simulations about them."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.substructure.composite_maps import CompositeFilter
from casa_lensmodel.inference.substructure.false_alarms import FalseAlarms
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.halo_starts import HaloStarts
from casa_lensmodel.inference.substructure.maps import ScanMaps
from casa_lensmodel.inference.substructure.settings import CANDIDATES, COMPOSITE_SCAN, STARTS
from casa_lensmodel.inference.substructure.templates import Templates
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.likelihood.noise_draws import draw_noise
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.tracer import Tracer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Round:
    """The maps about one model."""

    base: Fitted
    perturbations: Perturbations
    filter: CompositeFilter
    maps: ScanMaps
    starts: HaloStarts


class Mapper:
    """Maps subhaloes of one `family` about models that are near the `smooth` lens."""

    def __init__(self, fitter: Fitter, smooth: Lens, family: SubhaloFamily) -> None:
        self._fitter = fitter
        self._journal = fitter.journal
        self._family = family
        inverter = fitter.observed.inverter
        places, _ = Tracer(smooth).in_main_plane(inverter.pixels)
        self._templates = Templates(inverter, family, places)

    @lazy
    def _variance_noise(self) -> np.ndarray:
        """The noise of the simulations that give the maps their variance."""
        return self._noise(COMPOSITE_SCAN.variance_draws, seed=0)

    @lazy
    def _null_noise(self) -> np.ndarray:
        """The noise of the simulated scans, which is independent of that of the variance."""
        return self._noise(COMPOSITE_SCAN.null_draws, seed=1)

    def _noise(self, count: int, seed: int) -> np.ndarray:
        if self._fitter.observed.is_costly:
            count = min(count, COMPOSITE_SCAN.draws_if_costly)
        return draw_noise(self._fitter.likelihood.term, count, seed)

    def mapped(self, base: Fitted, found: Sequence[Subhalo]) -> Round:
        """Return the maps about a model, which are blank around the subhaloes already `found`."""
        self._journal.begin("map")
        beam_width = self._fitter.observed.beam.width
        perturbations = Perturbations(self._fitter.likelihood, base.curvature)
        matched = CompositeFilter(perturbations, self._templates)
        maps = matched.maps(self._variance_noise, self._journal.advance)
        for halo in found:
            distances = np.linalg.norm(self._templates.places - (halo.dra, halo.ddec), axis=1)
            maps.measured[:, distances < CANDIDATES.separation_beams * beam_width / 2] = 0.0
        log.info("To first order, a subhalo would gain %.1f at most", maps.gain.max())
        pixels = self._fitter.likelihood.pixels.pixels
        starts = HaloStarts(
            base.model.lens, pixels, self._templates.places, maps, self._family, beam_width
        )
        return Round(base, perturbations, matched, maps, starts)

    def false_alarms(self, this_round: Round) -> FalseAlarms:
        """Return what simulated scans gain about the model of a round."""
        alarms = FalseAlarms.of(this_round.filter.null_gains(this_round.maps, self._null_noise))
        log.info(
            "%d simulated scans gain up to %.1f, and set a threshold of %.1f",
            alarms.nsimulations,
            alarms.highest_simulated,
            alarms.threshold,
        )
        return alarms

    def injected(
        self, this_round: Round, sensitivity: np.ndarray, threshold: float
    ) -> tuple[int, int]:
        """Put subhaloes above the sensitivity into simulations. Return how many, and how many show.

        Their places are drawn from the more sensitive half of the map.
        """
        if np.isnan(sensitivity).all():
            return 0, 0
        sensitive = np.flatnonzero(sensitivity <= np.nanmedian(sensitivity))
        random = np.random.default_rng(0)
        chosen = random.choice(sensitive, COMPOSITE_SCAN.injections)
        found = 0
        for pixel, noise in zip(chosen, self._null_noise, strict=False):
            mass = COMPOSITE_SCAN.injected_factor * sensitivity[pixel]
            halo = self._family.halo(mass, *self._templates.places[pixel].tolist())
            change = partial(Lens.with_member, member=halo)
            in_map = this_round.filter.injected_gains(this_round.maps, change, noise).max()
            # A fit would gain what the subhalo's exact sky does, give or take the noise.
            sigmas = math.sqrt(this_round.perturbations.response(change).curvature)
            gain = max(sigmas + random.standard_normal(), 0.0) ** 2 / 2
            if in_map > STARTS.promising_gain and gain > threshold:
                found += 1
        return len(chosen), found
