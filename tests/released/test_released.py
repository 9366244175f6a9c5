"""Programs and files from each release keep working.

Format 1 was written by commit 5503da8, format 2 by 2cfc7ce, format 3 by ed57c7d, and format 4
by d162457.
"""

import functools
import importlib.util
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxasc
from tests.released.write import leaves, message, parameters, programs

FOLDER = Path(__file__).parent
RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
ALPHA = [0.5, 0, 0.5]


def each_of(part):
    cases = [(release, name) for release in RECORDS for name in RECORDS[release].get(part, ())]
    return pytest.mark.parametrize(("release", "name"), cases)


@functools.cache
def stored(release):
    return pickle.loads((FOLDER / f"{release}.pickle").read_bytes())


@each_of("signatures")
def test_signatures_only_gain_optional_parameters(release, name):
    if name.startswith("torch") and not importlib.util.find_spec("torch"):
        pytest.skip("needs PyTorch")
    then = RECORDS[release]["signatures"][name]
    now = parameters(functools.reduce(getattr, name.split("."), jaxasc))
    positional = [each for each in then if each[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in then)
    assert not any("empty" in each[2] for each in now if each not in then)


@each_of("statuses")
def test_status_codes(release, name):
    assert jaxasc.Status[name] == RECORDS[release]["statuses"][name]


@each_of("leaves")
def test_pickles_open_whole_with_the_same_paths(release, name):
    original, expected = stored(release)[name], RECORDS[release]["leaves"][name]
    for each in original, pickle.loads(pickle.dumps(original)):
        assert list(leaves(each))[: len(expected)] == list(expected)
        np.testing.assert_equal({path: leaves(each)[path] for path in expected}, expected)
        assert repr(each)


@each_of("answers")
def test_stored_objectives_solve_as_they_did(release, name):
    x = jaxasc.solve(stored(release)[name], ALPHA).x
    np.testing.assert_allclose(x, RECORDS[release]["answers"][name], atol=1e-6)


@pytest.mark.optimised
def test_programs_give_what_they_gave(defaults):
    now = programs()
    for release in list(RECORDS)[1:]:
        recorded = RECORDS[release]["programs"]
        if "cyclic.prices" in recorded:  # the release's are off by 5e-5 from the slope of its own x
            first = 0.25 / 0.875 + 0.5 * recorded["cyclic.x"][0]
            recorded = recorded | {"cyclic.prices": first * 0.9375 ** np.array([0, -1, 2, 1])}
        for name, expected in recorded.items():
            np.testing.assert_allclose(now[name], expected, atol=2e-6, err_msg=name)


def test_new_results_have_the_stored_paths():
    cost = stored("format_2")["Quadratic"]
    results = {
        "Solution": jaxasc.solve(cost, ALPHA),
        "Trace": jaxasc.paper_trace(cost, ALPHA),
        "StorageSolution": jaxasc.solve_storage(cost),
        "BatterySolution": jaxasc.solve_battery(ALPHA, 1, 1),
    }
    for name, result in results.items():
        assert list(leaves(result)) == list(RECORDS["format_4"]["leaves"][name])


@pytest.mark.parametrize(
    ("release", "name"),
    [("format_1", "Solution"), ("format_2", "Solution"), ("format_2", "StorageSolution")],
)
def test_a_stored_solution_still_explains_itself(release, name):
    with pytest.raises(ValueError, match=r"row 1 is INFEASIBLE at index 0.*falls short"):
        stored(release)[name].raise_for_status()


def test_a_stored_objective_keeps_its_labels():
    with pytest.raises(ValueError, match="same labels in a different order"):
        jaxasc.solve(stored("format_2")["labelled"], pd.Series(ALPHA, ["dusk", "noon", "dawn"]))


def test_stored_functions_are_todays():
    for release in list(RECORDS)[1:]:
        for each in stored(release)["functions"]:
            assert each.func is getattr(jaxasc, each.func.__name__)


@each_of("messages")
def test_stored_messages_survive_a_tree_map_and_another_pickle(release, name):
    old = stored(release)[name]
    for each in old, jax.tree.map(np.asarray, old), pickle.loads(pickle.dumps(old)):
        assert message(each) == RECORDS[release]["messages"][name]


def test_a_stored_battery_is_a_whole_one_of_today(defaults):
    old, new = (
        stored("format_3")["empty battery"],
        jaxasc.solve_battery([1, 2, 3], 9, 1, final=[[1], [8]]),
    )
    assert jax.tree.structure(old) == jax.tree.structure(new)
    np.testing.assert_array_equal(old.curtailed, new.curtailed)
    # A checkpoint keeps the leaves alone, and then an old fault must not pass for a new one.
    assert "earlier release" in message(jax.tree.structure(new).unflatten(jax.tree.leaves(old)))


@pytest.mark.parametrize(
    ("release", "name"),
    [(a, name) for a in RECORDS for name, paths in RECORDS[a]["leaves"].items() if ".x" in paths],
)
def test_a_checkpoint_is_restored_from_its_leaves(release, name):
    whole, recorded = stored(release)[name], RECORDS[release]["leaves"][name]
    saved = [np.asarray(a) for a in jax.tree.leaves(whole)[: len(recorded)]]
    restored = type(whole).from_leaves(saved)
    assert jax.tree.structure(restored) == jax.tree.structure(whole)
    np.testing.assert_equal(leaves(restored), leaves(whole))
    assert (message(restored) is None) == bool(whole.ok.all())
    with pytest.raises(ValueError, match="leaves, but got 5"):
        type(whole).from_leaves(saved[:5])
