"""Write the tasks' XML from the files in this folder: python xml/source/generate.py

CASA wants one complete file for each task, so `xml/lens*.xml` repeat what the tasks share. Here it
is described once, in `shared.xml`. A task's file is CASA's `<task>` element, with one addition:

    <use param="spw"/>          inserts the shared parameter;
    <use group="selection"/>    inserts all that the shared group holds;
    <use param="savemodel"><value>none</value></use>
                                inserts the parameter with that part replaced or added.

An empty `<description/>` in a `<use>` removes the shared description.
"""

from __future__ import annotations

import copy
import inspect
import textwrap
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

SOURCE = Path(__file__).parent
NAMESPACE = "http://casa.nrao.edu/schema/psetTypes.html"
PARTS = ("shortdescription", "description", "any", "value", "allowed")  # of a <param>, in order
INDENT = "  "


def task_names() -> list[str]:
    """Return the names of the tasks that have a file in this folder."""
    return sorted(path.stem for path in SOURCE.glob("*.xml") if path.stem != "shared")


def task_xml(name: str) -> str:
    """Return the text of a task's complete XML file."""
    shared = ElementTree.parse(SOURCE / "shared.xml").getroot()
    root = Element("casaxml", xmlns=NAMESPACE)
    root.extend(expanded(ElementTree.parse(SOURCE / f"{name}.xml").getroot(), shared))
    ElementTree.indent(root, INDENT)
    _indent_prose(root, depth=0)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f"<!-- Do not edit: xml/source/generate.py writes this from xml/source/{name}.xml. -->\n"
        f"{ElementTree.tostring(root, encoding='unicode')}\n"
    )


def expanded(element: Element, shared: Element) -> list[Element]:
    """Return new elements that stand for `element`, with every `<use>` replaced."""
    if element.tag != "use":
        result = copy.copy(element)
        result[:] = _expanded_children(element, shared)
        return [result]
    if "group" in element.attrib:
        if len(element):
            raise ValueError(f"the group {element.get('group')!r} cannot be overridden")
        return _expanded_children(_find(shared, "group", element.attrib["group"]), shared)
    return [_overridden(_find(shared, "param", element.attrib["param"]), element)]


def _expanded_children(parent: Element, shared: Element) -> list[Element]:
    return [element for child in parent for element in expanded(child, shared)]


def _find(shared: Element, tag: str, name: str) -> Element:
    matches = shared.findall(f"{tag}[@name='{name}']")
    if len(matches) != 1:
        raise ValueError(f"shared.xml has {len(matches)} of <{tag} name={name!r}>, and needs one")
    return matches[0]


def _overridden(param: Element, use: Element) -> Element:
    """Return a copy of a shared parameter, with the parts that `use` holds in place of its own."""
    parts = {part.tag: part for part in (*param, *use)}
    if parts.keys() - PARTS:
        raise ValueError(f"the parts of {param.get('name')!r} must be among {', '.join(PARTS)}")
    if "description" in parts and not parts["description"].text:
        del parts["description"]
    result = Element("param", param.attrib)
    result.extend(copy.deepcopy(parts[tag]) for tag in PARTS if tag in parts)
    return result


def _indent_prose(element: Element, depth: int) -> None:
    """Indent each text of several lines to suit the depth of its element."""
    if not len(element) and element.text and "\n" in element.text:
        lines = textwrap.indent(inspect.cleandoc(element.text), INDENT * (depth + 1))
        element.text = f"\n{lines}\n{INDENT * depth}"
    for child in element:
        _indent_prose(child, depth + 1)


if __name__ == "__main__":
    for task in task_names():
        (SOURCE.parent / f"{task}.xml").write_text(task_xml(task), encoding="utf-8")
