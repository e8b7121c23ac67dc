"""What either kind of scan hands on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.checks.convergence import poor_strength
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class ScanResult:
    """`maps` hold values at the masked pixels, with their unit; `solution` is the best model."""

    result: dict[str, Any]
    maps: dict[str, tuple[np.ndarray, str]]
    inverter: Inverter
    solution: Solution
    notices: list[Notice]


def strength_notices(inverter: Inverter, lens: Lens, given: float | None) -> list[Notice]:
    """Warn of a given strength that is far from the best.

    What an over-regularised source cannot fit, a scan takes for substructure.
    """
    if not given:
        return []
    best = inverter.invert(lens, None, given, inverter.layout.quick_logdet).strength
    return poor_strength(given, best)
