"""Each loss against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxasc
from jaxasc import Linear, losses
from tests.helpers import oracles

RNG = np.random.default_rng(0)
PREDICTED, ACTUAL = RNG.normal(size=(2, 6, 5))


def battery(objective):
    return jaxasc.solve_nested(objective, 0, 1.5, lower=-1, upper=1)


def least_cost(costs):
    return np.array([oracles.highs(cost, 0, 1.5, -1, 1) for cost in costs])


def test_fenchel_young_of_entropy_is_kullback_leibler():
    target = RNG.dirichlet(np.ones(5), 6)
    target[0] = [0, 1, 0, 0, 0]
    score = PREDICTED.copy()
    score[-1, 0] = np.nan

    def loss(score):
        objective = jaxasc.Entropy(score)
        rows = losses.fenchel_young(jaxasc.solve(objective, [0, 0, 0, 0, 1]), objective, target)
        return jnp.nansum(rows), rows

    gradient, rows = jax.jit(jax.grad(loss, has_aux=True))(score)
    softmax = special.softmax(score, -1)
    np.testing.assert_allclose(rows, special.rel_entr(target, softmax).sum(-1), atol=1e-13)
    np.testing.assert_allclose(gradient, np.nan_to_num(softmax - target), atol=1e-13)


def test_regret_and_spo_plus():
    chosen, best, exaggerated = (
        battery(Linear(c)) for c in (PREDICTED, ACTUAL, 2 * PREDICTED - ACTUAL)
    )
    regret = losses.regret(chosen, Linear(ACTUAL), best)
    np.testing.assert_allclose(
        regret, np.sum(ACTUAL * chosen.x, -1) - least_cost(ACTUAL), atol=1e-12
    )

    spo_plus = losses.spo_plus(battery, PREDICTED, ACTUAL)
    definition = (
        -least_cost(2 * PREDICTED - ACTUAL)
        + 2 * np.sum(PREDICTED * best.x, -1)
        - least_cost(ACTUAL)
    )
    np.testing.assert_allclose(spo_plus, definition, atol=1e-12)
    assert regret.max() > 0
    assert np.all(spo_plus >= regret - 1e-12)
    gradient = jax.grad(lambda p: losses.spo_plus(battery, p, ACTUAL, best).sum())(PREDICTED)
    np.testing.assert_allclose(gradient, 2 * (best.x - exaggerated.x), atol=1e-12)


@pytest.mark.parametrize("m", [-1e4, -1e9, np.finfo(np.float32).min, -np.inf])
def test_one_large_term_costs_no_digits(m):
    def loss(center):
        cost, target = jaxasc.Quadratic(center), np.float32([0, 1, 0, 0])
        return losses.fenchel_young(jaxasc.solve(cost, np.float32([0, 0, 0, 1])), cost, target)

    value, gradient = jax.value_and_grad(loss)(np.float32([0.5, 1, 0.2, m]))
    np.testing.assert_allclose(value, 0.0625, rtol=1e-6)
    np.testing.assert_allclose(gradient, [0.25, -0.25, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda y, big: jaxasc.Quadratic(y + big),
        lambda y, big: jaxasc.Entropy(y + big),
        lambda y, big: Linear(y + big),
        lambda y, big: jaxasc.Log(2 + y) + Linear(big),
        lambda y, big: jaxasc.Piecewise(y[:1], np.stack([y, y + 1], -1) + big),
    ],
)
def test_a_large_common_term_costs_no_digits(make):
    """With a fixed total, it changes neither loss."""
    y, total = np.float32([0.5, 1, 0.25, -1]), np.float32([0, 0, 0, 1])
    other = jaxasc.solve(jaxasc.Quadratic(y[::-1] / 3), total)

    def both(big):
        cost = make(y, np.float32(big))
        best = jaxasc.solve(cost, total)
        return losses.fenchel_young(best, cost, other.x), losses.regret(other, cost, best)

    np.testing.assert_allclose(both(4096), both(0), rtol=2e-5)


def test_a_large_constant_in_a_custom_cost_costs_no_digits():
    y, total = np.float32([0.5, 1, 0.25]), np.float32([0, 0, 1])
    best = jaxasc.solve(jaxasc.Quadratic(y), total)
    cost = jaxasc.Custom(lambda x, y: (x - y) ** 2 / 2 + 1e7, y)
    np.testing.assert_allclose(
        losses.fenchel_young(best, cost, np.float32([0, 1, 0])), 0.0625, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("last_predicted", "last_actual"), [(5, np.inf), (np.inf, 9), (np.inf, np.inf)]
)
def test_spo_plus_honours_masks(last_predicted, last_actual):
    def loss(predicted):
        actual = [1, 3, 2, last_actual]
        return losses.spo_plus(lambda cost: jaxasc.solve(cost, [0, 0, 0, 1]), predicted, actual)

    value, gradient = jax.value_and_grad(loss)(np.array([2.0, 1, 3, last_predicted]))
    assert value == 4
    assert gradient.tolist() == [2, -2, 0, 0]


def test_a_masked_variable_is_free_at_its_lower_bound_and_forbidden_above():
    cost = Linear([1, np.inf, 2])
    best = jaxasc.solve_nested(cost, [-9, -9, 2], 2, lower=0.5)
    targets = [[0.5, 0.5, 1], [0.5, 1, 0.5]]
    assert losses.fenchel_young(best, cost, targets).tolist() == [0.5, np.inf]
    other = jaxasc.solve_nested(Linear([2, np.inf, 1]), [-9, -9, 2], 2, lower=0.5)
    assert losses.regret(other, cost, best) == 0.5


def test_regret_has_the_derivatives_of_its_definition():
    def both(inputs, definition):
        predicted, actual, capacity = inputs
        chosen, best = (
            jaxasc.solve_nested(jaxasc.Entropy(each), 0, capacity) for each in (predicted, actual)
        )
        truth = jaxasc.Entropy(actual)
        if definition:
            return jnp.sum(truth.value(chosen.x)) - best.value.sum()
        return losses.regret(chosen, truth, best).sum()

    actual, expected = (
        jax.jit(jax.grad(both), static_argnums=1)((PREDICTED, ACTUAL, 1.5), d) for d in (0, 1)
    )
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
