"""What the package raises, and the warnings that a result carries."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

# What other programs call our lens keys.
_OTHER_NAMES = {"gamma": "slope", "phi": "pa", "gamma_ext": "shear", "phi_ext": "shear_pa"}


class InputError(ValueError):
    """The input cannot be used; the message names the cause and the way out."""


class EvaluationError(ArithmeticError):
    """The evidence cannot be computed for this lens and strength."""


@dataclass(frozen=True)
class Notice:
    """A warning in a result: a stable code, and a message for people."""

    code: str
    message: str


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, pointing to the nearest one."""
    names = {candidate.lower(): candidate for candidate in known}
    names |= {other: ours for other, ours in _OTHER_NAMES.items() if ours in names.values()}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.0)[0]
    return InputError(
        f"unknown {kind} {name!r}; did you mean {names[nearest]!r}? "
        f"The known ones are {', '.join(dict.fromkeys(names.values()))}."
    )
