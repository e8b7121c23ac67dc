"""Write the `.samples.fits` file: the weighted samples of a lens's posterior."""

from __future__ import annotations

from pathlib import Path

from astropy.table import Table

from casa_lensmodel.inference.outcome import LensPosterior
from casa_lensmodel.models.mass.keys import range_of
from casa_lensmodel.products.tables import write_tables

SAMPLES_FILE_FORMAT = 1


def write_samples_file(path: Path, posterior: LensPosterior) -> None:
    """Write a table with a row for each sample, and a column for each key and for the weight."""
    keys = posterior.space.reported
    rows = [lens.flat() for lens in posterior.lenses]
    columns = {key: [row.get(key, 0.0) for row in rows] for key in keys}
    table = Table(columns | {"weight": posterior.weights})
    for key in keys:
        table[key].unit = range_of(key).unit or None
    write_tables(
        path, "lensfit", SAMPLES_FILE_FORMAT, posterior.space.start.origin, {"SAMPLES": table}
    )
