"""Read a task's arguments from words such as vis=a.ms and fixed='{slope: 2}'."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Sequence
from typing import Any

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.tasks.framework.description import Description, Parameter

_CONSTANTS = {"true": True, "false": False, "null": None}
_WHOLE_NUMBERS = re.compile(r"\[\s*(?:(?:0|[1-9]\d*)\s*,\s*)*(?:0|[1-9]\d*)\s*\]")
_SELECTIONS = ("field", "spw", "antenna", "scan", "observation")
# Within brackets: a quoted string, or else a word that runs to the next mark. Braces and colons are
# marks only in a text that holds a dict.
_DICT_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^\s\[\]{},:][^\[\]{},:]*""")
_LIST_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^\s\[\],][^\[\],]*""")


def _scalar(word: str) -> Any:
    """Return the constant, quoted string or number that a word spells, or else the word."""
    if word.lower() in _CONSTANTS:
        return _CONSTANTS[word.lower()]
    if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"":
        return word[1:-1]
    if re.fullmatch(r"[-+.\deE]+", word):
        for number_type in (int, float):
            with contextlib.suppress(ValueError):
                return number_type(word)
    return word


def _nested(text: str, as_text: bool) -> Any:
    """Return a list or dict that is written as in Python or JSON, where strings need no quotes.

    With `as_text` every item is a string, even if it looks like a number.
    """

    def as_literal(item: re.Match[str]) -> str:
        word = item[0].strip()
        if as_text and word[0] not in "'\"":
            return repr(word)
        return repr(_scalar(word))

    try:
        return ast.literal_eval(_LIST_ITEM.sub(as_literal, text) if as_text else text)
    except (ValueError, SyntaxError):
        item_pattern = _DICT_ITEM if "{" in text else _LIST_ITEM
        return ast.literal_eval(item_pattern.sub(as_literal, text))


def parse_value(parameter: Parameter, text: str) -> Any:
    """Return the value that `text` spells, as the types of the parameter suggest."""
    types = set(parameter.types)
    if types == {"string"}:
        return text
    if parameter.name == "redshifts":
        text = re.sub("(?i)none", "null", text)
    if text.startswith(("[", "{")):
        try:
            if parameter.name in _SELECTIONS and _WHOLE_NUMBERS.fullmatch(text):
                return ast.literal_eval(text)
            holds_names = "stringVec" in types and types <= {"string", "stringVec"}
            return _nested(text, holds_names or parameter.name in _SELECTIONS)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            raise InputError(
                f"cannot read {parameter.name}={text}; close its brackets, and quote "
                "the whole for the shell, as in fixed='{slope: 2}' or redshifts='[0.35, 3.2]'."
            ) from None
    if "," in text and types & {"intVec", "doubleVec"} and parameter.name not in _SELECTIONS:
        return [_scalar(word.strip()) for word in text.split(",")]
    if "string" in types and "double" not in types and parameter.default != "auto":
        return text  # a selection such as field=007 is a name
    return _scalar(text)


def parse_arguments(description: Description, words: Sequence[str]) -> dict[str, Any]:
    """Return the keyword arguments of a task, from its name=value words."""
    arguments = {}
    for word in words:
        name, equals, text = word.removeprefix("--").partition("=")
        if not equals:
            raise InputError(
                f"{word!r} is not name=value. Write no space round the =, and put quotes round a "
                "value that holds spaces."
            )
        if name not in description.parameters:
            raise unknown(f"parameter of {description.name}:", name, description.parameters)
        if name in arguments:
            raise InputError(
                f"{name} is given twice; give it once, and put quotes round a value in braces."
            )
        arguments[name] = parse_value(description.parameters[name], text.strip())
    return arguments
