"""Each package imports only those below it, and no modules import each other in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "casa_lensmodel"
# Lowest first. docs/development.md draws the same order.
LAYERS = [
    "version",
    "base",
    "numerics",
    "imaging",
    "models",
    "likelihood",
    "inference",
    "casa.startup",
    "casa.ms",
    "casa.passes",
    "casa.edits",
    "casa",
    "products",
    "pipeline",
    "tasks",
    "api",
    "command",
]
CASA_LIBRARIES = {"casacore", "casatools", "casatasks", "casaconfig", "casadata", "casashell"}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE}
MODULES["version"] = PACKAGE / "version.py"


def imported_names(path):
    """Yield the full name of all that a file imports, within functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(path):
    modules = set()
    for name in imported_names(path):
        if name.startswith("casa_lensmodel."):
            name = name.removeprefix("casa_lensmodel.")
            modules.add(name if name in MODULES else name.rpartition(".")[0])
    return modules


def layer_of(module):
    """Return the place in LAYERS of the longest name that holds the module."""
    if not module:
        return LAYERS.index("api")  # the root, which only gathers the public names
    holders = [layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")]
    return LAYERS.index(max(holders, key=len))


GRAPH = {module: imported_modules(path) for module, path in MODULES.items()}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    members = [module for module in GRAPH if LAYERS[layer_of(module)] == layer]
    assert members
    upward = [
        (module, imported)
        for module in members
        for imported in GRAPH[module]
        if layer_of(imported) > layer_of(module)
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter(GRAPH).static_order())
    assert order.index("base.errors") < order.index("tasks.lensfit")


def test_only_the_package_casa_imports_casa():
    importers = {
        module
        for module, path in MODULES.items()
        if any(name.partition(".")[0] in CASA_LIBRARIES for name in imported_names(path))
    }
    assert importers and all(module.startswith("casa.") for module in importers)


def test_the_root_holds_next_to_nothing():
    names = {path.name for path in PACKAGE.glob("*.py")}
    assert names == {"__init__.py", "__main__.py", "version.py"}
