"""What each of casacore's storage managers is known to allow.

casacore does not refuse what a manager cannot do. Removing one of the columns that share a Dysco
manager turns the others into noise, and Dysco knows its weights by their name alone, so renaming
them leaves a table that cannot be opened. A manager that is not listed here is allowed nothing.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_LOSSLESS = frozenset(
    {
        "StandardStMan",
        "IncrementalStMan",
        "StManAipsIO",
        "TiledShapeStMan",
        "TiledColumnStMan",
        "TiledCellStMan",
        "TiledDataStMan",
    }
)
_MANAGER_FILE = re.compile(r"table\.f(\d+)(\D.*)?")


@dataclass(frozen=True)
class Storage:
    """How one column of a plain table is stored."""

    column: str
    manager: str  # its type
    number: int  # its files are table.f<number>*
    shared: bool  # whether the manager holds other columns too

    @classmethod
    def of(cls, table: Any) -> dict[str, Storage]:
        """Return the storage of every column of a table, by the column's name."""
        return {
            column: cls(column, manager["TYPE"], manager["SEQNR"], len(manager["COLUMNS"]) > 1)
            for manager in table.getdminfo().values()
            for column in manager["COLUMNS"]
        }

    @property
    def lossless(self) -> bool:
        """Whether a cell can be written in place, and is read back as it was written."""
        return self.manager in _LOSSLESS

    @property
    def moves_cells(self) -> bool:
        """Whether overwriting a cell rearranges the file, which is sound again only once closed."""
        return self.manager in ("IncrementalStMan", "StManAipsIO")

    @property
    def quantised_weights(self) -> bool:
        """Whether it is Dysco's weights, which can only be rewritten, in the order of the rows."""
        return self.manager == "DyscoStMan" and self.column == "WEIGHT_SPECTRUM"

    @property
    def renamable(self) -> bool:
        """Whether a new name changes only the table's description, and no manager's file."""
        return self.lossless or (self.manager == "DyscoStMan" and not self.quantised_weights)

    @property
    def removable(self) -> bool:
        """Whether it has its files to itself, and so can go with no write to another column's."""
        return self.lossless and not self.shared


def manager_number(file: Path) -> int | None:
    """Return the number of the storage manager that a file of a table belongs to, if any."""
    match = _MANAGER_FILE.fullmatch(file.name)
    return int(match[1]) if match else None
