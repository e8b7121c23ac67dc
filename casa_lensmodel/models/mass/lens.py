"""The values of a lens's parameters: those of the main galaxy, other galaxies and subhaloes."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.models.mass.component import MassComponent
from casa_lensmodel.models.mass.keys import (
    ANGLE_OF,
    GALAXY_KEYS,
    MAIN_KEYS,
    OPTIONAL,
    RANGES,
    range_of,
    split,
)
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles import environment, multipole, powerlaw
from casa_lensmodel.models.mass.registry import GALAXY_PROFILES, SUBHALO_PROFILES

MEMBERS = ("galaxies", "subhalos")  # the fields of `Lens` that hold further members
_NOT_IN_SUMMARY = ("kappa0", "rcore")
_SUBHALO_FIELDS = ("mass", "dra", "ddec", "rt", "concentration", "redshift")


@dataclass(frozen=True)
class Subhalo:
    """A member of a lens with one of the `SUBHALO_PROFILES`. Units are solar masses and arcsec.

    A field that the profile lacks has no effect. A parameter that has no field is kept in
    `other_values`, so a new profile needs no change here; `get` reads both kinds.
    """

    profile: str
    mass: float
    dra: float
    ddec: float
    rt: float = 0.0
    concentration: float = 0.0
    other_values: tuple[tuple[str, float], ...] = ()  # pairs, so that a lens can be hashed
    redshift: float = 0.0  # 0 for that of the main galaxy

    @classmethod
    def from_values(cls, profile: str, values: Mapping[str, float]) -> Subhalo:
        """Return the subhalo with these values of the profile's parameters."""
        return cls(profile, mass=0.0, dra=0.0, ddec=0.0).changed(values)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Subhalo:
        """Return the subhalo of which `state` is the `dataclasses.asdict`, perhaps through JSON."""
        # The states that release 0.1.0 stored have no other values.
        other_values = tuple((name, value) for name, value in state.get("other_values", ()))
        return cls(**{**state, "other_values": other_values})

    @property
    def components(self) -> tuple[MassComponent, ...]:
        """The subhalo's one profile."""
        return (SUBHALO_PROFILES[self.profile],)

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of the profile's parameters, and "redshift" if it has one of its own."""
        keys = tuple(SUBHALO_PROFILES[self.profile].parameters)
        return (*keys, "redshift") if self.redshift else keys

    @property
    def has_mass(self) -> bool:
        """Whether the profile has a parameter "mass", for which it needs the redshifts."""
        return "mass" in SUBHALO_PROFILES[self.profile].parameters

    def get(self, key: str) -> float:
        """Return the value of a parameter."""
        if key in _SUBHALO_FIELDS:
            return getattr(self, key)
        return dict(self.other_values)[key]

    def changed(self, values: Mapping[str, float]) -> Subhalo:
        """Return a copy with new values of some parameters."""
        fields: dict[str, Any] = {}
        other_values = dict(self.other_values)
        for key, value in values.items():
            if key in _SUBHALO_FIELDS:
                fields[key] = value
            else:
                other_values[key] = value
        return replace(self, **fields, other_values=tuple(sorted(other_values.items())))

    def to_dict(self) -> dict[str, Any]:
        """Return the subhalo as users give it."""
        return {"profile": self.profile} | {key: float(self.get(key)) for key in self.keys}


@dataclass(frozen=True)
class Lens:
    """A cored elliptical power law with multipoles and external shear, and any further members.

    The power law is eq. 18 of Powell et al. (2021); see profiles/powerlaw.py. Lengths are in
    arcsec, and angles in degrees east of north. Positions count from the direction `origin`.
    """

    thetaE: float
    slope: float = 2.0
    q: float = 1.0
    pa: float = 0.0
    dra: float = 0.0
    ddec: float = 0.0
    rcore: float = powerlaw.PAPER_CORE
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
    kappa_ext: float = 0.0
    flexion_f: float = 0.0
    flexion_f_pa: float = 0.0
    flexion_g: float = 0.0
    flexion_g_pa: float = 0.0
    redshift: float = 0.0  # of a further galaxy; 0 for that of the main one

    @property
    def kappa0(self) -> float:
        """The normalisation in eq. 18 of Powell et al. (2021)."""
        return powerlaw.kappa0(self.thetaE, self.slope, self.q)

    @property
    def ellipticity(self) -> complex:
        """The complex ellipticity, (1 - q) / (1 + q) exp(2i pa)."""
        return cmath.rect((1 - self.q) / (1 + self.q), 2 * math.radians(self.pa))

    @property
    def complex_shear(self) -> complex:
        """The complex shear, shear exp(2i shear_pa)."""
        return cmath.rect(self.shear, 2 * math.radians(self.shear_pa))

    @property
    def members(self) -> tuple[Lens | Subhalo, ...]:
        """The main galaxy, the other galaxies and the subhaloes, each of which has a centre."""
        return (self, *self.galaxies, *self.subhalos)

    @property
    def components(self) -> tuple[MassComponent, ...]:
        """The profiles of this galaxy alone, but for the optional ones that are all zero."""
        unused: list[MassComponent] = []
        if not (self.m1 or self.m3 or self.m4):
            unused.append(multipole)
        if not (self.kappa_ext or self.flexion_f or self.flexion_g):
            unused.append(environment)
        return tuple(profile for profile in GALAXY_PROFILES if profile not in unused)

    @property
    def has_planes(self) -> bool:
        """Whether any member has a redshift of its own."""
        return any(member.redshift for member in self.members[1:])

    @property
    def perturber(self) -> Subhalo | None:
        """The last subhalo if it is "truncated", as one that a fit adds is."""
        if self.subhalos and self.subhalos[-1].profile == "truncated":
            return self.subhalos[-1]
        return None

    @property
    def needs_redshifts(self) -> bool:
        """Whether its deflections depend on the redshifts of the lens and the source."""
        return self.has_planes or any(halo.has_mass for halo in self.subhalos)

    @property
    def keys(self) -> list[str]:
        """The keys of all the parameters, of every member."""
        keys = list(MAIN_KEYS)
        for number in range(len(self.galaxies)):
            keys += [f"galaxies.{number}.{name}" for name in GALAXY_KEYS]
        for number, halo in enumerate(self.subhalos):
            names = dict.fromkeys([*halo.keys, "redshift"])
            keys += [f"subhalos.{number}.{name}" for name in names]
        return keys

    @property
    def keys_in_use(self) -> list[str]:
        """The `keys`, less each `OPTIONAL` one that is zero, and its angle."""
        keys = []
        for key in self.keys:
            size_key = key.removesuffix("_pa")
            is_optional = split(size_key)[1] in OPTIONAL
            if not is_optional or self.get(size_key):
                keys.append(key)
        return keys

    def get(self, key: str) -> float:
        """Return the value of a key, such as "q" or "subhalos.0.mass"."""
        if "." not in key:
            return getattr(self, key)
        kind, number, name = key.split(".")
        return getattr(self, kind)[int(number)].get(name)

    def changed(self, values: Mapping[str, float]) -> Lens:
        """Return a copy with new values of some keys."""
        changes: dict[str, Any] = {}
        for key, value in values.items():
            if "." not in key:
                changes[key] = value
                continue
            kind, number, name = key.split(".")
            members = list(changes.get(kind, getattr(self, kind)))
            members[int(number)] = members[int(number)].changed({name: value})
            changes[kind] = tuple(members)
        return replace(self, **changes)

    def with_member(self, member: Lens | Subhalo) -> Lens:
        """Return a copy with one more galaxy or subhalo."""
        if isinstance(member, Lens):
            return replace(self, galaxies=(*self.galaxies, member))
        return replace(self, subhalos=(*self.subhalos, member))

    def shifted(self, east: float, north: float, turn: float = 0.0) -> Lens:
        """Return the whole lens, turned by `turn` degrees about its centre, then moved (arcsec)."""
        values = {key: self.get(key) + turn for key in self.keys if range_of(key).period}
        # Positions are complex, north + i east, so that a phase is a position angle.
        centre = complex(self.ddec, self.dra)
        rotation = cmath.rect(1, math.radians(turn))
        for prefix in {split(key)[0] for key in self.keys}:
            position = complex(self.get(f"{prefix}ddec"), self.get(f"{prefix}dra"))
            position = centre + complex(north, east) + rotation * (position - centre)
            values[f"{prefix}dra"] = position.imag
            values[f"{prefix}ddec"] = position.real
        return self.changed(values)

    def flat(self) -> dict[str, float]:
        """Return the values of the keys in use, with each angle in its first period."""
        values = {key: float(self.get(key)) for key in self.keys_in_use}
        for key, value in values.items():
            period = range_of(key).period
            if period:
                # The first remainder of a tiny negative angle rounds to a whole period.
                values[key] = value % period % period
        return values

    def summary(self) -> str:
        """Return one line for a log."""
        return ", ".join(
            f"{key} {value:.5g}"
            for key, value in self.flat().items()
            if split(key)[1] not in _NOT_IN_SUMMARY
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the lens as users give it."""
        values: dict[str, Any] = {
            key: value for key, value in self.flat().items() if "." not in key
        }
        if self.galaxies:
            values["galaxies"] = [galaxy._as_member() for galaxy in self.galaxies]
        if self.subhalos:
            values["subhalos"] = [halo.to_dict() for halo in self.subhalos]
        if self.scales and (self.subhalos or self.has_planes):
            values |= self.scales.to_dict()
        if self.origin:
            values["origin"] = self.origin
        return values

    def _as_member(self) -> dict[str, float]:
        """Return this galaxy as an entry of another's `galaxies`."""
        values = {key: value for key, value in self.flat().items() if key in GALAXY_KEYS}
        if self.redshift:
            values["redshift"] = float(self.redshift)
        return values

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Lens:
        """Return the lens of which `state` is the `dataclasses.asdict`, perhaps through JSON."""
        fields = dict(state)
        fields["galaxies"] = tuple(map(cls.from_state, state["galaxies"]))
        fields["subhalos"] = tuple(map(Subhalo.from_state, state["subhalos"]))
        if state["scales"]:
            fields["scales"] = Scales(**state["scales"])
        return cls(**fields)


def is_extra(key: str) -> bool:
    """Say whether a key is beyond the eight free parameters of the paper."""
    return key not in RANGES or key == "rcore"


def partner(key: str) -> str:
    """Return the key of the angle that goes with a size, or "" for any other key."""
    prefix, name = split(key)
    return prefix + ANGLE_OF[name] if name in ANGLE_OF else ""
