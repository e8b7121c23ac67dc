"""Where the fits of a subhalo start.

A source can take up a subhalo's effect on one image, and so show it on the others instead. So the
counter-images of the map's peak are tried too. A heavy subhalo moves the rays by more than the
source's detail. The map then makes it too light and too broad, so the starts are compact and heavy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.maps import ScanMaps
from casa_lensmodel.inference.substructure.settings import CANDIDATES, STARTS
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.mass.tracer import Tracer


@dataclass(frozen=True)
class HaloStarts:
    """Chooses the starts about one fitted model, from its `maps`."""

    lens: Lens
    pixels: np.ndarray  # the masked ones, in arcsec
    places: np.ndarray  # where their rays cross the plane of the subhaloes
    maps: ScanMaps
    family: SubhaloFamily
    beam_width: float

    @property
    def _separation(self) -> float:
        return CANDIDATES.separation_beams * self.beam_width

    def peaks(self) -> list[int]:
        """Return the masked pixels at the highest peaks of the map."""
        return self.maps.peaks(self.places, self._separation)

    def to_first_order(self, pixel: int) -> Subhalo:
        """Return the subhalo that the map has at a masked pixel."""
        return self.maps.halo_at(pixel, self.places[pixel], self.family)

    def compact(self) -> list[Subhalo]:
        """Return a compact subhalo at each promising peak, and at the highest's counter-images."""
        gains = self.maps.gain
        peaks = self.peaks()
        if gains[peaks[0]] < STARTS.promising_gain:
            return []
        least_gain = max(STARTS.promising_gain, STARTS.promising_share * gains[peaks[0]])
        others = [peak for peak in peaks[1 : CANDIDATES.most_refined] if gains[peak] >= least_gain]
        places = [self.places[peaks[0]], *self.counter_images(self.places[peaks[0]])]
        starts: list[Subhalo] = []
        for halo in map(self._compact_near, [*places, *self.places[others]]):
            if not self.is_among(halo, starts):
                starts.append(halo)
        return starts[: STARTS.most_starts]

    def opposite(self, halo: Subhalo) -> list[Subhalo]:
        """Return a fitted subhalo, moved to each other image of what lies behind it."""
        places = map(self._compact_near, self.counter_images(np.array([halo.dra, halo.ddec])))
        return [replace(halo, dra=place.dra, ddec=place.ddec) for place in places]

    def is_among(self, halo: Subhalo, others: Sequence[Subhalo]) -> bool:
        """Say whether a subhalo lies so near one of the `others` that their fits would meet."""
        distances = [math.hypot(halo.dra - other.dra, halo.ddec - other.ddec) for other in others]
        return min(distances, default=math.inf) < self._reach

    def counter_images(self, place: np.ndarray) -> list[np.ndarray]:
        """Return the other images in the mask of what lies behind a place, brightest first."""
        seen = self.pixels[np.linalg.norm(self.places - place, axis=1).argmin()]
        try:
            images, magnifications = find_images(self.lens, cast(self.lens, seen[None])[0])
        except InputError:  # The image is a ring.
            return []
        crossings = Tracer(self.lens).in_main_plane(images)[0]
        return [
            crossings[number]
            for number in np.argsort(-np.abs(magnifications))
            if abs(magnifications[number]) > STARTS.least_magnification
            and np.linalg.norm(crossings[number] - place) > self._reach
            and self._is_near(crossings[number]).any()
        ]

    @property
    def _reach(self) -> float:
        return self._separation / 2

    def _is_near(self, place: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.places - place, axis=1) < self._reach

    def _compact_near(self, place: np.ndarray) -> Subhalo:
        """Return a subhalo that the beam barely resolves, where the map has it near a place."""
        radius = self.beam_width / 2
        sizes = np.array([self.family.halo(mass).rt for mass in MASSES])
        template = int(np.abs(np.log(sizes / radius)).argmin())
        measured = self.maps.measured[template]
        pixel = int(np.where(self._is_near(place), measured, -np.inf).argmax())
        amount = max(measured[pixel], STARTS.least_sigma) / self.maps.expected[template, pixel]
        mass = min(STARTS.mass_factor * amount * MASSES[template], CANDIDATES.heaviest)
        halo = self.family.halo(mass, *self.places[pixel].tolist())
        return replace(halo, rt=self.family.rt or radius)
