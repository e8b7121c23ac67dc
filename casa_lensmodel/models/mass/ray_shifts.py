"""How rays move when a lens changes a little, for the derivatives of a fit."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from casa_lensmodel.models.mass.component import Deflection, MassComponent
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.tracer import Tracer

_Term = tuple[Lens | Subhalo, MassComponent]  # one profile of one member


class RayShifts:
    """The rays through some `points` [n, 2], and a `lens` with which others are compared.

    In one plane the deflections add up, so only the profiles that have changed are evaluated again.
    """

    def __init__(self, lens: Lens, points: np.ndarray) -> None:
        self._lens = lens
        self._points = points
        self._terms = _terms_of(lens)
        self._deflections: dict[Hashable, Deflection] = {}
        self._landings = Tracer(lens).trace(points) if lens.has_planes else None

    def to(self, other: Lens) -> np.ndarray:
        """Return how much further on each ray lands behind an `other` lens: [n, 2], in arcsec."""
        if self._lens.has_planes or other.has_planes:
            before = self._landings
            if before is None:
                before = Tracer(self._lens).trace(self._points)
            return Tracer(other).trace(self._points) - before
        terms = _terms_of(other)
        shifts = np.zeros((2, len(self._points)))
        for key, term in self._terms.items():
            if key not in terms:
                if key not in self._deflections:
                    self._deflections[key] = self._deflection(term)
                shifts[0] += self._deflections[key][0]
                shifts[1] += self._deflections[key][1]
        for key, term in terms.items():
            if key not in self._terms:
                east, north = self._deflection(term)
                shifts[0] -= east
                shifts[1] -= north
        return shifts.T

    def _deflection(self, term: _Term) -> Deflection:
        member, profile = term
        east = self._points[:, 0] - member.dra
        north = self._points[:, 1] - member.ddec
        return profile.deflection(member, east, north, self._lens.scales)


def _terms_of(lens: Lens) -> dict[Hashable, _Term]:
    """Return the profiles of a lens, each under all that its deflection depends on."""
    terms: dict[Hashable, _Term] = {}
    for number, member in enumerate(lens.members):
        for profile in member.components:
            values = [member.get(name) for name in ("dra", "ddec", *profile.parameters)]
            terms[number, id(profile), tuple(values)] = (member, profile)
    return terms
