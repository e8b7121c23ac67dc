"""A task's XML description: its parameters, defaults, checks and help."""

from __future__ import annotations

import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from casa_lensmodel.base.bundled import bundled
from casa_lensmodel.base.errors import InputError, customary_spelling

_SCALARS: dict[str, tuple[tuple[type, ...], Callable[[str], Any], str]] = {
    "string": ((str,), str, "a string"),
    "int": ((int,), int, "a whole number"),
    "double": ((int, float), float, "a number"),
    "bool": ((bool,), lambda text: text == "True", "True or False"),
    "record": ((dict,), lambda _: {}, "a dict"),
}
# The options of parameters that take other values too, and so have no list of choices.
_KEYWORDS = {
    "stride": ("auto",),
    "strength": ("auto",),
    "spectralindex": ("auto",),
    "fluxscale": ("auto",),
    "offsets": ("auto",),
    "plotfile": ("auto",),
    "unlensed": ("auto", "none"),
    "sources": ("shared", "band"),
    "solint": ("inf", "int"),
    "cluster": ("local",),
}


def _fits(value: Any, kinds: list[str]) -> bool:
    """Say whether it has one of the types. A list may mix the items that they allow, as numbers
    and quantities; one of numbers may hold None, which the parameter's own reader judges.
    """
    if not isinstance(value, list):
        return any(type(value) in _SCALARS[kind][0] for kind in kinds if kind in _SCALARS)
    item_kinds = [kind.removesuffix("Vec") for kind in kinds if kind.endswith("Vec")]
    return bool(item_kinds) and all(
        "double" in item_kinds if item is None else _fits(item, item_kinds) for item in value
    )


def _text(element: Element, tag: str) -> str:
    return inspect.cleandoc(element.findtext(f"{{*}}{tag}", ""))


@dataclass(frozen=True)
class Parameter:
    name: str
    types: list[str]  # CASA's names
    default: Any
    summary: str
    details: str
    choices: list[str]
    limits: dict[str, float]  # "min" and "max"

    @classmethod
    def parse(cls, element: Element) -> Parameter:
        variant, value = element.find("{*}any"), element.findall("{*}value")[0]
        types = (
            element.attrib["type"] if variant is None else variant.attrib["limittypes"]
        ).split()
        kind = value.get("type", types[0])
        default = [] if kind.endswith("Vec") else _SCALARS[kind][1](value.text or "")
        choices = element.findall("{*}allowed[@kind='enum']/{*}value")
        limits = element.findall("{*}allowed[@kind='range']/{*}value")
        return cls(
            element.attrib["name"], types, default,
            _text(element, "shortdescription"), _text(element, "description"),
            [choice.text or "" for choice in choices],
            {limit.attrib["range"]: float(limit.text or "") for limit in limits},
        )  # fmt: skip

    def respelt(self, value: Any) -> Any:
        """Return `value`, with an option in any case as the task spells it, and with a lone string
        in a list if only a list will do.
        """
        if self.types == ["stringVec"] and isinstance(value, str):
            return [value] if value else []
        return customary_spelling(value, self.choices or _KEYWORDS.get(self.name, ()))

    def objection(self, value: Any) -> str:
        """What to give in place of `value`, or "" if it will do."""
        if not _fits(value, self.types):
            forms = ["a list" if kind.endswith("Vec") else _SCALARS[kind][2] for kind in self.types]
            return " or ".join(dict.fromkeys(forms))
        if self.choices and value not in self.choices:
            return "one of " + ", ".join(map(repr, self.choices))
        low, high = self.limits.get("min", -math.inf), self.limits.get("max", math.inf)
        if type(value) in (int, float) and not (low <= value <= high and math.isfinite(value)):
            if "max" in self.limits:
                return f"a number from {low:g} to {high:g}"
            return f"a number of at least {low:g}" if self.limits else "a finite number"
        return ""


@dataclass(frozen=True)
class Description:
    name: str
    group: str
    summary: str
    details: str
    example: str
    parameters: dict[str, Parameter]
    parents: dict[
        str, tuple[str, list[str]]
    ]  # a sub-parameter's parent, and the values that show it

    @classmethod
    def read(cls, name: str) -> Description:
        task = ElementTree.parse(bundled("xml", f"{name}.xml")).findall("{*}task")[0]
        parameters = [Parameter.parse(each) for each in task.findall("{*}input/{*}param")]
        parents: dict[str, tuple[str, list[str]]] = {}
        for when in task.findall("{*}input/{*}constraints/{*}when"):
            for equals in when.findall("{*}equals"):
                for child in equals.findall("{*}default"):
                    entry = parents.setdefault(child.attrib["param"], (when.attrib["param"], []))
                    entry[1].append(equals.attrib["value"])
        texts = [_text(task, tag) for tag in ("shortdescription", "description", "example")]
        by_name = {parameter.name: parameter for parameter in parameters}
        return cls(name, task.attrib["category"], texts[0], texts[1], texts[2], by_name, parents)

    def applies(self, name: str, values: Mapping[str, Any]) -> bool:
        """False for a sub-parameter that its parent's value hides."""
        if name not in self.parents:
            return True
        parent, showing = self.parents[name]
        return values[parent] in showing and self.applies(parent, values)

    def check(self, values: Mapping[str, Any]) -> None:
        for name, parameter in self.parameters.items():
            if wanted := parameter.objection(values[name]):
                raise InputError(f"{name} is {values[name]!r}; give {wanted}.")

    @property
    def help(self) -> str:
        entries = []
        for each in self.parameters.values():
            choices = f"One of {', '.join(map(repr, each.choices))}." if each.choices else ""
            text = " ".join(f"{each.summary}. {each.details} {choices}".split())
            body = textwrap.fill(text, 88, initial_indent="    ", subsequent_indent="    ")
            entries.append(f"{each.name} = {each.default!r}\n{body}")
        sections = (
            f"{self.name} ---- {self.summary}", self.details,
            "Parameters\n----------\n" + "\n".join(entries), f"Examples\n--------\n{self.example}",
        )  # fmt: skip
        return "\n\n".join(sections)
