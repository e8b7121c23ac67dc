"""Write the `.samples.fits` file: the weighted samples of a lens's posterior."""

from __future__ import annotations

from pathlib import Path

from astropy.table import Table

from ..lens.keys import range_of
from ..search.spread import Spread
from .tables import write_tables

SAMPLES_FILE_FORMAT = 1


def write_samples_file(path: Path, spread: Spread) -> None:
    keys, rows = spread.space.reported, [lens.flat() for lens in spread.lenses]
    columns = {key: [row.get(key, 0.0) for row in rows] for key in keys}
    table = Table(columns | {"weight": spread.weights})
    for key in keys:
        table[key].unit = range_of(key).unit or None
    write_tables(
        path, "lensfit", SAMPLES_FILE_FORMAT, spread.space.start.origin, {"SAMPLES": table}
    )
