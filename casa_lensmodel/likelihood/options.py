"""The user's choices of how a source is inverted, and the checks on them."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field

from casa_lensmodel.base.errors import InputError, choose, customary_spelling
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.source.pixellated.priors import PRIORS

CHOICES = {
    "regularization": tuple(PRIORS),
    "logdet": ("auto", "exact", "corrected", "preconditioner"),
    "solver": ("auto", "petsc", "scipy", "dense", "mumps", "superlu"),
    "nufft": ("auto", "gpu", "ducc0"),
}


@dataclass(frozen=True)
class Options:
    """The parameters of `lensinvert` that define the linear problem."""

    regularization: str = "curvature"
    stride: int | str = "auto"
    logdet: str = "auto"
    # These change the answers only by rounding, so they do not count in a checkpoint's key.
    solver: str = field(default="auto", compare=False)
    tolerance: float = field(default=1e-8, compare=False)
    maxiter: int = field(default=2000, compare=False)
    nufft: str = field(default="auto", compare=False)
    nthreads: int = field(default=0, compare=False)
    adaptive: bool = False

    def __post_init__(self) -> None:
        """Put the names into their usual spelling, and refuse values that cannot work."""
        for name, allowed in CHOICES.items():
            object.__setattr__(self, name, choose(name, getattr(self, name), allowed))
        object.__setattr__(self, "stride", customary_spelling(self.stride, ["auto"]))
        if self.stride != "auto":
            _require_whole_number("stride", self.stride, least=1)
        _require_whole_number("maxiter", self.maxiter, least=1)
        _require_whole_number("nthreads", self.nthreads, least=0)
        if self.adaptive not in (True, False):
            raise InputError(f"adaptive is {self.adaptive!r}; give True or False.")
        if not isinstance(self.tolerance, numbers.Real) or not 0 < self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance!r}; give a number between 0 and 1.")


def _require_whole_number(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")


def parse_strength(strength: float | str) -> float | None:
    """Return a task's `strength` as a positive number in arcsec^4/Jy^2, or None for "auto"."""
    if isinstance(strength, str) and strength.strip().lower() == "auto":
        return None
    try:
        value = to_number(strength, "strength", "arcsec4 / Jy2")
        if value > 0:
            return value
    except InputError:
        pass  # The message below names both kinds of value that are allowed.
    raise InputError(f"strength is {strength!r}; give 'auto' or a positive number.")
