"""The design that docs/contributing.md describes holds."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "jaxasc"
KERNEL = PACKAGE / "_kernel/src"


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_no_test_imports_another():
    texts = {path.name: path.read_text() for path in PACKAGE.with_name("tests").rglob("*.py")}
    assert len(texts) > 40
    assert [
        name
        for name, text in texts.items()
        if re.search(r"^from tests\S*\.test_", text, re.MULTILINE)
    ] == []


def test_the_map_names_every_folder_and_only_files_that_exist():
    page = (PACKAGE.parent / "docs/contributing.md").read_text()
    folders = [each for each in PACKAGE.rglob("*") if each.is_dir() and each.name != "__pycache__"]
    assert [each.name for each in folders if f"{each.name}/" not in page] == []
    files = {each.name for top in (PACKAGE, PACKAGE.with_name("tests")) for each in top.rglob("*")}
    assert set(re.findall(r"(\w+\.(?:py|h|cc|cu))`", page)) <= files


def test_both_languages_have_the_same_constants():
    python = {}
    for name, tree in MODULES.items():
        if "._methods.bisection" in name or name.endswith(".tolerances"):
            for node in (each for each in tree.body if isinstance(each, ast.Assign)):
                keys, values = (
                    getattr(each, "elts", [each]) for each in (node.targets[0], node.value)
                )
                for key, value in zip(keys, values, strict=False):
                    python[key.id.replace("_", "").lower()] = getattr(value, "value", None)
    header = (KERNEL / "bisection/constants.h").read_text().partition("the kernel's own")[0]
    shared = {name.lower(): float(value) for name, value in re.findall(r" k(\w+) = (.*);", header)}
    assert len(shared) >= 10
    assert shared == {name: python.get(name) for name in shared}
