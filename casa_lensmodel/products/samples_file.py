"""Write the `.samples.fits` file: the weighted samples of a lens's posterior."""

from __future__ import annotations

from pathlib import Path

from astropy.table import Table

from ..lens.model import RANGES
from ..search.spread import Spread
from .tables import write_tables

SAMPLES_FILE_FORMAT = 1


def write_samples_file(path: Path, spread: Spread) -> None:
    rows = [lens.to_dict() for lens in spread.lenses]
    columns = {key: [row[key] for row in rows] for key in RANGES}
    table = Table(columns | {"weight": spread.weights})
    for key, allowed in RANGES.items():
        table[key].unit = allowed.unit or None
    write_tables(
        path, "lensfit", SAMPLES_FILE_FORMAT, spread.space.start.origin, {"SAMPLES": table}
    )
