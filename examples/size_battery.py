"""Size a home's battery by the gradient of its bill, beside a car and a tank.

python -m examples.size_battery
"""

from pathlib import Path
from typing import Any

import jax
import optax

import jaxasc
from examples.homes import days, home

RENT = 0.05
"""In EUR for each kWh of capacity and day."""


def size_battery(year: dict[str, Any], steps: int) -> tuple[jax.Array, jax.Array]:
    """Each step's capacity, and its mean cost in EUR a day."""
    optimiser = optax.adam(optax.linear_schedule(1.0, 0.05, steps))

    def cost(capacity: jax.Array) -> jax.Array:
        bills = jaxasc.solve_network(*home(**year, capacity=capacity)).value / 1000
        return bills.mean() + RENT * capacity

    def step(state: tuple[jax.Array, optax.OptState], _: None) -> tuple[tuple, tuple]:
        value, gradient = jax.value_and_grad(cost)(state[0])
        update, moments = optimiser.update(gradient, state[1])
        return (jax.numpy.maximum(state[0] + update, 3), moments), (state[0], value)

    start = jax.numpy.asarray(20.0)
    return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[1]


if __name__ == "__main__":
    drawn = days(365)
    capacities, costs = size_battery(drawn, 50)
    for k in 0, -1:
        print(f"With {capacities[k]:.1f} kWh, a day costs {costs[k]:.3f} EUR.")
    stores, flows = home(**drawn, capacity=capacities[-1])
    figure = jaxasc.plot.solution(jaxasc.solve_network(stores, flows), row=75, flows=flows)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/home.png", dpi=80)
