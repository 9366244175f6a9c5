"""The design that docs/contributing.md describes holds."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "jaxasc"
KERNEL = PACKAGE / "_kernel/src"


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxasc"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


GRAPH = {name: set(imports(tree)) for name, tree in MODULES.items()}


def test_no_import_runs_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_no_test_imports_another():
    texts = {path.name: path.read_text() for path in PACKAGE.with_name("tests").rglob("*.py")}
    assert len(texts) > 40
    assert [
        name
        for name, text in texts.items()
        if re.search(r"^from tests\S*\.test_", text, re.MULTILINE)
    ] == []


def test_the_derivative_rules_know_no_method():
    reached = {name for name in GRAPH if "._derivatives" in name}
    for _ in GRAPH:
        reached |= {each for name in reached for each in GRAPH[name]}
    assert "jaxasc._problems.problem" in reached
    assert not any("._methods" in name for name in reached)


def test_the_map_names_every_folder_and_only_files_that_exist():
    page = (PACKAGE.parent / "docs/contributing.md").read_text()
    folders = [each for each in PACKAGE.rglob("*") if each.is_dir() and each.name != "__pycache__"]
    assert [each.name for each in folders if f"{each.name}/" not in page] == []
    files = {each.name for top in (PACKAGE, PACKAGE.with_name("tests")) for each in top.rglob("*")}
    assert set(re.findall(r"(\w+\.(?:py|h|cc|cu))`", page)) <= files


@pytest.mark.parametrize(("method", "count"), [("bisection", 10), ("interior", 16)])
def test_both_languages_have_the_same_constants(method, count):
    python = {}
    for name, tree in MODULES.items():
        if f"._methods.{method}" in name or (
            method == "bisection" and name.endswith(".tolerances")
        ):
            for node in (each for each in tree.body if isinstance(each, ast.Assign)):
                keys, values = (
                    getattr(each, "elts", [each]) for each in (node.targets[0], node.value)
                )
                for key, value in zip(keys, values, strict=False):
                    python[key.id.replace("_", "").lower()] = getattr(value, "value", None)
    header = (KERNEL / method / "constants.h").read_text().partition("the kernel's own")[0]
    shared = {name.lower(): float(value) for name, value in re.findall(r" k(\w+) = (.*);", header)}
    assert len(shared) >= count
    assert shared == {name: python.get(name) for name in shared}
