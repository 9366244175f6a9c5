"""Costs given as functions: closures, networks, domains and non-convexity."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxasc
from benchmarks.instances import standard
from jaxasc import Custom, Status, solve
from jaxasc._inputs.binding import bind
from tests.helpers import families, oracles
from tests.helpers.paths import compilations, needs_kernel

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


@pytest.mark.parametrize("batched", [False, True], ids=["closes over a batch", "closes over vmap"])
def test_closed_over_values_get_gradients(batched):
    actual = loss_and_gradients(lambda c, w: Custom(lambda x: w / 2 * (x - c) ** 2), batched)
    expected = loss_and_gradients(jaxasc.Quadratic, False)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.slow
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


def half_square(center, x):
    return (x - center) ** 2 / 2


class Model:
    center = np.array([0.0, 0.5])

    def cost(self, x):
        return jax.nn.softplus(x - self.center)


def test_the_same_cost_does_not_compile_again():
    model = Model()
    np.testing.assert_allclose(solve(Custom(model.cost), [0, 1]).x, [0.25, 0.75])
    model.center = np.array([0.5, 0.0])
    with compilations() as compiled:
        xs = [solve(Custom(cost), [0, 1]).x for cost in (model.cost, lambda x: model.cost(x))]
    assert compiled == []
    np.testing.assert_allclose(xs, [[0.75, 0.25]] * 2)


def in_nested_jit(center):
    return jax.jit(lambda x: (x - center) ** 2)


def in_a_branch(center):
    return lambda x: jax.lax.cond(True, in_nested_jit(center), jnp.square, x)


def as_close_scalars(center):
    return lambda x: (x - (1 + 1e-12 * center[0].item())) ** 2


def in_a_derivative_rule(center):
    cost = jax.custom_jvp(jnp.square)
    cost.defjvps(lambda dx, _, x: 2 * (x - center) * dx)
    return cost


def in_a_second_derivative_rule(center):
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvps(lambda dx, _, x: (2 + center) * dx)
    cost = jax.custom_jvp(jnp.square)
    cost.defjvps(lambda dx, _, x: slope(x) * dx)
    return cost


@pytest.mark.parametrize(
    "hide",
    [
        in_nested_jit,
        in_a_branch,
        as_close_scalars,
        in_a_derivative_rule,
        in_a_second_derivative_rule,
    ],
)
def test_whatever_a_cost_reaches_identifies_it(hide):
    """A program is compiled again exactly if the structure of the traced objective differs."""
    state = {}

    def cost(x):
        return state["model"](x)

    def structure(center):
        state["model"] = hide(np.array(center))
        return jax.tree.structure(bind(Custom(cost), {"x": np.zeros(3)})[0])

    assert structure([1.0, 0, 0]) == structure([1.0, 0, 0]) != structure([0.0, 0, 1])


def test_a_rebuilt_model_is_not_stale():
    def cost(x):
        return model(x)

    for center in np.eye(3)[::2]:
        model = in_nested_jit(center)
        np.testing.assert_allclose(solve(Custom(cost), [0, 0, 1]).x, center, atol=1e-14)


@pytest.mark.slow
def test_a_closure_leaks_no_tracer():
    with jax.checking_leaks():
        function = jax.jit(lambda y: solve(Custom(lambda x: (x - y) ** 2), [0, 1]).x)
        assert function.lower(np.array([0, 0.5])).out_info.shape == (2,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Network:
    """As in Equinox, a function is one of its leaves."""

    center: jax.Array
    activation: object

    def __call__(self, x):
        return self.activation(x - self.center) / 2


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda y: Partial(half_square, y), lambda fn: fn.args[0]),
        (lambda y: Network(y, jax.lax.square), lambda fn: fn.center),
    ],
)
def test_a_callable_pytree_is_trained(wrap, unwrap):
    objective = pickle.loads(pickle.dumps(Custom(wrap(jnp.array([0.5, 1, -1])))))
    gradient = jax.jit(jax.grad(lambda objective: solve(objective, [0, 0, 1]).x[0]))(objective)
    assert jax.tree.structure(gradient) == jax.tree.structure(objective)
    np.testing.assert_allclose(unwrap(gradient.fn), [0.5, -0.5, 0], atol=1e-14)


@pytest.mark.parametrize("closes", [False, True], ids=["parameters", "closes over the batch"])
def test_hard_rows_change_no_other_row(closes):
    center, _, alpha, beta = (each.reshape(4, 25, 6) for each in standard(100, 6))
    kinked = np.arange(100).reshape(4, 25, 1) % 5 == 0

    def cost(x, center, kinked):
        return jnp.where(kinked > 0, jnp.abs(x - center), jnp.exp(x - center))

    def custom(kinked):
        return Custom(lambda x: cost(x, center, kinked)) if closes else Custom(cost, center, kinked)

    mixed, smooth = (solve(custom(each), alpha, beta) for each in (1.0 * kinked, 0.0 * kinked))
    rows, exact = kinked[..., 0], solve(jaxasc.Piecewise(center[..., None], [-1, 1]), alpha, beta)
    np.testing.assert_array_equal(np.asarray(mixed.x)[~rows], np.asarray(smooth.x)[~rows])
    np.testing.assert_allclose(np.asarray(mixed.x)[rows], np.asarray(exact.x)[rows], atol=1e-12)


@pytest.mark.optimised
@needs_kernel
def test_a_kinked_cost_with_a_leak():
    """The last two rows are infeasible and unbounded."""
    center = np.concatenate([CENTER, CENTER[:2]])
    store = {
        "retention": 0.875,
        "inflow": np.array([0, 0.1, -0.2, -9, 0])[:, None],
        "level_max": np.array([1, 0.1, 1, 1, np.inf])[:, None],
        "lower": -1,
        "upper": np.array([1, 1, 1, 1, np.inf])[:, None],
    }
    price = jaxasc.Linear(np.array([2, -2, 0.5, -0.25, -3]))
    found, exact = (
        jaxasc.solve_storage(cost + price, **store)
        for cost in (
            Custom(lambda x, center: jnp.abs(x - center), center),
            jaxasc.Piecewise(center[..., None], [-1, 1]),
        )
    )
    assert found.status.tolist() == [Status.SOLVED] * 3 + [Status.INFEASIBLE, Status.UNBOUNDED]
    np.testing.assert_allclose(found.x, exact.x, atol=1e-12)
    np.testing.assert_allclose(found.prices, exact.prices, atol=1e-12)
