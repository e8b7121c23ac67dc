"""What is reported of a possible subhalo, with its mass inside the best-measured aperture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casa_lensmodel.inference.substructure.settings import APERTURE
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.rays import halo_deflection


def enclosed_masses(halo: Subhalo, scales: Scales, radii: np.ndarray) -> np.ndarray:
    """Return the projected solar masses within `radii` arcsec of a subhalo's centre."""
    points = np.column_stack([halo.dra + radii, np.full(len(radii), halo.ddec)])
    return np.pi * radii * scales.critical_density * halo_deflection(halo, scales, points)[:, 0]


@dataclass(frozen=True)
class Weighed:
    """The errors of a subhalo, and its mass inside the radius where that is best measured."""

    radius_arcsec: float
    radius_pc: float
    mass: float  # projected, in solar masses
    errors: dict[str, float]  # of its keys, and of "aperture_mass"

    @classmethod
    def of(cls, lens: Lens, samples: Sequence[Subhalo], beam_width: float) -> Weighed:
        """Weigh the last subhalo of a lens, from equally weighted `samples` of its posterior.

        Beyond an unresolved halo, or if its shape is held, all radii serve equally well. So the
        smallest is taken that is nearly the best, and is at least half of the beam's width.
        """
        halo = lens.subhalos[-1]
        scales = lens.scales
        assert scales is not None
        smallest = beam_width / 2
        radii = np.geomspace(smallest, max(lens.thetaE, smallest), APERTURE.nradii)
        best = enclosed_masses(halo, scales, radii)
        ratios = np.array([enclosed_masses(sample, scales, radii) for sample in samples]) / best
        scatters = np.sqrt(np.mean(np.log(ratios) ** 2, axis=0))
        chosen = int(np.argmax(scatters <= APERTURE.nearly_best * scatters.min()))
        errors = {"aperture_mass": float(best[chosen] * scatters[chosen])}
        for key in halo.keys:
            offsets = [sample.get(key) - halo.get(key) for sample in samples]
            errors[key] = float(np.sqrt(np.mean(np.square(offsets))))
        radius = float(radii[chosen])
        return cls(radius, radius * scales.lens_parsecs, float(best[chosen]), errors)


@dataclass(frozen=True)
class SubhaloCandidate:
    """A possible subhalo, and what it gains in log evidence.

    If it was fitted, it is the last subhalo of `lens`. If not, its gain is that of the map.
    """

    halo: Subhalo
    gain: float
    false_alarm: float
    significant: bool = False
    lens: Lens | None = None
    weighed: Weighed | None = None
    profile_logodds: Mapping[str, float] = field(default_factory=dict)  # over its own profile

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in the `candidates` of the task's result."""
        entry: dict[str, Any] = {
            **self.halo.to_dict(),
            "delta_logevidence": self.gain,
            "false_alarm": self.false_alarm,
            "errors": self.weighed.errors if self.weighed else {},
            "significant": self.significant,
            "refined": self.lens is not None,
        }
        if self.weighed:
            entry["aperture_mass"] = self.weighed.mass
            entry["aperture"] = self.weighed.radius_arcsec
            entry["aperture_pc"] = self.weighed.radius_pc
        if self.profile_logodds:
            entry["profile_logodds"] = dict(self.profile_logodds)
        if self.lens:
            entry["lens"] = self.lens.to_dict()
        return entry


def last_subhalo_keys(lens: Lens, names: Sequence[str]) -> list[str]:
    """Return the full names of some keys of the lens's last subhalo, as "subhalos.0.mass"."""
    return [f"subhalos.{len(lens.subhalos) - 1}.{name}" for name in names]
