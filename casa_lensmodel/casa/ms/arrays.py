"""Array configurations, in the `.cfg` format of CASA's simulator."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from casa_lensmodel.base.bundled import bundled
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import read_text
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.startup import tasks, tools

_MILLIMETRE_OBSERVATORIES = (
    "ALMA",
    "ALMASD",
    "ACA",
    "SMA",
    "CARMA",
    "NOEMA",
    "IRAM_PDB",
    "IRAM PDB",
)
# The keys of the header that are read, and so may not be set to two values.
_HEADER_KEYS = (
    "observatory",
    "coordsys",
    "frequency",
    "bandwidth",
    "nchan",
    "duration",
    "integration",
)


@dataclass(frozen=True)
class Array:
    """The antennas of an interferometer, as a configuration file lists them."""

    observatory: str
    positions: np.ndarray  # geocentric, in metres, as [antenna, 3]
    diameters: np.ndarray  # in metres
    names: list[str]
    sefds: np.ndarray | None  # in Jy, from a sixth column
    usual: dict[str, str]  # the observation that the file suggests, by the name of the parameter

    @classmethod
    def read(cls, name: str) -> Array:
        """Read an array, given a path, the name of a file in data/, or that of one of CASA's."""
        path = _find(name)
        header, antennas = _parse(path)
        system = header.get("coordsys", "")[:3].upper()
        if len(antennas) < 2 or system not in ("XYZ", "LOC", "UTM"):
            raise InputError(
                f"{path} is not an array; give two antennas or more, and a line '# coordsys=XYZ', "
                "or LOC or UTM."
            )
        observatory = header.get("observatory", path.stem)
        positions = np.array([antenna.position for antenna in antennas])
        if system == "UTM":
            positions = _geocentric_from_utm(path)
        elif system == "LOC":
            positions = _geocentric_from_local(positions, observatory, path)
        return cls(
            observatory=observatory,
            positions=positions,
            diameters=np.array([antenna.diameter for antenna in antennas]),
            names=[antenna.name or f"A{number:02d}" for number, antenna in enumerate(antennas)],
            sefds=_sefds(antennas, path),
            usual=_usual_observation(header, observatory),
        )


@dataclass(frozen=True)
class _AntennaLine:
    """One antenna, as its line of the file gives it."""

    line_number: int
    position: tuple[float, float, float]  # in metres, in the file's system of coordinates
    diameter: float  # in metres
    name: str  # empty if there is none
    words_after_name: list[str]

    @classmethod
    def parse(cls, words: list[str], line_number: int, path: Path) -> _AntennaLine:
        """Return the antenna of a line that has been split into words."""
        message = f"cannot read line {line_number} of {path}; give x, y, z and diameter."
        try:
            x, y, z, diameter = map(float, words[:4])
        except ValueError:
            raise InputError(message) from None
        if not (diameter > 0 and np.isfinite([x, y, z, diameter]).all()):
            raise InputError(message)
        name = words[4] if len(words) > 4 else ""
        return cls(line_number, (x, y, z), diameter, name, words[5:])


def _parse(path: Path) -> tuple[dict[str, str], list[_AntennaLine]]:
    """Return the header of a file, from its lines '# key=value', and its antennas."""
    header: dict[str, str] = {}
    antennas = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        setting = re.fullmatch(r"\s*#\s*(\w+)\s*=\s*(.*?)\s*", line)
        words = line.split("#")[0].split()
        if setting:
            key = setting[1].lower()
            value = setting[2]
            if key not in header:
                header[key] = value
            elif key in _HEADER_KEYS and header[key] != value:
                raise InputError(f"line {number} of {path} sets {key} again; keep one.")
        elif words:
            antennas.append(_AntennaLine.parse(words, number, path))
    return header, antennas


def _usual_observation(header: dict[str, str], observatory: str) -> dict[str, str]:
    """Return the observation in the header, completed by defaults that suit the observatory."""
    if observatory.upper() in _MILLIMETRE_OBSERVATORIES:
        defaults = {"frequency": "230GHz", "bandwidth": "2GHz"}
    else:
        defaults = {"frequency": "5GHz", "bandwidth": "32MHz"}
    defaults |= {"nchan": "1", "duration": "2h", "integration": "60s"}
    return {key: header.get(key, default) for key, default in defaults.items()}


def _sefds(antennas: Sequence[_AntennaLine], path: Path) -> np.ndarray | None:
    """Return the SEFDs in Jy, from the words after each name; None if no line has one.

    Some of CASA's files have a second name in that column. Once any line has a number after its
    name, every line must have an SEFD.
    """
    all_words = [word for antenna in antennas for word in antenna.words_after_name]
    if not any(re.match(r"[-+]?\.?\d", word) for word in all_words):
        return None
    sefds = []
    for antenna in antennas:
        words = antenna.words_after_name
        has_unit = len(words) > 1 and words[1].lower().endswith("jy")
        text = "".join(words[:2] if has_unit else words[:1])
        try:
            sefds.append(positive(text, "the SEFD", "Jy"))
        except InputError:
            problem = repr(text) if text else "missing"
            raise InputError(
                f"the SEFD on line {antenna.line_number} of {path} is {problem}; give "
                "each antenna a name of one word and then a positive SEFD in Jy, or give none any."
            ) from None
    return np.array(sefds)


def _find(name: str) -> Path:
    """Return the file of an array.

    A name that looks like a path is tried as one first, and any other name last. In between come
    the package's own arrays, and then CASA's.
    """
    as_path = Path(os.path.expanduser(name))
    bundled_folder = bundled("data", "")
    casa_folder = Path(tools().ctsys.resolve("alma/simmos"))
    stem = name.removesuffix(".cfg")
    candidates = []
    if as_path.suffix == ".cfg" or len(as_path.parts) > 1:
        candidates.append(as_path)
    for folder in (bundled_folder, casa_folder):
        candidates += [folder / f"{stem}.cfg", folder / f"{stem.lower()}.cfg"]
    candidates.append(as_path)
    for path in candidates:
        if path.is_file():
            return path
    bundled_names = ", ".join(sorted(path.stem for path in bundled_folder.glob("*.cfg")))
    raise InputError(
        f"there is no array {name!r}; give {bundled_names}, "
        "one of CASA's, such as vla.a.cfg, or the path of a .cfg file."
    )


def _geocentric_from_utm(path: Path) -> np.ndarray:
    """Return the geocentric positions [antenna, 3] of a file in UTM, as CASA converts them."""
    tasks()  # CASA must be started in this way before any part of it is imported.
    from casatasks.private.simutil import simutil

    # CASA's reader takes plain text alone, with no blank line and no indented comment.
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    with TemporaryDirectory() as folder:
        tidy_copy = Path(folder) / "array.cfg"
        tidy_copy.write_text("\n".join(lines), encoding="utf-8")
        try:
            return np.column_stack(simutil().readantenna(str(tidy_copy))[:3])
        except Exception as error:
            raise InputError(
                f"CASA cannot convert the UTM positions of {path} ({error}); check its lines "
                "'# datum=', '# zone=' and '# hemisphere='."
            ) from None


def _geocentric_from_local(offsets: np.ndarray, observatory: str, path: Path) -> np.ndarray:
    """Return the geocentric positions of offsets [antenna, (east, north, up)] in metres."""
    measures = tools().measures()
    if observatory.upper() not in map(str.upper, measures.obslist()):
        raise InputError(
            f"CASA does not know the observatory {observatory!r} of {path}; name one that it "
            "does, or give geocentric positions with '# coordsys=XYZ'."
        )
    site = measures.observatory(observatory)
    centre = measures.addxvalue(measures.measure(site, "ITRF"))["value"]
    geodetic = measures.measure(site, "WGS84")
    zenith = Direction("", geodetic["m0"]["value"], geodetic["m1"]["value"])
    return centre + offsets @ zenith.basis
