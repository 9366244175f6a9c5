"""A plan, and the constraints `lower <= A x <= upper` that couple its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip
from jaxasc._objectives.steering import Steering

_PROBES = 6


class Coupling(NamedTuple):
    plan: Callable[[Steering], Any]
    usage: Callable[[Array], Array]
    """A, to a flat array."""
    lower: Array
    upper: Array
    zeros: Array
    """Like x."""

    def charge(self, prices: Array) -> Array:
        """What the prices add to each variable's unit cost: their product with A's transpose."""
        return jax.linear_transpose(self.usage, self.zeros)(prices)[0]

    def solve(self, charge: Array, center: Array, curvature: Array | float) -> Any:
        return self.plan(Steering(charge, center, jnp.asarray(curvature, center.dtype)))

    def bound(self, side: Array, used: Array) -> Array:
        """The one that a price of this sign presses on. For 0, `used` within the bounds."""
        return jnp.where(
            side > 0,
            self.upper,
            jnp.where(side < 0, self.lower, clip(used, self.lower, self.upper)),
        )

    def probes(self) -> Array:
        """Fixed random directions in x."""
        shape, dtype = (_PROBES, *self.zeros.shape), self.zeros.dtype
        return jax.random.normal(jax.random.key(0), shape, dtype) + self.zeros[None]

    def squared_lengths(self, probes: Array) -> Array:
        """About those of A's rows, over the variables where the probes are not 0."""
        return jnp.mean(jax.vmap(self.usage)(probes) ** 2, 0)


class Scales(NamedTuple):
    size: Array
    """Of x."""
    price: Array
    """Of a variable's price."""
    lengths: Array
    """The squared length of each constraint."""
    reach: Array
    """How much each one's usage moves if every x moves by 1."""
