"""The records of a lens that pass between the stages of a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class Mode:
    """The rough place of a local maximum of the evidence."""

    vector: np.ndarray  # the lens, as a vector of a `ParameterSpace`
    strength: float  # the regularisation strength that suits it

    def to_state(self) -> dict[str, Any]:
        """Return the mode in a form that JSON, and so the journal, can hold."""
        return {"vector": self.vector.tolist(), "strength": self.strength}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Mode:
        """Return the mode whose `to_state` is `state`."""
        return cls(np.array(state["vector"]), state["strength"])


@dataclass(frozen=True)
class Candidate:
    """A lens that has been evaluated."""

    vector: np.ndarray
    solution: Solution
    cost: float  # -2 log (evidence times prior)

    @property
    def lens(self) -> Lens:
        """The lens of `solution`."""
        return self.solution.system.plane.lens

    @property
    def mode(self) -> Mode:
        """The same lens and strength, without the solution."""
        return Mode(self.vector, self.solution.strength)
