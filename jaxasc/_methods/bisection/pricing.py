"""From a bracket to one price for each block, finite wherever a finite one is valid."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import maximum, minimum
from jaxasc._methods.bisection.bracket import Bracket, Pins
from jaxasc._problems.nested import Problem
from jaxasc._numerics.sweeps import block_max, following, is_last, preceding


def price(problem: Problem, bracket: Bracket, pins: Pins, x: Array) -> Array:
    """The least valid price, as in the paper, or the greatest if there is no least.

    More than one is valid only in a block whose variables all lie on bounds.
    """
    slope = problem.objective._slope(x)
    movable, linked = problem.lower < problem.upper, problem.floor < problem.ceiling

    # A block with every variable on its lower bound takes the lowest of their slopes and of its
    # neighbours' prices.
    settled = jnp.where(bracket.sunk | bracket.soared, jnp.inf, bracket.price)
    before = preceding(jnp.where(linked, settled, jnp.inf), jnp.inf)
    after = jnp.where(linked, following(settled, 0), jnp.inf)
    limit = minimum(jnp.where(movable, maximum(slope, -jnp.inf), jnp.inf), minimum(before, after))
    prices = jnp.where(bracket.sunk, -block_max(-limit, pins.ends | is_last(x)), bracket.price)

    # A block that is short by a rounding error, or cannot move at all, takes the row's top price.
    unlimited = prices == jnp.inf
    own = jnp.where(movable, minimum(slope, jnp.inf), -jnp.inf)
    top = jnp.max(jnp.where(unlimited, own, prices), -1, keepdims=True)
    top = jnp.where(linked[..., -1:] | (top == -jnp.inf), maximum(top, 0), top)
    return jnp.where(unlimited, top, prices)
