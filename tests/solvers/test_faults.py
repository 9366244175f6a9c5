"""Faults have fixed codes, so solutions of one class have one tree structure."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Entropy, Linear, Quadratic, solve, solve_battery, solve_storage
from jaxasc._status import _TABLE


def test_two_solutions_meet_in_a_cond_and_keep_their_messages(defaults):
    @jax.jit
    def either(first):
        return jax.lax.cond(
            first, lambda: solve(Quadratic(0, -1), [0, 1]), lambda: solve(Entropy(), [2, 0], 1)
        )

    for first, message in (True, "Quadratic's weight is negative"), (False, "falls short"):
        with pytest.raises(ValueError, match=message):
            either(first).raise_for_status()


def test_each_class_has_one_structure():
    y, structures = np.array([1.0, 2]), collections.defaultdict(set)
    for call in [
        lambda: solve(Quadratic(y), y),
        lambda: solve(Entropy(y) + Linear(y), y, integer=True),
        lambda: jaxasc.solve_nested(jaxasc.Custom(jnp.cosh), 0, y),
        lambda: jaxasc.subject_to(lambda extra: solve(Linear(y) + extra, y), jnp.sum)[0],
        lambda: solve_storage(Linear(y)),
        lambda: solve_storage(Linear(y), Linear(y), retention=0.9),
        lambda: solve_storage(Linear(y), Quadratic()),
        lambda: solve_battery(y, 1, 1),
        lambda: solve_battery(y, 1, 1, retention=0.9, solar=y, cyclic=True),
        lambda: jaxasc.within_budget(lambda fee: solve_battery(y, 1, 1, wear=fee), 1)[0],
    ]:
        solution = jax.eval_shape(call)
        structures[type(solution).__name__].add(jax.tree.structure(solution))
    assert {name: len(each) for name, each in structures.items()} == dict.fromkeys(structures, 1)


def test_codes_are_distinct_and_each_message_gives_a_cause_and_a_remedy():
    codes = [int(code) for _, code, _ in _TABLE]
    assert codes == sorted(set(codes))
    assert 0 < codes[0] < codes[-1] < 128
    assert [name for name, _, message in _TABLE if not re.search(r"\. [A-Z].*\.$", message)] == []
