"""FITS files of tables that say which task made them, and show whether they were edited."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from casa_lensmodel.version import __version__


def _digest(hdus: fits.HDUList) -> str:
    """Return a hash of the values in all the tables."""
    tables = [hdu.data for hdu in hdus[1:]]
    columns = [np.asarray(table[name], float) for table in tables for name in table.names]
    return hashlib.sha256(b"".join(column.tobytes() for column in columns)).hexdigest()[:32]


def write_tables(
    path: Path, task: str, version: int, origin: str, tables: Mapping[str, Table]
) -> None:
    """Write each table as a named extension, and sign the file with the task and a digest.

    `version` is that of the file's format, and `origin` is the direction from which offsets count.
    """
    extensions = (fits.BinTableHDU(table, name=name) for name, table in tables.items())
    hdus = fits.HDUList([fits.PrimaryHDU(), *extensions])
    hdus[0].header.update(
        FORMAT=(version, "of this file"),
        CREATOR=f"casa_lensmodel {__version__}",
        LENSORIG=(origin, "of DRA, DDEC"),
        LENSTASK=task,
        LENSHASH=_digest(hdus),
    )
    hdus.writeto(path)


def tables_author(path: Path) -> tuple[str, bool]:
    """Return the task that wrote the file ("" if none did), and whether it is unedited."""
    with fits.open(path) as hdus:
        header = hdus[0].header
        unedited = "LENSHASH" in header and header["LENSHASH"] == _digest(hdus)
        return header.get("LENSTASK", ""), unedited
