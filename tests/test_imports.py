"""The layout that docs/architecture.md describes."""

import ast
import graphlib
import re

import pytest

from tests.processes import ROOT, run

ROWS = [
    ["_base"],
    ["_spectral"],
    ["_functions"],
    ["_reader"],
    ["_problems"],
    ["_adapt"],
    ["_solver"],
    ["_elements"],
    ["_solve", "_bvp", "_eigen", "_modes", "_evolve"],
]
ROW = {folder: i for i, row in enumerate(ROWS) for folder in row}
TREES = {
    f"jaxlag.{path.parent.name}.{path.stem}": ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "jaxlag").glob("*/*.py")
}


def imported(tree):
    """Every name that is imported, also inside a function or for the type checker alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


NAMES = {
    module: [name.split(".") for name in imported(tree) if name.partition(".")[0] == "jaxlag"]
    for module, tree in TREES.items()
}
GRAPH = {module: {".".join(name[:3]) for name in names} for module, names in NAMES.items()}


def test_the_manual_lists_the_folders_in_this_order():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    cells = re.findall(r"^\| (`_\w+`(?:, `_\w+`)*) \|", page, re.MULTILINE)
    assert [re.findall(r"\w+", cell) for cell in cells] == ROWS
    assert {module.split(".")[1] for module in TREES} == set(ROW)


@pytest.mark.parametrize("folder", ROW)
def test_a_folder_imports_only_from_the_rows_above_it(folder):
    own = [names for module, names in NAMES.items() if module.split(".")[1] == folder]
    used = {name[1] for names in own for name in names}
    assert used
    assert [other for other in used - {folder} if ROW[other] >= ROW[folder]] == []


def test_there_is_no_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(TREES)


@pytest.mark.parametrize("folder", ROW)
def test_no_module_uses_the_private_names_of_another(folder):
    for module in (module for module in TREES if module.split(".")[1] == folder):
        nodes = list(ast.walk(TREES[module]))
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {getattr(node, "name", None) or getattr(node, "id", None) for node in nodes}
        defined |= {node.attr for node in members if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in members if ast.unparse(node.value) != "self"}
        private = {name for name in used if re.match("_[a-zA-Z]", name)} - defined
        assert private <= {"_replace", "_asdict", "_fields", "_make"}, module  # a named tuple's
        assert [name for name in NAMES[module] if name[-1].startswith("_")] == []


def test_the_import_loads_nothing_that_only_some_calls_need():
    loaded = run("-c", "import sys, jaxlag; print(*sys.modules)").split()
    assert "jaxlag" in loaded
    assert not {"optax", "tqdm", "scipy.linalg", "scipy.special", "matplotlib"} & set(loaded)
