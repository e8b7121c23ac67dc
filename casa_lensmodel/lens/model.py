"""The parameters of a lens, and their checks."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..errors import InputError, Notice, unknown
from ..sky import Direction
from ..units import to_number


@dataclass(frozen=True)
class Range:
    """The unit of a lens key, and the values for which the model is defined and accurate."""

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf


RANGES = {
    "thetaE": Range("arcsec", 1e-6),
    "kappa0": Range("", 1e-12),
    "slope": Range("", 1.05, 2.95),
    "q": Range("", 0.05, 1.0),
    "pa": Range("deg"),
    "dra": Range("arcsec"),
    "ddec": Range("arcsec"),
    "rcore": Range("arcsec", 0.0),
    "shear": Range("", 0.0, 0.95),
    "shear_pa": Range("deg"),
}
ANGLES = ("pa", "shear_pa")
_UNREPORTED = ("kappa0", "rcore")


@dataclass(frozen=True)
class Lens:
    """A cored elliptical power law with external shear; arcsec, and degrees east of north."""

    thetaE: float
    slope: float = 2.0
    q: float = 1.0
    pa: float = 0.0
    dra: float = 0.0
    ddec: float = 0.0
    rcore: float = 1e-4
    shear: float = 0.0
    shear_pa: float = 0.0
    origin: str = ""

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

    def summary(self) -> str:
        """One line for a log."""
        values = self.to_dict()
        return ", ".join(f"{key} {values[key]:.5g}" for key in RANGES if key not in _UNREPORTED)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with angles in [0, 180)."""
        values = {"thetaE": self.thetaE, "kappa0": self.kappa0} | asdict(self)
        plain: dict[str, Any] = {key: float(values[key]) for key in RANGES}
        for key in ANGLES:
            plain[key] = plain[key] % 180 % 180  # a tiny negative angle first rounds to 180
        return plain | ({"origin": self.origin} if self.origin else {})


def _normalisation(slope: float, q: float) -> float:
    return (2 - slope / 2) * q ** ((slope - 2) / 2) / (3 - slope)


def einstein_radius(kappa0: float, slope: float, q: float) -> float:
    """thetaE for the paper's normalisation."""
    return (kappa0 * _normalisation(slope, q)) ** (1 / (slope - 1))


def checked_value(key: str, value: object, where: str = "lens") -> float:
    """The value of a lens key in its documented unit, if the key is known and it is in range."""
    if key not in RANGES:
        raise unknown(f"{where} key", key, [*RANGES, "origin"] if where == "lens" else RANGES)
    allowed = RANGES[key]
    number = to_number(value, f"{where} key {key!r}", allowed.unit)
    if not allowed.low <= number <= allowed.high:
        span = f"from {allowed.low:g} to {allowed.high:g}"
        span = f"at least {allowed.low:g}" if math.isinf(allowed.high) else span
        hint = ""
        if key == "q" and number > 1:
            hint = " It is minor over major axis: use 1/q, and turn pa by 90."
        elif key == "shear" and number < 0:
            hint = " Use its size, and turn shear_pa by 90."
        raise InputError(
            f"{where} key {key!r} is {number:g}, out of range; it must be {span}.{hint}"
        )
    return number


def parse_lens(values: Mapping[str, Any]) -> tuple[Lens, list[Notice]]:
    """A lens from a user's dict."""
    given = {key: checked_value(key, value) for key, value in values.items() if key != "origin"}
    origin = values.get("origin", "")
    if origin != "":
        Direction.parse(origin, "lens key 'origin'", needs_frame=True)
    kappa0 = given.pop("kappa0", None)
    if "thetaE" not in given:
        if kappa0 is None:
            raise InputError("the lens has no size; give 'thetaE' (arcsec) or 'kappa0'.")
        given["thetaE"] = einstein_radius(kappa0, given.get("slope", 2.0), given.get("q", 1.0))
    lens = Lens(**given, origin=origin)
    if kappa0 is None or math.isclose(kappa0, lens.kappa0, rel_tol=1e-4):
        return lens, []
    message = (
        f"The lens has both thetaE and kappa0, and they disagree. thetaE={lens.thetaE:g} is used, "
        f"which means kappa0={lens.kappa0:g}, not {kappa0:g}. To set kappa0, remove thetaE."
    )
    return lens, [Notice("kappa0_ignored", message)]
