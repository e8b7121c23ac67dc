"""The result of either kind of scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.checks.convergence import poor_strength
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens


class Candidate(Protocol):
    """A possible piece of substructure: a subhalo, or a peak of the corrected convergence."""

    @property
    def significant(self) -> bool:
        """Whether it passes the threshold."""

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in the `candidates` of the task's result."""


class ScanMap(NamedTuple):
    """A value at each masked pixel, and their unit as CASA spells it."""

    values: np.ndarray
    unit: str = ""


@dataclass(frozen=True)
class ScanResult:
    """What a scan found. `space`, `inverter` and `solution` are those of its best model."""

    candidates: Sequence[Candidate]  # the best comes first
    maps: dict[str, ScanMap]  # by the suffixes of their products
    space: ParameterSpace
    inverter: Inverter
    solution: Solution
    notices: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the task's result that depend on the kind of scan."""
        return {
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "free": self.space.keys,
            "priors": self.space.given_priors,
        }


def strength_notices(inverter: Inverter, lens: Lens, strength: float | None) -> list[Notice]:
    """Return a warning if the user gave a `strength`, and it is far from the best.

    What an over-regularised source cannot fit, a scan takes for substructure.
    """
    if not strength:
        return []
    best = inverter.invert(lens, None, strength, inverter.layout.quick_logdet).strength
    return poor_strength(strength, best)
