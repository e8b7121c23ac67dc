"""Directions on the sky, and tangent planes about them."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import ARCSEC, to_number

FRAMES = ("J2000", "ICRS", "B1950", "B1950_VLA", "GALACTIC")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)([hd:.])(\d+)[m:.](\d+\.?\d*)s?")


@dataclass(frozen=True)
class Direction:
    """Longitude and latitude in radians, in one of CASA's fixed frames."""

    frame: str
    longitude: float
    latitude: float

    @classmethod
    def parse(cls, text: object, name: str, *, needs_frame: bool = False) -> Direction:
        """Read CASA's syntax. As in `tclean`, the frame is J2000 unless it is named."""
        text = to_builtin(text)
        words = text.replace(",", " ").split() if isinstance(text, str) else []
        if len(words) == 2 and not needs_frame:
            words.insert(0, "J2000")
        if len(words) == 3 and words[0].upper() in FRAMES:
            longitude, latitude = _angle(words[1], colon_is_hours=True), _angle(words[2])
            if math.isfinite(longitude) and abs(latitude) <= math.pi / 2:
                return cls(words[0].upper(), longitude, latitude)
        raise InputError(
            f"{name} is {text!r}; give a frame ({', '.join(FRAMES)}) and two angles, such as "
            "'J2000 07:51:41.5 +27.16.31.4' or 'ICRS 117.92deg 27.275deg'."
        )

    @classmethod
    def along(cls, frame: str, vector: np.ndarray) -> Direction:
        """Return the direction of a Cartesian vector of any length."""
        x, y, z = vector
        return cls(frame, math.atan2(y, x), math.atan2(z, math.hypot(x, y)))

    def __str__(self) -> str:
        hours = _sexagesimal(math.degrees(self.longitude) % 360 / 15, ":", 8)
        degrees = _sexagesimal(abs(math.degrees(self.latitude)), ".", 7)
        return f"{self.frame} {hours} {'-' if self.latitude < 0 else '+'}{degrees}"

    @property
    def basis(self) -> np.ndarray:
        """The matrix whose rows are the unit vectors east, north and towards this direction."""
        sin_ra, cos_ra = math.sin(self.longitude), math.cos(self.longitude)
        sin_dec, cos_dec = math.sin(self.latitude), math.cos(self.latitude)
        east = [-sin_ra, cos_ra, 0.0]
        north = [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec]
        towards = [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec]
        return np.array([east, north, towards])

    def shifted(self, dra: float, ddec: float) -> Direction:
        """Return the direction at these offsets (arcsec, orthographic) from this one."""
        east, north = dra * ARCSEC, ddec * ARCSEC
        if east == north == 0:
            return self
        if math.hypot(east, north) > 1:
            raise InputError(
                f"the offsets ({dra:g}, {ddec:g}) arcsec lie beyond the sky; check their unit."
            )
        towards = math.sqrt(1 - east**2 - north**2)
        return Direction.along(self.frame, [east, north, towards] @ self.basis)


def _angle(word: str, *, colon_is_hours: bool = False) -> float:
    """Return a word's angle in radians, or NaN if it is none, as a number without a unit is."""
    if match := _SEXAGESIMAL.fullmatch(word):
        sign, whole, mark, minutes, seconds = match.groups()
        if int(minutes) >= 60 or float(seconds) > 60:
            return math.nan
        value = int(whole) + int(minutes) / 60 + float(seconds) / 3600
        if mark == "h" or (mark == ":" and colon_is_hours):
            value *= 15
        return math.radians(-value if sign == "-" else value)
    try:
        return math.radians(to_number(word, "", "deg")) if word[-1].isalpha() else math.nan
    except InputError:
        return math.nan


def _sexagesimal(value: float, mark: str, decimals: int) -> str:
    seconds, fraction = divmod(round(value * 3600 * 10**decimals), 10**decimals)
    fields = (seconds // 3600, seconds // 60 % 60, seconds % 60)
    return mark.join(f"{field:02d}" for field in fields) + f".{fraction:0{decimals}d}"
