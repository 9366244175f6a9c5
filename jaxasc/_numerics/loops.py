"""The one loop that drives every iterative method."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def by_rows(rows: Array, new: Any, old: Any) -> Any:
    """`new` in these rows and `old` in the others. The leaves may have more axes than `rows`."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(rows, range(rows.ndim, a.ndim)), a, b), new, old
    )


def iterate(
    step: Callable[[State, Array], State],
    start: State,
    is_going: Callable[[State], Array],
    most: int,
    freeze: bool = True,
) -> State:
    """Apply `step(state, the steps so far)` until no row is going, or `most` times.

    A row that has stopped keeps its state, so that it does not depend on the other rows. A step
    that sees to this itself can turn `freeze` off.
    """

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, taken = carry
        after = step(state, taken)
        return by_rows(is_going(state), after, state) if freeze else after, taken + 1

    def goes_on(carry: tuple[State, Array]) -> Array:
        return (carry[1] < most) & jnp.any(is_going(carry[0]))

    none = jnp.zeros_like(is_going(start), jnp.int32, shape=())  # it varies as the rows do
    return lax.while_loop(goes_on, advance, (start, none))[0]
