"""subject_to with costs that are nearly flat, judged by the optimality conditions."""

import jax
import numpy as np
import pytest

from jaxasc import Entropy, Status, solve, subject_to
from tests.campaigns import routing


@pytest.mark.slow
def test_the_manuals_routing_at_every_temperature():
    scores = np.array([[3.0, 1, 0], [2, 0, 0.5], [2.5, 2, 0], [1, 0, 0]])

    @jax.jit
    def route(temperature):
        def plan(extra):
            return solve(Entropy(scores, temperature) + extra, [0, 0, 1])

        return subject_to(plan, lambda x: x.sum(0), upper=1.5)[0]

    assert all(route(each).ok.all() for each in (1.0, 0.1, 0.01))
    np.testing.assert_allclose(route(0.0).value.sum(), -6.25, rtol=1e-12)


@pytest.mark.slow
def test_entropic_transport():
    def plan(extra):
        return solve(Entropy([[0, -1], [-1, 0]], 0.01) + extra, [0, 0.5])

    found, _ = subject_to(plan, lambda x: x.sum(0), [0.25, 0.75], [0.25, 0.75])
    np.testing.assert_allclose(found.x, [[0.25, 0.25], [0, 0.5]], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [24, 374], ids=["all start in a corner", "a toll falls to 0"])
def test_caps_that_barely_suffice(seed):
    inputs = routing.draw(seed, margin=1e-4)
    assert routing.judge("entropy", inputs, np.float64) == (Status.SOLVED, True)
