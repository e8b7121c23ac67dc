"""What the package raises, and the warnings that a result carries."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

# What other programs call our lens keys.
_OTHER_NAMES = {"gamma": "slope", "phi": "pa", "gamma_ext": "shear", "phi_ext": "shear_pa"}
_LONGEST_MESSAGE = 4000
_LEAST_LIKENESS = 0.66  # difflib's ratio; one wrong letter in three leaves just more


class InputError(ValueError):
    """The input cannot be used; the message names the cause and the way out."""

    def __str__(self) -> str:
        """Return the message, less its middle if it quotes a huge value."""
        message, half = super().__str__(), _LONGEST_MESSAGE // 2
        if len(message) <= _LONGEST_MESSAGE:
            return message
        return f"{message[:half]} ... {message[-half:]}"


class EvaluationError(ArithmeticError):
    """The evidence cannot be computed for this lens and strength."""


@dataclass(frozen=True)
class Notice:
    """A warning in a result: a stable code, and a message for people."""

    code: str
    message: str


def customary_spelling(word: object, known: Iterable[str]) -> Any:
    """Return the one of `known` that `word` is in another case, or else `word` itself."""
    if not isinstance(word, str):
        return word
    return next((option for option in known if option.lower() == word.strip().lower()), word)


def choose(kind: str, word: object, known: Collection[str]) -> str:
    """Return the one of `known` that `word` names in any case, or refuse it."""
    option = customary_spelling(word, known)
    if not isinstance(option, str) or option not in known:
        raise unknown(kind, word, known)
    return option


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not among `known`."""
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


def nearest_name(name: object, known: Iterable[str]) -> str | None:
    """Return the one of `known` of which a name may be a misspelling, if there is one."""
    names = {candidate.lower(): candidate for candidate in known}
    names |= {other: ours for other, ours in _OTHER_NAMES.items() if ours in names.values()}
    word = str(name)[:100].lower()
    matches = difflib.get_close_matches(word, names, n=1, cutoff=_LEAST_LIKENESS)
    return names[matches[0]] if matches else None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, pointing to any near one."""
    known = list(dict.fromkeys(known))
    nearest = nearest_name(name, known)
    hint = f"; did you mean {nearest!r}?" if nearest else "."
    return InputError(f"unknown {kind} {name!r}{hint} The known ones are {', '.join(known)}.")
