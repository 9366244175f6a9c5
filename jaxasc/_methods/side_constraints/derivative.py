"""The answer as a function of the problem, from its optimality conditions.

With x(center, y) the plan of a proximal step, and the active constraints held fixed,

    center = x(center, y),    A x(center, y) = the bounds.

Their linearisation is solved for y and the center in turn. For a linear cost, and for one that
curves more than the pull, the second turn is exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxasc._derivatives.tangents import entangled
from jaxasc._methods.side_constraints.newton import Coupling
from jaxasc._methods.side_constraints.search import Found
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.tolerances import USAGE_ULPS

_TURNS = 4
_Pair = tuple[Array, Array]


def attach(coupling: Coupling, found: Found, ok: Array) -> tuple[Any, Array, Array]:
    """A solution, the prices, and what the plan is paid for leaving slack, which is 0 but at a
    degenerate optimum. Only their derivatives count: the search has more digits."""
    point, scales = found.point, found.scales
    # With this pull, x still has the two thirds of its digits that show its active set.
    pull = epsilon(scales.size.dtype) ** (1 / 3) * scales.price / scales.size
    # Along a direction that has no kink, a bound that is just reached stays so, at any price.
    used, eps = lax.stop_gradient(coupling.usage(point.x)), epsilon(pull.dtype)
    near = USAGE_ULPS * eps * scales.reach * scales.size
    reached = jnp.where(
        used + near >= coupling.upper, 1, jnp.where(used - near <= coupling.lower, -1, 0)
    )
    side = jnp.where(point.prices > 0, 1, jnp.where(point.prices < 0, -1, reached))
    active = ok & (side != 0)
    is_priced = ok & ((point.prices != 0) | (coupling.lower >= coupling.upper))

    def plan(center: Array, prices: Array) -> tuple[Any, Array]:
        solution = coupling.solve(coupling.charge(jnp.where(active, prices, 0)), center, pull)
        x = jnp.where(ok & solution.ok[..., None], solution.x, 0)
        slack = jnp.where(active, coupling.bound(side, 0 * prices) - coupling.usage(x), 0)
        return solution._replace(x=x), slack

    def conditions(unknowns: _Pair) -> _Pair:
        solution, slack = plan(*unknowns)
        return unknowns[0] - solution.x, slack

    def in_turns(linear: Callable[[_Pair], _Pair], sides: _Pair) -> _Pair:
        unit = jnp.where(active, lax.rsqrt(scales.lengths), 0)
        nothing = jax.tree.map(jnp.zeros_like, sides)

        def product(v: Array) -> Array:
            return unit * linear((nothing[0], unit * v))[1]

        # Redundant constraints make the system singular. Later turns undo what the shift leaves.
        probe = jax.random.normal(jax.random.key(0), unit.shape, unit.dtype)
        typical = probe @ product(probe) / (probe @ probe)
        shift = eps**0.5 * jnp.where(typical > 0, typical, 1 / pull)

        def turn(_: Array, state: tuple[_Pair, Array]) -> tuple[_Pair, Array]:
            (center, prices), largest = state
            left = unit * (sides[1] - linear((center, prices))[1])
            largest = jnp.maximum(largest, jnp.max(jnp.abs(left)))
            size = jnp.where(largest > 0, largest, 1)
            step = cg(
                lambda v: product(v) + shift * v,
                left / size,
                tol=eps**0.5,
                atol=8 * eps,
                maxiter=4 * unit.size,
            )[0]
            prices += size * unit * step
            return (center + (sides[0] - linear((center, prices))[0]), prices), largest

        return lax.fori_loop(0, _TURNS, turn, (nothing, jnp.zeros_like(pull)))[0]

    def solve(linear: Callable[[_Pair], _Pair], sides: _Pair) -> Any:
        return entangled(lax.custom_linear_solve(linear, entangled(sides), in_turns, in_turns))

    start = jnp.where(ok, point.x, 0), jnp.where(ok, point.prices, 0)
    center, prices = lax.custom_root(conditions, start, lambda _, start: start, solve)
    solution, slack = plan(center, prices)
    return solution, jnp.where(is_priced, prices, 0), prices @ (slack - lax.stop_gradient(slack))
