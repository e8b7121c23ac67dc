"""Write the `.mesh.fits` file: the source without resampling."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.table import Table

from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.products.tables import write_tables

MESH_FILE_FORMAT = 1


def write_mesh_file(
    path: Path, task: str, measured: Measurements, planes: np.ndarray | None
) -> None:
    """`planes` is the brightness by [vertex, channel, Stokes parameter]."""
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
    columns |= {} if planes is None else {"PLANES": (planes, "Jy/arcsec2")}
    values, units = zip(*columns.values(), strict=True)
    vertices = Table(list(values), names=list(columns), units=units)
    triangles = Table({"VERTICES": solution.triangles, "SEEN": measured.seen[mesh.is_real]})
    tables = {"VERTICES": vertices, "TRIANGLES": triangles}
    write_tables(path, task, MESH_FILE_FORMAT, measured.plane.lens.origin, tables)
