"""Derivatives against central differences, in every mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from tests.helpers import families
from tests.helpers.differences import STEP, assert_close, central, moved

Y, ALPHA = np.array([0, 0.6, 0.4]), np.array([0.5, 0, 0.5])
J = np.array([[0, 0, 0], [0, 0.5, -0.5], [0, -0.5, 0.5]])


def ascending(objective, alpha, beta):
    solution = jaxasc.solve(objective, alpha, beta)
    return solution.x, solution.prices, solution.value


def nested(objective, prefix_min, prefix_max, lower, upper):
    solution = jaxasc.solve_nested(objective, prefix_min, prefix_max, lower=lower, upper=upper)
    return solution.x, solution.prices, solution.value


SECOND_ORDER = [("entropy", ascending), ("custom_smooth", nested), ("piecewise", nested)]


def random_like(rng, tree):
    """Zeros get no direction: a step below them would be invalid."""
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)) * (leaf != 0), tree)


def generic_problem(family, solver):
    d = families.Draw(2, (16, 7))
    rng = d.rng
    objective = jax.tree.map(
        lambda leaf: leaf * rng.uniform(1, 1.001, np.shape(leaf)), families.ALL[family](d).objective
    )
    alpha = rng.uniform(0.2, 1, d.shape)
    beta = alpha + rng.uniform(0.1, 1, d.shape)
    if solver is ascending:
        return objective, alpha, beta
    path = np.cumsum(alpha, -1)
    return (
        objective,
        path - rng.uniform(0, 1, d.shape),
        path + rng.uniform(0, 1, d.shape),
        alpha * rng.uniform(0.2, 0.8, d.shape),
        beta,
    )


@pytest.mark.parametrize(
    ("family", "solver"),
    [
        (family, [ascending, nested][i % 2 or i > 5])
        for i, family in enumerate(families.ALL)
        if family not in dict(SECOND_ORDER)
    ],
)
def test_forward_mode_matches_central_differences(family, solver):
    inputs = generic_problem(family, solver)
    direction = random_like(np.random.default_rng(0), inputs)
    jvp = jax.jit(lambda inputs: jax.jvp(solver, inputs, direction))
    expected = central(*(jvp(moved(inputs, direction, step))[0] for step in (STEP, -STEP)))
    assert_close(jvp(inputs)[1], expected)


@pytest.mark.parametrize(("family", "solver"), SECOND_ORDER)
def test_gradients_and_hessian_products_match_central_differences(family, solver):
    inputs, rng = generic_problem(family, solver), np.random.default_rng(1)
    direction, weights = random_like(rng, inputs), random_like(rng, jax.eval_shape(solver, *inputs))

    def loss(inputs):
        return sum(
            jnp.sum(jnp.sin(out) * w) for out, w in zip(solver(*inputs), weights, strict=True)
        )

    both = jax.jit(lambda inputs: jax.jvp(jax.value_and_grad(loss), (inputs,), (direction,)))
    (_, gradient), (_, product) = both(inputs)
    slope, expected = central(*(both(moved(inputs, direction, step))[0] for step in (STEP, -STEP)))
    assert_close(
        sum(
            np.vdot(*pair)
            for pair in zip(*map(jax.tree.leaves, (gradient, direction)), strict=True)
        ),
        slope,
    )
    assert_close(product, expected)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_hessian_in_every_order_of_modes(outer, inner):
    hessian = jax.jit(
        outer(inner(lambda y: jnp.sum(jaxasc.solve(jaxasc.Quadratic(y), ALPHA).x ** 2) / 2))
    )
    np.testing.assert_allclose(hessian(Y), J, atol=1e-14)


def test_third_derivative_through_scan_checkpoint_and_vmap():
    def through_solver(score):
        def step(_, each):
            return None, jaxasc.solve(jaxasc.Entropy(each * Y), [0, 0, 1]).x[1]

        return jax.lax.scan(jax.checkpoint(step), None, score[None])[1][0]

    def third(function):
        return jax.jit(jax.vmap(jax.jacfwd(jax.grad(jax.grad(function)))))(np.array([1.0, -2.0]))

    assert_close(third(through_solver), third(lambda score: jax.nn.softmax(score * Y)[1]), 1e-12)


def test_tied_costs_share_by_room_and_respect_tight_levels():
    def allocate(alpha):
        return jaxasc.solve(jaxasc.Linear(np.ones(3)), alpha, np.array([1.0, 1.0, 3.0])).x

    alpha = np.array([[0.1, 0.1, 0.8], [0.9, 0.05, 0.45]])
    direction = np.random.default_rng(0).normal(size=alpha.shape)
    jvp = jax.jit(lambda alpha: jax.jvp(allocate, (alpha,), (direction,)))
    x, dx = jvp(alpha)
    np.testing.assert_allclose(x[0], [0.2, 0.2, 0.6])
    assert x[1, 0] == pytest.approx(0.9)
    assert_close(dx[0], direction[0].sum() * np.array([0.2, 0.2, 0.6]))
    assert_close(dx[1, 0], direction[1, 0])
    assert_close(dx.sum(-1), direction.sum(-1))


def test_a_nearly_flat_cost_does_not_magnify_rounding():
    weight = np.float32([1, 1e-12, 1])

    def allocate(cost):
        return jaxasc.solve(
            jaxasc.Quadratic(0.0, weight) + jaxasc.Linear(cost), np.float32([0, 0, 2])
        ).x

    jacobian = jax.jit(jax.jacrev(allocate))(np.float32([0.1, 0.7, 0.3]))
    np.testing.assert_allclose(jacobian, [[-1, 1, 0], [1, -2, 1], [0, 1, -1]], atol=1e-6)
