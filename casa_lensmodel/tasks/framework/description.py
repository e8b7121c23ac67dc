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


@dataclass(frozen=True)
class _ScalarType:
    """One of CASA's types that is not a list."""

    python_types: tuple[type, ...]
    parse: Callable[[str], Any]  # the text of a default in the XML
    in_words: str


_SCALARS = {
    "string": _ScalarType((str,), str, "a string"),
    "int": _ScalarType((int,), int, "a whole number"),
    "double": _ScalarType((int, float), float, "a number"),
    "bool": _ScalarType((bool,), lambda text: text == "True", "True or False"),
    "record": _ScalarType((dict,), lambda _: {}, "a dict"),
}
_HELP_WIDTH = 88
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


def _fits(value: Any, types: list[str]) -> bool:
    """Say whether a value has one of CASA's `types`.

    A list may mix the items that the types allow, such as numbers and quantities. A list of numbers
    may hold None, which the reader of that parameter judges.
    """
    if not isinstance(value, list):
        return any(type(value) in _SCALARS[name].python_types for name in types if name in _SCALARS)
    item_types = [name.removesuffix("Vec") for name in types if name.endswith("Vec")]
    if not item_types:
        return False
    if "double" in item_types:
        value = [item for item in value if item is not None]
    return all(_fits(item, item_types) for item in value)


def _text(element: Element, tag: str) -> str:
    """Return the text of the child `tag`, without its indentation, or "" if there is none."""
    return inspect.cleandoc(element.findtext(f"{{*}}{tag}", ""))


@dataclass(frozen=True)
class Parameter:
    """One parameter of a task, as its `<param>` element describes it."""

    name: str
    types: list[str]  # CASA's names
    default: Any
    summary: str
    details: str
    choices: list[str]  # empty if any value of its types will do
    limits: dict[str, float]  # "min" and "max"

    @classmethod
    def parse(cls, element: Element) -> Parameter:
        """Return the parameter of a `<param>` element."""
        variant = element.find("{*}any")
        if variant is None:
            types = element.attrib["type"].split()
        else:
            types = variant.attrib["limittypes"].split()
        value = element.findall("{*}value")[0]
        default_type = value.get("type", types[0])
        if default_type.endswith("Vec"):
            default = []
        else:
            default = _SCALARS[default_type].parse(value.text or "")
        choices = element.findall("{*}allowed[@kind='enum']/{*}value")
        limits = element.findall("{*}allowed[@kind='range']/{*}value")
        return cls(
            name=element.attrib["name"],
            types=types,
            default=default,
            summary=_text(element, "shortdescription"),
            details=_text(element, "description"),
            choices=[choice.text or "" for choice in choices],
            limits={limit.attrib["range"]: float(limit.text or "") for limit in limits},
        )

    @property
    def help(self) -> str:
        """Its summary, details and choices, on one line."""
        choices = f"One of {', '.join(map(repr, self.choices))}." if self.choices else ""
        return " ".join(f"{self.summary}. {self.details} {choices}".split())

    def respelt(self, value: Any) -> Any:
        """Return `value` as the task spells it.

        An option may be given in any case, and a lone string may stand for a list of one.
        """
        if self.types == ["stringVec"] and isinstance(value, str):
            return [value] if value else []
        return customary_spelling(value, self.choices or _KEYWORDS.get(self.name, ()))

    def objection(self, value: Any) -> str:
        """Return what to give in place of `value`, or "" if it will do."""
        if not _fits(value, self.types):
            forms = [
                "a list" if name.endswith("Vec") else _SCALARS[name].in_words for name in self.types
            ]
            return " or ".join(dict.fromkeys(forms))
        if self.choices and value not in self.choices:
            return "one of " + ", ".join(map(repr, self.choices))
        low = self.limits.get("min", -math.inf)
        high = self.limits.get("max", math.inf)
        if type(value) in (int, float) and not (low <= value <= high and math.isfinite(value)):
            if "max" in self.limits:
                return f"a number from {low:g} to {high:g}"
            return f"a number of at least {low:g}" if self.limits else "a finite number"
        return ""


@dataclass(frozen=True)
class Parent:
    """The parameter on which a sub-parameter depends."""

    name: str
    values: list[str]  # those for which the sub-parameter applies


def _read_parents(task: Element) -> dict[str, Parent]:
    """Return the parent of each sub-parameter, from the task's `<constraints>`."""
    parents: dict[str, Parent] = {}
    for when in task.findall("{*}input/{*}constraints/{*}when"):
        for equals in when.findall("{*}equals"):
            for child in equals.findall("{*}default"):
                parent = parents.setdefault(child.attrib["param"], Parent(when.attrib["param"], []))
                parent.values.append(equals.attrib["value"])
    return parents


@dataclass(frozen=True)
class Description:
    """A task, as its XML file describes it."""

    name: str
    group: str  # its category in CASA's `taskhelp`
    summary: str
    details: str
    example: str
    parameters: dict[str, Parameter]
    parents: dict[str, Parent]  # by the name of each sub-parameter

    @classmethod
    def read(cls, name: str) -> Description:
        """Return the description of the task `name`, from the XML that comes with the package."""
        task = ElementTree.parse(bundled("xml", f"{name}.xml")).findall("{*}task")[0]
        parameters = [Parameter.parse(element) for element in task.findall("{*}input/{*}param")]
        return cls(
            name=name,
            group=task.attrib["category"],
            summary=_text(task, "shortdescription"),
            details=_text(task, "description"),
            example=_text(task, "example"),
            parameters={parameter.name: parameter for parameter in parameters},
            parents=_read_parents(task),
        )

    def applies(self, name: str, values: Mapping[str, Any]) -> bool:
        """Say whether a parameter is used. The value of a sub-parameter's parent may hide it."""
        if name not in self.parents:
            return True
        parent = self.parents[name]
        return values[parent.name] in parent.values and self.applies(parent.name, values)

    def check(self, values: Mapping[str, Any]) -> None:
        """Refuse the first value that has the wrong type, or is outside its choices or limits."""
        for name, parameter in self.parameters.items():
            wanted = parameter.objection(values[name])
            if wanted:
                raise InputError(f"{name} is {values[name]!r}; give {wanted}.")

    @property
    def help(self) -> str:
        """The text that `help(task)` shows."""
        entries = []
        for parameter in self.parameters.values():
            body = textwrap.fill(
                parameter.help, _HELP_WIDTH, initial_indent="    ", subsequent_indent="    "
            )
            entries.append(f"{parameter.name} = {parameter.default!r}\n{body}")
        sections = [
            f"{self.name} ---- {self.summary}",
            self.details,
            "Parameters\n----------\n" + "\n".join(entries),
            f"Examples\n--------\n{self.example}",
        ]
        return "\n\n".join(sections)
