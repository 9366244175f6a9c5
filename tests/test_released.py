"""Programs and files from a release keep working. Format 1 was written by commit 5503da8."""

import functools
import importlib.util
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxasc
from tests.released.write import leaves, parameters

FOLDER = Path(__file__).parent / "released"
RECORD = json.loads((FOLDER / "format_1.json").read_text())


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "format_1.pickle").read_bytes())


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_signatures_only_gain_optional_parameters(name):
    if name.startswith("torch") and not importlib.util.find_spec("torch"):
        pytest.skip("needs PyTorch")
    then = RECORD["signatures"][name]
    now = parameters(functools.reduce(getattr, name.split("."), jaxasc))
    assert now[: len(then)] == then
    assert not any("empty" in default for _, _, default in now[len(then) :])


def test_status_codes():
    assert RECORD["statuses"].items() <= {each.name: each.value for each in jaxasc.Status}.items()


@pytest.mark.parametrize("name", RECORD["leaves"])
def test_pickles_open_whole_with_the_same_paths(stored, name):
    for each in stored[name], pickle.loads(pickle.dumps(stored[name])):
        assert list(leaves(each)) == list(RECORD["leaves"][name])
        np.testing.assert_equal(leaves(each), RECORD["leaves"][name])
        assert repr(each)


@pytest.mark.parametrize("name", RECORD["answers"])
def test_stored_objectives_solve_as_they_did(stored, name):
    x = jaxasc.solve(stored[name], [0.5, 0, 0.5]).x
    np.testing.assert_allclose(x, RECORD["answers"][name], atol=1e-6)


def test_new_results_have_the_stored_paths(stored):
    for name, make in ("Solution", jaxasc.solve), ("Trace", jaxasc.paper_trace):
        assert list(leaves(make(stored["Quadratic"], [0.5, 0, 0.5]))) == list(
            RECORD["leaves"][name]
        )


def test_a_stored_solution_still_explains_itself(stored):
    with pytest.raises(ValueError, match=r"row 1 is INFEASIBLE at index 0.*falls short"):
        stored["Solution"].raise_for_status()
