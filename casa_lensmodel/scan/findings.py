"""What either kind of scan hands on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Notice
from ..inversion.inverter import Inverter
from ..inversion.solution import Solution


@dataclass(frozen=True)
class Findings:
    """`maps` hold values at the masked pixels, with their unit; `solution` is the best model."""

    result: dict[str, Any]
    maps: dict[str, tuple[np.ndarray, str]]
    inverter: Inverter
    solution: Solution
    notices: list[Notice]
