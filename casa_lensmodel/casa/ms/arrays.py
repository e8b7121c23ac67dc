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

_MILLIMETRE = ("ALMA", "ALMASD", "ACA", "SMA", "CARMA", "NOEMA", "IRAM_PDB", "IRAM PDB")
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
    observatory: str
    positions: np.ndarray  # geocentric, in metres
    diameters: np.ndarray
    names: list[str]
    sefds: np.ndarray | None  # Jy, from a sixth column
    usual: dict[str, str]  # the observation that the file suggests

    @classmethod
    def read(cls, name: str) -> Array:
        """A path, the name of a file in data/, or that of one of CASA's."""
        path, rows = _find(name), []
        header: dict[str, str] = {}
        for number, line in enumerate(read_text(path).splitlines(), 1):
            if found := re.fullmatch(r"\s*#\s*(\w+)\s*=\s*(.*?)\s*", line):
                key, value = found[1].lower(), found[2]
                if header.setdefault(key, value) != value and key in _HEADER_KEYS:
                    raise InputError(f"line {number} of {path} sets {key} again; keep one.")
            elif words := line.split("#")[0].split():
                try:
                    x, y, z, diameter = map(float, words[:4])
                except ValueError:
                    diameter = 0.0
                if not (diameter > 0 and np.isfinite([x, y, z, diameter]).all()):
                    raise InputError(
                        f"cannot read line {number} of {path}; give x, y, z and diameter."
                    )
                rows.append(((x, y, z), diameter, words[4:], number))
        system = header.get("coordsys", "")[:3].upper()
        if len(rows) < 2 or system not in ("XYZ", "LOC", "UTM"):
            raise InputError(
                f"{path} is not an array; give two antennas or more, and a line '# coordsys=XYZ', "
                "or LOC or UTM."
            )
        places, diameters, extras, lines = zip(*rows, strict=True)
        observatory = header.get("observatory", path.stem)
        names = [words[0] if words else f"A{k:02d}" for k, words in enumerate(extras)]
        usual = {"frequency": "230GHz", "bandwidth": "2GHz"}
        usual = (
            usual
            if observatory.upper() in _MILLIMETRE
            else {"frequency": "5GHz", "bandwidth": "32MHz"}
        )
        usual |= {"nchan": "1", "duration": "2h", "integration": "60s"}
        return cls(
            observatory, _geocentric(np.array(places), system, observatory, path),
            np.array(diameters), names, _sefds(extras, lines, path),
            {key: header.get(key, value) for key, value in usual.items()},
        )  # fmt: skip


def _sefds(extras: Sequence[list[str]], lines: Sequence[int], path: Path) -> np.ndarray | None:
    """Return the SEFDs in Jy, from the words after each diameter; None if no line has one.

    Some of CASA's files have a second name in that column. Once any line has a number after its
    name, every line must have an SEFD.
    """
    if not any(re.match(r"[-+]?\.?\d", word) for words in extras for word in words[1:]):
        return None
    sefds = []
    for words, line in zip(extras, lines, strict=True):
        has_unit = len(words) > 2 and words[2].lower().endswith("jy")
        text = "".join(words[1:3] if has_unit else words[1:2])
        try:
            sefds.append(positive(text, "the SEFD", "Jy"))
        except InputError:
            raise InputError(
                f"the SEFD on line {line} of {path} is {repr(text) if text else 'missing'}; give "
                "each antenna a name of one word and then a positive SEFD in Jy, or give none any."
            ) from None
    return np.array(sefds)


def _find(name: str) -> Path:
    given, ours = Path(os.path.expanduser(name)), bundled("data", "")
    places = [given] if given.suffix == ".cfg" or len(given.parts) > 1 else []
    for folder in (ours, Path(tools().ctsys.resolve("alma/simmos"))):
        stem = name.removesuffix(".cfg")
        places += [folder / f"{stem}.cfg", folder / f"{stem.lower()}.cfg"]
    if found := next((path for path in (*places, given) if path.is_file()), None):
        return found
    raise InputError(
        f"there is no array {name!r}; give "
        f"{', '.join(sorted(p.stem for p in ours.glob('*.cfg')))}, "
        "one of CASA's, such as vla.a.cfg, or the path of a .cfg file."
    )


def _geocentric(places: np.ndarray, system: str, observatory: str, path: Path) -> np.ndarray:
    if system == "XYZ":
        return places
    if system == "UTM":
        tasks()
        from casatasks.private.simutil import simutil

        # CASA's reader takes plain text alone, with no blank line and no indented comment.
        lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
        with TemporaryDirectory() as folder:
            (tidy := Path(folder) / "array.cfg").write_text("\n".join(lines), encoding="utf-8")
            try:
                return np.column_stack(simutil().readantenna(str(tidy))[:3])
            except Exception as error:
                raise InputError(
                    f"CASA cannot convert the UTM positions of {path} ({error}); check its lines "
                    "'# datum=', '# zone=' and '# hemisphere='."
                ) from None
    measures = tools().measures()
    if observatory.upper() not in map(str.upper, measures.obslist()):
        raise InputError(
            f"CASA does not know the observatory {observatory!r} of {path}; name one that it "
            "does, or give geocentric positions with '# coordsys=XYZ'."
        )
    site = measures.observatory(observatory)
    centre = measures.addxvalue(measures.measure(site, "ITRF"))["value"]
    geodetic = measures.measure(site, "WGS84")
    return centre + places @ Direction("", geodetic["m0"]["value"], geodetic["m1"]["value"]).basis
