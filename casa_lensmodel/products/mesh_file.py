"""Write the `.mesh.fits` file: the source without resampling."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.products.tables import write_tables

MESH_FILE_FORMAT = 1


def write_mesh_file(
    path: Path, task: str, measured: Measurements, planes: np.ndarray | None
) -> None:
    """Write the tables of the vertices and the triangles of the source's mesh.

    `planes` is the brightness of a cube in Jy/arcsec^2, as [vertex, channel, Stokes parameter].
    """
    solution = measured.solution
    casting_pixels = measured.inverter.pixels[measured.inverter.layout.casting]
    vertices = Table()
    vertices["DRA"] = Column(solution.vertices[:, 0], unit="arcsec")
    vertices["DDEC"] = Column(solution.vertices[:, 1], unit="arcsec")
    vertices["BRIGHTNESS"] = Column(solution.brightness, unit="Jy/arcsec2")
    vertices["SIGMA"] = Column(measured.sigma, unit="Jy/arcsec2")
    vertices["DETECTED"] = Column(measured.region)
    vertices["IMAGE_DRA"] = Column(casting_pixels[:, 0], unit="arcsec")
    vertices["IMAGE_DDEC"] = Column(casting_pixels[:, 1], unit="arcsec")
    if planes is not None:
        vertices["PLANES"] = Column(planes, unit="Jy/arcsec2")
    is_real = measured.plane.mesh.is_real
    triangles = Table({"VERTICES": solution.triangles, "SEEN": measured.seen[is_real]})
    tables = {"VERTICES": vertices, "TRIANGLES": triangles}
    write_tables(path, task, MESH_FILE_FORMAT, measured.plane.lens.origin, tables)
