"""Each loss against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxasc
from jaxasc import Linear, losses
from tests import oracles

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
