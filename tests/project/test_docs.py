"""Run the code in the README, the manual and the docstrings, with JAX's default settings."""

import doctest
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxasc

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
HAS_TORCH = importlib.util.find_spec("torch") is not None


pytestmark = pytest.mark.usefixtures("defaults")


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if code_blocks(page)], ids=lambda page: page.name
)
def test_manual(page):
    namespace = {}
    for block in code_blocks(page):
        if "import torch" in block and not HAS_TORCH:
            pytest.skip("the rest of the page needs PyTorch")
        exec(compile(block, page, "exec"), namespace)


def test_readme_prints_what_its_comments_say():
    (block,), printed = code_blocks(PAGES[0]), []
    exec(block, {"print": printed.append})
    promised = [eval(comment) for comment in re.findall(r"# (\[.*\])", block)]
    np.testing.assert_allclose(printed, promised, atol=1e-6)


PUBLIC = {name: getattr(jaxasc, name) for name in jaxasc.__all__}
PUBLIC |= {
    f"{name}.{each}": getattr(getattr(jaxasc, name), each)
    for name in ("losses", "ops", "plot")
    for each in getattr(jaxasc, name).__all__
}
DOCUMENTED = {name: each for name, each in PUBLIC.items() if callable(each)}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_docstring_gives_every_argument_and_an_example_that_runs(name):
    public = DOCUMENTED[name]
    names = vars(jaxasc) | {"jnp": jax.numpy, public.__name__: public}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
    if inspect.isfunction(public) or issubclass(public, jaxasc.Objective):
        assert [
            a for a in inspect.signature(public).parameters if f" {a}: " not in public.__doc__
        ] == []
    assert re.search(rf"\b{public.__name__}\b", (ROOT / "docs/reference.md").read_text())


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxasc
assert before.items() <= jax.config.values.items()
assert not {"torch", "matplotlib", "pandas", "optax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
