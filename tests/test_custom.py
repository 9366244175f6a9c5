"""Costs given as functions: closures, networks, domains and non-convexity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Custom, Status, solve
from tests import families, oracles

RNG = np.random.default_rng(0)
CENTER, ALPHA = RNG.normal(size=(3, 5)) / 4, RNG.uniform(size=(3, 5))


@pytest.fixture(autouse=True)
def _broadcast_as_users_do():
    with jax.numpy_rank_promotion("allow"):
        yield


def loss_and_gradients(make_objective, batched):
    def loss(center, weight):
        def allocate(center, alpha):
            solution = solve(
                make_objective(center, weight) + jaxasc.Linear(np.arange(5.0) / 9), alpha
            )
            return jnp.sum(solution.x**3, -1) + solution.value

        return jnp.sum((jax.vmap(allocate) if batched else allocate)(center, ALPHA))

    return jax.jit(jax.value_and_grad(loss, (0, 1)))(CENTER, 1.5)


@pytest.mark.every_platform
@pytest.mark.parametrize("batched", [False, True], ids=["closes over a batch", "closes over vmap"])
def test_closed_over_values_get_gradients(batched):
    actual = loss_and_gradients(lambda c, w: Custom(lambda x: w / 2 * (x - c) ** 2), batched)
    expected = loss_and_gradients(jaxasc.Quadratic, False)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_an_input_convex_network_with_a_bad_row():
    weights = {"in": RNG.normal(size=8) * 3, "bias": RNG.normal(size=8), "out": RNG.uniform(size=8)}
    center = np.tile(CENTER, (20, 1))
    center[0, 0] = np.nan
    alpha = np.tile(ALPHA, (20, 1))

    @jax.jit
    def run(weights):
        def loss(weights):
            def network(x, center):
                return (
                    jax.nn.softplus((x - center)[..., None] * weights["in"] + weights["bias"])
                    @ weights["out"]
                )

            solution = solve(Custom(network, center), alpha)
            return jnp.where(solution.ok, jnp.sum(solution.prices**2, -1), 0).sum(), solution

        return jax.value_and_grad(loss, has_aux=True)(weights)

    def slope(x):
        return (
            1
            / (1 + np.exp(-(x - center)[..., None] * weights["in"] - weights["bias"]))
            @ (weights["in"] * weights["out"])
        )

    (_, solution), gradient = run(weights)
    assert solution.status.tolist() == [Status.INVALID_INPUT] + [Status.SOLVED] * 59
    bounds, cost = oracles.Bounds.ascending(alpha, np.inf), families.Cost(None, slope)
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, 1e-12)[1:].all()
    after, before = (run(weights | {"in": weights["in"] + step})[0][0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(gradient["in"].sum(), (after - before) / 2e-6, rtol=1e-6)


def test_undefined_at_and_beyond_its_bounds():
    def barrier(x, score):
        return x * jnp.log(x) + (1 - x) * jnp.log(1 - x) - score * x

    solution = solve(Custom(barrier, CENTER * 20), [0, 0, 0, 0, 2], beta=1)
    np.testing.assert_allclose(
        solution.x, jax.nn.sigmoid(solution.prices + CENTER * 20), atol=1e-14
    )
    np.testing.assert_allclose(solution.x.sum(-1), 2)


def test_non_convex_costs_are_not_solved():
    def wavy(x, bend, wave):
        return bend * x**2 + wave * jnp.cos(9 * x)

    solution = solve(Custom(wavy, [[1], [-1], [0.1]], [[0], [0], [1.0]]), [0, 0, 0, 0, 2], beta=1.5)
    assert solution.ok.tolist() == [True, False, False]


def test_a_repeated_call_does_not_recompile_or_go_stale():
    center = jnp.array([0.0, 0.5])

    def cost(x):
        return (x - center) ** 2

    compilations = []

    def listener(event, duration, **_):
        compilations.extend([event] if event.endswith("backend_compile_duration") else [])

    np.testing.assert_allclose(solve(Custom(cost), [0, 1]).x, [0.25, 0.75])
    center = jnp.array([0.5, 0.0])
    jax.monitoring.register_event_duration_secs_listener(listener)
    x = solve(Custom(cost), [0, 1]).x
    jax.monitoring.unregister_event_duration_listener(listener)
    assert compilations == []
    np.testing.assert_allclose(x, [0.75, 0.25])
