"""Array configurations, in the `.cfg` format of CASA's simulator."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..bundled import bundled
from ..errors import InputError
from ..sky import Direction
from ..text import read_text
from .startup import tasks, tools

_MILLIMETRE = ("ALMA", "ALMASD", "ACA", "SMA", "CARMA", "NOEMA", "IRAM_PDB", "IRAM PDB")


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
        path, rows, header = _find(name), [], {}
        for number, line in enumerate(read_text(path).splitlines(), 1):
            if found := re.fullmatch(r"\s*#\s*(\w+)\s*=\s*(.*?)\s*", line):
                header[found[1].lower()] = found[2]
            elif words := line.split("#")[0].split():
                try:
                    x, y, z, diameter = map(float, words[:4])
                except ValueError:
                    diameter = 0.0
                if not (diameter > 0 and np.isfinite([x, y, z, diameter]).all()):
                    raise InputError(
                        f"cannot read line {number} of {path}; give x, y, z and diameter."
                    )
                rows.append(((x, y, z), diameter, words[4:]))
        system = header.get("coordsys", "")[:3].upper()
        if len(rows) < 2 or system not in ("XYZ", "LOC", "UTM"):
            raise InputError(
                f"{path} is not an array; give two antennas or more, and a line '# coordsys=XYZ', "
                "or LOC or UTM."
            )
        places, diameters, extras = zip(*rows, strict=True)
        observatory = header.get("observatory", path.stem)
        names = [words[0] if words else f"A{k:02d}" for k, words in enumerate(extras)]
        sefds = [words[1] if len(words) > 1 else "" for words in extras]
        numeric = all(re.fullmatch(r"\d+\.?\d*", each) and float(each) > 0 for each in sefds)
        usual = {"frequency": "230GHz", "bandwidth": "2GHz"}
        usual = (
            usual
            if observatory.upper() in _MILLIMETRE
            else {"frequency": "5GHz", "bandwidth": "32MHz"}
        )
        usual |= {"nchan": "1", "duration": "2h", "integration": "60s"}
        return cls(
            observatory, _geocentric(np.array(places), system, observatory, path),
            np.array(diameters), names, np.array(sefds, float) if numeric else None,
            {key: header.get(key, value) for key, value in usual.items()},
        )  # fmt: skip


def _find(name: str) -> Path:
    given, ours = Path(name).expanduser(), bundled("data", "")
    places = [given] if given.suffix == ".cfg" or len(given.parts) > 1 else []
    for folder in (ours, Path(tools().ctsys.resolve("alma/simmos"))):
        places.append(folder / f"{name.removesuffix('.cfg')}.cfg")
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

        return np.column_stack(simutil().readantenna(str(path))[:3])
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
