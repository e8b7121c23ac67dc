"""Write the `.mesh.fits` file: the source without resampling."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from casa_lensmodel.likelihood.measured_source import MeasuredSource
from casa_lensmodel.models.source.pixellated.flux import seen_triangles
from casa_lensmodel.products.tables import write_tables

MESH_FILE_FORMAT = 1


def write_mesh_file(
    path: Path, task: str, measured: MeasuredSource, planes: np.ndarray | None
) -> None:
    """Write the tables of the vertices and the triangles of the source's mesh.

    `planes` is the brightness of a cube in Jy/arcsec^2, as [vertex, channel, Stokes parameter].
    """
    source = measured.on_mesh()
    mesh = source.plane.mesh
    inverter = measured.inverter
    casting_pixels = inverter.pixels[inverter.layout.casting]
    vertices = Table()
    vertices["DRA"] = Column(mesh.points[: mesh.nvertices, 0], unit="arcsec")
    vertices["DDEC"] = Column(mesh.points[: mesh.nvertices, 1], unit="arcsec")
    vertices["BRIGHTNESS"] = Column(source.brightness, unit="Jy/arcsec2")
    vertices["SIGMA"] = Column(source.sigma, unit="Jy/arcsec2")
    vertices["DETECTED"] = Column(source.detected)
    vertices["IMAGE_DRA"] = Column(casting_pixels[:, 0], unit="arcsec")
    vertices["IMAGE_DDEC"] = Column(casting_pixels[:, 1], unit="arcsec")
    if planes is not None:
        vertices["PLANES"] = Column(planes, unit="Jy/arcsec2")
    seen = seen_triangles(source.plane, inverter.layout.stride * inverter.data.grid.cell_arcsec)
    triangles = Table({"VERTICES": mesh.triangles[mesh.is_real], "SEEN": seen[mesh.is_real]})
    tables = {"VERTICES": vertices, "TRIANGLES": triangles}
    write_tables(path, task, MESH_FILE_FORMAT, measured.lens.origin, tables)
