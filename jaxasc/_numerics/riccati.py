"""The linear system of a store: a chain, solved in two sweeps. With ' for the next period,

dx = give * (dp + force),   bend * ds = retention' * dp' - dp + level_force,
ds = retention * (ds before) + dx + imbalance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


def along(step: Callable[..., Any], start: Any, *arrays: Any, reverse: bool = False) -> Any:
    """`lax.scan` along the last axis: step(state, *entries) gives the next state and a result."""
    periods = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), arrays)
    results = lax.scan(lambda state, each: step(state, *each), start, periods, reverse=reverse)[1]
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), results)


class Chain(NamedTuple):
    """The system, eliminated forwards. Nothing cancels in this, so it works in float32."""

    retention: Array
    give: Array
    bend: Array
    total_give: Array
    """How far the level would move for a unit of its price, were it not for its own cost."""

    def solve(
        self, force: Array, level_force: Array, imbalance: Array
    ) -> tuple[Array, Array, Array]:
        """dx, ds and dp."""
        damping = 1 / (1 + self.total_give * self.bend)
        zero = jnp.zeros_like(force[..., 0])

        def forwards(
            drift: Array, retention: Array, own: Array, push: Array, damping: Array
        ) -> Any:
            total = retention * drift + own
            return (total + push) * damping, total

        own, push = self.give * force + imbalance, self.total_give * level_force
        drift = along(forwards, zero, self.retention, own, push, damping)

        def backwards(
            later: Array, retention: Array, level_force: Array, pull: Array, damping: Array
        ) -> Any:
            price = (later + level_force - pull) * damping
            return retention * price, (later + level_force, price)

        pressure, dp = along(
            backwards, zero, self.retention, level_force, self.bend * drift, damping, reverse=True
        )
        ds = (self.total_give * pressure + drift) * damping
        return self.give * (dp + force), ds, dp


def chain_of(retention: Array, give: Array, bend: Array) -> Chain:
    def step(before: Array, retention: Array, give: Array, bend: Array) -> tuple[Array, Array]:
        total = retention * retention * before + give
        return total / (1 + total * bend), total

    return Chain(
        retention, give, bend, along(step, jnp.zeros_like(give[..., 0]), retention, give, bend)
    )
