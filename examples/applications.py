"""The applications that the paper names, and three from machine learning, each in a few lines.

The paper does not state them. These are the usual forms, not checked against the works it cites.

    python -m examples.applications
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxasc


def all_at_the_end(total: ArrayLike, n: int) -> Array:
    """The alpha that fixes the sum and nothing else."""
    return jnp.where(jnp.arange(n) == n - 1, total, 0)


def water_filling(noise: Array, power: float) -> Array:
    """Split the power over parallel channels so as to maximise sum(log(1 + x / noise))."""
    return jaxasc.solve(jaxasc.Log(noise), all_at_the_end(power, len(noise))).x


def by_dimension(per_user: Array, n: int) -> Array:
    """Users' amounts, largest first, with those from the n-th on added together."""
    ordered = jnp.sort(per_user, descending=True)
    return jnp.append(ordered[: n - 1], ordered[n - 1 :].sum())


def cdma_sum_rate(noise: Array, user_power: Array) -> Array:
    """The power in each signal dimension, quietest first, that maximises the sum rate.

    No user's power can be split, so the k quietest dimensions carry at least the k largest users.
    """
    return jaxasc.solve(jaxasc.Log(jnp.sort(noise), 1 / 2), by_dimension(user_power, len(noise))).x


def cdma_least_power(noise: Array, user_rate: Array) -> Array:
    """The rate in each dimension, quietest first, that serves the users with the least power.

    A rate of x nats takes the power noise * (exp(2 x) - 1).
    """
    return jaxasc.solve(
        jaxasc.Exponential(jnp.sort(noise), 2), by_dimension(user_rate, len(noise))
    ).x


def sensor_network(weight: Array, required: Array) -> Array:
    """Each sensor's share, below 1, at the cost weight / (1 - x). `required` is cumulative."""
    cost = jaxasc.Custom(lambda x, v: v / (1 - x), weight)
    return jaxasc.solve(cost, jnp.diff(required, prepend=0.0), beta=1).x


def production_smoothing(demand: Array, capacity: float, holding: float) -> Array:
    """Bellman's and Dantzig's problem: meet demand on time at the cost x² / 2, plus holding stock.

    A unit made earlier is held for longer, so the cost of stock is linear in x.
    """
    periods_left = jnp.arange(len(demand), 0.0, -1)
    return jaxasc.solve(
        jaxasc.Quadratic() + jaxasc.Linear(holding * periods_left), demand, capacity
    ).x


def morton(weight: Array, exponent: float, demand: Array) -> Array:
    """Minimise sum(weight * x**exponent) under ascending constraints."""
    return jaxasc.solve(jaxasc.Power(exponent, weight), demand).x


if __name__ == "__main__":
    noise, users = jnp.array([0.1, 0.4, 0.5, 1.2]), jnp.array([0.2, 1.5, 0.1, 0.3, 0.4])
    demand, scores = jnp.array([0.2, 0.9, 0.1, 0.6]), jnp.array([2.0, 1.0, 0.8, -1.0])
    for name, x in {
        "water-filling": water_filling(noise, 1.0),
        "CDMA sum rate": cdma_sum_rate(noise, users),
        "CDMA least power": cdma_least_power(noise, users),
        "sensor network": sensor_network(noise, jnp.cumsum(demand)),
        "production smoothing": production_smoothing(demand, 0.58, 0.1),
        "Morton": morton(noise, 3, demand),
        "capped softmax": jaxasc.ops.softmax(scores, cap=0.5),
        "capped sparsemax": jaxasc.ops.sparsemax(scores, cap=0.5),
        "isotonic regression": jaxasc.ops.isotonic(demand),
    }.items():
        print(f"{name:21}{np.round(np.asarray(x), 3)}")
