"""The shipped XML is what xml/source/ describes, and holds only CASA's elements."""

import importlib.util
import runpy
from pathlib import Path
from xml.etree import ElementTree

import pytest

XML = Path(__file__).parents[2] / "xml"
GENERATOR = runpy.run_path(str(XML / "source/generate.py"))
NAMES = GENERATOR["task_names"]()
SHARED = ElementTree.fromstring("""
<shared>
  <param name="a"><shortdescription>A</shortdescription><description>More</description></param>
  <group name="both"><use param="a"/><param name="b"/></group>
</shared>""")


def expanded(text):
    return GENERATOR["expanded"](ElementTree.fromstring(text), SHARED)


def nestings(paths):
    """Return each pair of an element's tag and a child's, in all the files."""
    elements = [element for path in paths for element in ElementTree.parse(path).iter()]
    return {(parent.tag, child.tag) for parent in elements for child in parent}


@pytest.mark.parametrize("name", NAMES)
def test_a_shipped_file_is_up_to_date(name):
    shipped = (XML / f"{name}.xml").read_text(encoding="utf-8")
    assert shipped == GENERATOR["task_xml"](name), "run xml/source/generate.py"


def test_every_shipped_file_has_a_source():
    assert NAMES and sorted(path.stem for path in XML.glob("*.xml")) == NAMES


def test_the_folder_cannot_shadow_the_standard_library():
    assert not list(XML.rglob("__init__.py"))


def test_the_elements_are_nested_as_in_the_tasks_of_casa():
    casatasks = importlib.util.find_spec("casatasks")
    if casatasks is None:
        pytest.skip("needs casatasks")
    casa_files = Path(casatasks.origin).parent.glob("__xml__/*.xml")
    assert nestings(XML.glob("*.xml")) <= nestings(casa_files)


def test_a_task_overrides_only_the_parts_that_it_names():
    (param,) = expanded('<use param="a"><value>1</value><description/></use>')
    assert [(part.tag, part.text) for part in param] == [("shortdescription", "A"), ("value", "1")]
    first, second = expanded('<use group="both"/>')
    assert first.findtext("description") == "More" and second.get("name") == "b"


@pytest.mark.parametrize(
    "text",
    ['<use param="c"/>', '<use param="a"><valeu/></use>', '<use group="both"><value/></use>'],
)
def test_a_mistake_in_a_source_is_refused(text):
    with pytest.raises(ValueError):
        expanded(text)
