"""Each family with its slopes swept through the edges of the float range.

The right x comes from the logarithm of the slope, in float64, which has no such edge.
"""

import jax
import numpy as np

import jaxasc
from tests.helpers import oracles

WEIGHT = np.array([1.0, 2, 3])


def power(t):
    p = 1 + np.abs(t) / 3.4
    return (
        jaxasc.Power(p, WEIGHT),
        np.where(t < 0, 0.1, 90),
        lambda x: np.log(WEIGHT) + (p - 1) * np.log(x),
    )


def scaled_power(t):
    """The weight brings a slope back from beyond the edge."""
    cost, total, log_slope = power(t)
    return jaxasc.Power(cost.exponent, WEIGHT * 2.0 ** (-40 * np.sign(t))), total, log_slope


def reciprocal(t):
    k = np.abs(t) / 3.4
    cost = jaxasc.Reciprocal(WEIGHT, 0.0, k)
    return cost, np.where(t < 0, 90, 0.1), lambda x: (k + 1) * np.log(x) - np.log(WEIGHT)


def exponential(t):
    return jaxasc.Exponential(WEIGHT, t), 3 + 0 * t, lambda x: np.sign(t) * (np.log(WEIGHT) + t * x)


def _scale(t):
    """A factor that goes up to the edge, but is itself a normal float."""
    return np.exp(t / np.abs(t).max() * (86 if np.abs(t).max() < 200 else 707))


def entropy(t):
    return jaxasc.Entropy(0.0, WEIGHT * _scale(t)), 1.1 + 0 * t, lambda x: WEIGHT * (np.log(x) + 1)


def log(t):
    return jaxasc.Log(0.0, WEIGHT * _scale(t)), 1e4 ** -np.sign(t), lambda x: np.log(x / WEIGHT)


def quadratic(t):
    return (
        jaxasc.Quadratic(0.0, WEIGHT * _scale(t)),
        1e4 ** np.sign(t),
        lambda x: np.log(x * WEIGHT),
    )


def power_and_linear(t):
    cost, total, log_slope = power(t)
    return cost + jaxasc.Linear(0.0), total, log_slope


def two_powers(t):
    cost, total, log_slope = power(t)
    return cost + cost, total, log_slope


def _power(x, weight, exponent):
    return weight * x**exponent


def custom(t):
    cost, total, log_slope = power(t)
    return jaxasc.Custom(_power, WEIGHT, cost.exponent), total, log_slope


_ALL = (
    power,
    scaled_power,
    reciprocal,
    exponential,
    entropy,
    log,
    quadratic,
    power_and_linear,
    two_powers,
    custom,
)
FAMILIES = {family.__name__: family for family in _ALL}


def sweep(family, dtype, rows, method="auto"):
    """Each row's status, and whether its x is right. The slopes are about exp(t)."""
    edge = -np.log(np.finfo(dtype).tiny)
    t = np.linspace(0.5, 1.25, rows // 2)[:, None] * edge
    objective, total, log_slope = FAMILIES[family](np.float64(dtype(np.vstack([-t, t]))))
    objective = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), objective)
    solution = jaxasc.solve(objective, dtype(total * np.array([[0, 0, 1]])), method=method)
    with np.errstate(all="ignore"):
        expected = oracles.on_the_simplex(log_slope, total, 3)
    close = np.abs(np.asarray(solution.x) - expected) <= 256 * np.finfo(dtype).eps * total
    return np.asarray(solution.status), np.all(close, -1)
