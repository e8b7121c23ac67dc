"""The parameters of a lens."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.models.mass.keys import (
    ANGLE_OF,
    GALAXY_KEYS,
    MAIN_KEYS,
    MULTIPOLES,
    RANGES,
    range_of,
    split,
)
from casa_lensmodel.models.mass.physical import Scales

HALO_SHAPES = {"pjaffe": ("rt",), "nfw": ("concentration",), "point": ()}
MEMBERS = ("galaxies", "subhalos")
PAPER_CORE = 1e-4  # arcsec; the rcore of Powell et al. (2021)
AT_CENTRE = 1e-12  # arcsec; a ray this near a galaxy's centre misses it only by rounding
_UNREPORTED = ("kappa0", "rcore")


@dataclass(frozen=True)
class Subhalo:
    """Solar masses and arcsec."""

    profile: str
    mass: float
    dra: float
    ddec: float
    rt: float = 0.0
    concentration: float = 0.0

    @property
    def keys(self) -> tuple[str, ...]:
        return ("mass", "dra", "ddec", *HALO_SHAPES[self.profile])

    def to_dict(self) -> dict[str, Any]:
        return {"profile": self.profile} | {key: float(getattr(self, key)) for key in self.keys}


@dataclass(frozen=True)
class Lens:
    """A cored elliptical power law with multipoles and external shear, and any further members.

    Arcsec, and degrees east of north.
    """

    thetaE: float
    slope: float = 2.0
    q: float = 1.0
    pa: float = 0.0
    dra: float = 0.0
    ddec: float = 0.0
    rcore: float = PAPER_CORE
    shear: float = 0.0
    shear_pa: float = 0.0
    origin: str = ""
    m1: float = 0.0
    m1_pa: float = 0.0
    m3: float = 0.0
    m3_pa: float = 0.0
    m4: float = 0.0
    m4_pa: float = 0.0
    galaxies: tuple[Lens, ...] = ()
    subhalos: tuple[Subhalo, ...] = ()
    scales: Scales | None = None

    @property
    def kappa0(self) -> float:
        """The normalisation of Powell et al. (2021)."""
        return self.thetaE ** (self.slope - 1) / _normalisation(self.slope, self.q)

    @property
    def ellipticity(self) -> complex:
        return cmath.rect((1 - self.q) / (1 + self.q), 2 * math.radians(self.pa))

    @property
    def complex_shear(self) -> complex:
        return cmath.rect(self.shear, 2 * math.radians(self.shear_pa))

    @property
    def keys(self) -> list[str]:
        """All that have a number."""
        members = [("galaxies", k, GALAXY_KEYS) for k in range(len(self.galaxies))]
        members += [("subhalos", k, halo.keys) for k, halo in enumerate(self.subhalos)]
        return [*MAIN_KEYS, *(f"{kind}.{k}.{key}" for kind, k, keys in members for key in keys)]

    @property
    def keys_in_use(self) -> list[str]:
        """The same, less the multipoles that are zero."""
        sizes = ((key, key.removesuffix("_pa")) for key in self.keys)
        return [key for key, size in sizes if split(size)[1] not in MULTIPOLES or self.get(size)]

    def get(self, key: str) -> float:
        if "." not in key:
            return getattr(self, key)
        kind, number, name = key.split(".")
        return getattr(getattr(self, kind)[int(number)], name)

    def changed(self, values: Mapping[str, float]) -> Lens:
        changes: dict[str, Any] = {}
        for key, value in values.items():
            if "." not in key:
                changes[key] = value
                continue
            kind, number, name = key.split(".")
            members = list(changes.get(kind, getattr(self, kind)))
            members[int(number)] = replace(members[int(number)], **{name: value})
            changes[kind] = tuple(members)
        return replace(self, **changes)

    def shifted(self, east: float, north: float, turn: float = 0.0) -> Lens:
        """The whole lens, turned by `turn` degrees about its centre, and then moved."""
        values = {key: self.get(key) + turn for key in self.keys if range_of(key).period}
        centre, about = complex(self.ddec, self.dra), cmath.rect(1, math.radians(turn))
        for prefix in {split(key)[0] for key in self.keys}:
            place = complex(self.get(f"{prefix}ddec"), self.get(f"{prefix}dra"))
            place = centre + complex(north, east) + about * (place - centre)
            values |= {f"{prefix}dra": place.imag, f"{prefix}ddec": place.real}
        return self.changed(values)

    def flat(self) -> dict[str, float]:
        """The keys in use, with each angle in its first period."""
        values = {key: float(self.get(key)) for key in self.keys_in_use}
        for key, value in values.items():
            if period := range_of(key).period:
                values[key] = value % period % period  # a tiny negative one first rounds to a whole
        return values

    def summary(self) -> str:
        """One line for a log."""
        shown = (item for item in self.flat().items() if split(item[0])[1] not in _UNREPORTED)
        return ", ".join(f"{key} {value:.5g}" for key, value in shown)

    def to_dict(self) -> dict[str, Any]:
        """As users give it."""
        to_builtin: dict[str, Any] = {key: x for key, x in self.flat().items() if "." not in key}
        if self.galaxies:
            to_builtin["galaxies"] = [
                {key: x for key, x in galaxy.flat().items() if key in GALAXY_KEYS}
                for galaxy in self.galaxies
            ]
        if self.subhalos:
            to_builtin["subhalos"] = [halo.to_dict() for halo in self.subhalos]
            to_builtin |= self.scales.to_dict() if self.scales else {}
        return to_builtin | ({"origin": self.origin} if self.origin else {})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Lens:
        """The inverse of `dataclasses.asdict`, also by way of JSON."""
        parts = {
            "galaxies": tuple(map(cls.from_state, state["galaxies"])),
            "subhalos": tuple(Subhalo(**halo) for halo in state["subhalos"]),
            "scales": state["scales"] and Scales(**state["scales"]),
        }
        return cls(**{**state, **parts})


def is_extra(key: str) -> bool:
    """Whether a key is beyond the paper's eight."""
    return key not in RANGES or key == "rcore"


def partner(key: str) -> str:
    """The angle of a size, or ""."""
    prefix, name = split(key)
    return prefix + ANGLE_OF[name] if name in ANGLE_OF else ""


def _normalisation(slope: float, q: float) -> float:
    return (2 - slope / 2) * q ** ((slope - 2) / 2) / (3 - slope)


def einstein_radius(kappa0: float, slope: float, q: float) -> float:
    """thetaE for the paper's normalisation."""
    return (kappa0 * _normalisation(slope, q)) ** (1 / (slope - 1))
