"""The result of any kind of scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.checks.convergence import poor_strength
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.substructure.settings import CANDIDATES
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measurements import SolutionImages
from casa_lensmodel.models.mass.lens import Lens, Subhalo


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
    """What a scan found. `space` and `fitted` are those of its best model."""

    candidates: Sequence[Candidate]  # the best comes first
    maps: dict[str, ScanMap]  # by the suffixes of their products
    space: ParameterSpace
    fitted: SolutionImages | MeasuredComposite
    strength: float  # of the mesh
    threshold: float  # the gain in log evidence that counts as significant
    notices: list[Notice]
    further: dict[str, Any]  # the keys of the task's result that depend on the kind of scan

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the task's result that describe the search and its best model."""
        return self.further | {
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "threshold": self.threshold,
            "free": self.space.keys,
            "priors": self.space.given_priors,
            "lens": self.fitted.lens.to_dict(),
            "strength": self.strength,
            "chi2": self.fitted.chi2,
            "unlensed": self.fitted.unlensed(),
        }


def many_subhalos_notice() -> Notice:
    """Return the warning that a scan has found as many subhaloes as it looks for."""
    message = (
        f"The scan stops at {CANDIDATES.most_subhalos} subhaloes. So many more often mean that the "
        "smooth lens, the calibration or the weights are wrong. To go on, scan this result."
    )
    return Notice("many_subhalos", message)


def unfitted_notice(halo: Subhalo, error: Exception) -> Notice:
    """Return the warning that the fit of a candidate has failed."""
    message = (
        f"The candidate at dra={halo.dra:.4g}, ddec={halo.ddec:.4g} arcsec could not be fitted "
        f"({error}). It is listed with its linear gain, and may be real. Add it to the lens, and "
        "free its keys in lensfit."
    )
    return Notice("not_converged", message)


def strength_notices(inverter: Inverter, lens: Lens, strength: float | None) -> list[Notice]:
    """Return a warning if the user gave a `strength`, and it is far from the best.

    What an over-regularised source cannot fit, a scan takes for substructure.
    """
    if not strength:
        return []
    best = inverter.invert(lens, None, strength, inverter.layout.quick_logdet).strength
    return poor_strength(strength, best)
