"""Learn alpha and beta by gradient: recover a plant's demands and capacities from what it made.

A bound shows in the data only where it binds, so the observations span many different costs.
The last capacity never binds: the last period makes no more than its own demand.

    python -m examples.learn_bounds
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxasc

DEMAND = np.array([0.3, 0.8, 0.5, 1.0, 0.4, 0.7], np.float32)
CAPACITY = np.array([1.2, 1.0, 1.4, 1.1, 0.9, 1.3], np.float32)
STEPS = 600


def production(unit_cost: jax.Array, demand: Any, capacity: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic() + jaxasc.Linear(unit_cost), demand, capacity).x


def bounds(raw: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Capacity is kept above demand, so that no step of training makes the problem infeasible."""
    demand, spare = jax.nn.softplus(raw)
    return demand, demand + spare


def main() -> tuple[jax.Array, jax.Array]:
    unit_cost = jax.random.normal(jax.random.key(0), (256, len(DEMAND)), jnp.float32)
    observed = production(unit_cost, DEMAND, CAPACITY)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    @jax.jit
    def step(raw: jax.Array, state: Any) -> Any:
        gradient = jax.grad(
            lambda raw: jnp.mean((production(unit_cost, *bounds(raw)) - observed) ** 2)
        )(raw)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(raw, updates), state

    raw = jnp.full((2, len(DEMAND)), -1.0, jnp.float32)
    state = optimiser.init(raw)
    for _ in range(STEPS):
        raw, state = step(raw, state)

    for name, learnt, true in zip(
        ("demand", "capacity"), bounds(raw), (DEMAND, CAPACITY), strict=True
    ):
        print(f"{name:9} learnt {np.round(np.asarray(learnt), 3)}, true {true}")
    return bounds(raw)


if __name__ == "__main__":
    main()
