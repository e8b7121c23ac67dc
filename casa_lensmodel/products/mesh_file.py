"""Write the `.mesh.fits` file: the source without resampling."""

from __future__ import annotations

import hashlib
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..inversion.measurements import Measurements
from ..version import __version__

MESH_FILE_FORMAT = 1


def _digest(hdus: fits.HDUList) -> str:
    tables = [hdu.data for hdu in hdus[1:]]
    columns = [np.asarray(table[name], float) for table in tables for name in table.names]
    return hashlib.sha256(b"".join(column.tobytes() for column in columns)).hexdigest()[:32]


def write_mesh_file(path: Path, task: str, measured: Measurements) -> None:
    solution, inverter, mesh = measured.solution, measured.inverter, measured.plane.mesh
    columns = {
        "DRA": (solution.vertices[:, 0], "arcsec"),
        "DDEC": (solution.vertices[:, 1], "arcsec"),
        "BRIGHTNESS": (solution.brightness, "Jy/arcsec2"),
        "SIGMA": (measured.sigma, "Jy/arcsec2"),
        "DETECTED": (measured.region, None),
        "IMAGE_DRA": (inverter.pixels[inverter.layout.casting, 0], "arcsec"),
        "IMAGE_DDEC": (inverter.pixels[inverter.layout.casting, 1], "arcsec"),
    }
    values, units = zip(*columns.values(), strict=True)
    vertices = Table(list(values), names=list(columns), units=units)
    triangles = Table({"VERTICES": solution.triangles, "SEEN": measured.seen[mesh.is_real]})
    hdus = fits.HDUList([
        fits.PrimaryHDU(),
        fits.BinTableHDU(vertices, name="VERTICES"),
        fits.BinTableHDU(triangles, name="TRIANGLES"),
    ])  # fmt: skip
    hdus[0].header.update(
        FORMAT=(MESH_FILE_FORMAT, "of this file"),
        CREATOR=f"casa_lensmodel {__version__}",
        LENSORIG=(measured.plane.lens.origin, "of DRA, DDEC"),
        LENSTASK=task,
        LENSHASH=_digest(hdus),
    )
    hdus.writeto(path)


def mesh_file_author(path: Path) -> tuple[str, bool]:
    """The task that wrote the file ("" if none did), and whether it is unedited."""
    with fits.open(path) as hdus:
        header = hdus[0].header
        return header.get("LENSTASK", ""), "LENSHASH" in header and header["LENSHASH"] == _digest(
            hdus
        )
