"""Size a depot's connection to the grid by the gradient of its charging bill.

    python -m examples.depot

Cars charge overnight on real prices, and share one connection, which has a rent for each kW.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxasc
from examples.datasets import dutch_power

RENT = 0.05
"""In EUR for each kW and night."""
CHARGER = 11.0


class Nights(NamedTuple):
    price: np.ndarray
    """In EUR/kWh, for each night and each hour from noon."""
    plugged: np.ndarray
    """The most that each car can take in each hour."""
    due: np.ndarray


def draw_nights(nights: int, cars: int) -> Nights:
    rng, hours = np.random.default_rng(0), np.arange(24)
    days = dutch_power().price_eur_mwh.to_numpy()[12:-12].reshape(-1, 24) / 1000
    arrives, leaves = rng.integers(3, 9, (nights, cars, 1)), rng.integers(17, 21, (nights, cars, 1))
    due = rng.uniform(10, 40, (nights, cars, 1)) * (hours == 23)
    return Nights(
        days[rng.choice(len(days), nights)], CHARGER * ((arrives <= hours) & (hours < leaves)), due
    )


def charge(connection: jax.Array, night: Nights) -> jaxasc.Solution:
    def cars(extra: jaxasc.Objective) -> jaxasc.Solution:
        return jaxasc.solve(jaxasc.Linear(night.price) + extra, night.due, night.plugged)

    return jaxasc.subject_to(cars, lambda x: x.sum(0), upper=connection)[0]


def size_connection(nights: Nights, steps: int) -> tuple[np.ndarray, np.ndarray, jax.Array]:
    """Each step's connection and mean cost, and the last step's plans."""
    optimiser, most = (
        optax.adam(optax.linear_schedule(0.1, 0.01, steps)),
        CHARGER * nights.due.shape[1],
    )

    def cost(log_share: jax.Array) -> tuple[jax.Array, jax.Array]:
        plans = jax.vmap(charge, (None, 0))(most * jnp.exp(log_share), nights)
        return plans.value.sum(-1).mean() + RENT * most * jnp.exp(log_share), plans.x

    def step(state: tuple[jax.Array, optax.OptState], _: None) -> tuple[tuple, tuple]:
        (value, x), gradient = jax.value_and_grad(cost, has_aux=True)(state[0])
        update, moments = optimiser.update(gradient, state[1])
        return (state[0] + update, moments), (most * jnp.exp(state[0]), value, x)

    start = jnp.zeros(())
    connections, costs, plans = jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[1]
    return np.asarray(connections), np.asarray(costs), plans[-1]


def draw(
    nights: Nights, connections: np.ndarray, costs: np.ndarray, plans: jax.Array
) -> pyplot.Figure:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    left.plot(connections, costs, ".-")
    left.plot(connections[-1], costs[-1], "o", label="the last step")
    left.set(xlabel="connection, kW", ylabel="energy and rent, EUR a night")
    left.legend()
    right.stairs(np.asarray(plans[0]).sum(0), fill=True, alpha=0.6)
    right.axhline(connections[-1], color="tab:red")
    right.set(xlabel="hours from noon, on one night", ylabel="charging and its limit, kW")
    prices = right.twinx()
    prices.stairs(nights.price[0], color="black", baseline=None)
    prices.set_ylabel("price, EUR/kWh")
    return figure


if __name__ == "__main__":
    drawn = draw_nights(16, 20)
    history = size_connection(drawn, 25)
    for connection, total in zip(history[0][[0, -1]], history[1][[0, -1]], strict=True):
        print(f"With {connection:.0f} kW, a night costs {total:.2f} EUR.")
    Path("out").mkdir(exist_ok=True)
    draw(drawn, *history).savefig("out/depot.png", dpi=80)
