"""CASA's selection syntax, resolved to rows and channels."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..errors import InputError, unknown
from .skeleton import STANDARD_COLUMNS, missing_subtables, write_skeleton
from .startup import tools

_DATA_COLUMNS = ("corrected", "data", "residual", "residual_data")
_MS_TOOL_NAMES = {
    "field": "field", "spw": "spw", "antenna": "baseline", "timerange": "time",
    "uvrange": "uvdist", "scan": "scan", "intent": "scanintent", "observation": "observation",
}  # fmt: skip


@dataclass(frozen=True)
class Selection:
    """The selection parameters of a task, for one Measurement Set."""

    field: str = ""
    spw: str = ""
    antenna: str = ""
    timerange: str = ""
    uvrange: str = ""
    scan: str = ""
    intent: str = ""
    observation: str = ""
    datacolumn: str = "corrected"

    def __post_init__(self) -> None:
        if self.datacolumn not in _DATA_COLUMNS:
            raise unknown("datacolumn", self.datacolumn, _DATA_COLUMNS)

    @property
    def expressions(self) -> dict[str, str]:
        """Those that are not empty, by the names of the task parameters."""
        given = asdict(self)
        return {name: given[name] for name in _MS_TOOL_NAMES if given[name].strip()}

    def resolve(self, path: Path, contents: str) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        """The sorted rows (None for all), and the channels of each window that has a choice.

        `contents` describes the set, for the message if nothing matches.
        """
        if not self.expressions:
            return None, {}
        if not missing_subtables(path):
            return self._resolve(path, path, contents)
        with TemporaryDirectory() as folder:
            columns = set(STANDARD_COLUMNS) - {"FLAG", "WEIGHT", "SIGMA"}
            write_skeleton(path, proxy := Path(folder) / "proxy.ms", None, columns)
            return self._resolve(proxy, path, contents)

    def _resolve(
        self, opened: Path, path: Path, contents: str
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        ms, reason = tools().ms(), "no row matches"
        try:
            ms.open(str(opened))
            if ms.msselect({_MS_TOOL_NAMES[name]: text for name, text in self.expressions.items()}):
                rows = np.sort(np.atleast_1d(ms.range(["rows"])["rows"]).astype(np.int64))
                channels: dict[int, np.ndarray] = {}
                for spw, first, last, step in ms.msselectedindices()["channel"].tolist():
                    more = np.arange(first, last + 1, max(step, 1))
                    channels[spw] = np.union1d(channels.get(spw, more), more)
                return rows, channels
        except RuntimeError as error:
            reason = " ".join(str(error).split())
        finally:
            ms.done()
        asked = ", ".join(f"{name}={text!r}" for name, text in self.expressions.items())
        raise InputError(
            f"the selection {asked} is empty, or names something absent, in {path} "
            f"({reason}). It has {contents}; listobs shows the rest."
        )
