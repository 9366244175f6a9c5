"""The derivative of a network's optimum.

The free variables and the prices move as the linearised optimality conditions say:

    H dz - A' dp = dual,    -A dz = primal.

Real networks are degenerate, and then that system is singular. So it is solved by refinement, with
a little curvature for each flat variable and a little compliance for each held one. The value needs
none of this: it moves as the Lagrangian does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.rule import live_curvature, slopes_and_holds
from jaxasc._derivatives.tangents import jvp_of_moving
from jaxasc._kernel.dispatch import Kernel, Result, SymmetricSolve, run
from jaxasc._kernel.loading import in_order
from jaxasc._problems.active_set import active_set_of
from jaxasc._problems.balances import Balances
from jaxasc._problems.box import typical_size
from jaxasc._problems.network import Network

_SEPARATION = 1e6
"""Flat variables are this much softer than any curved one, and held ones this much stiffer."""
_SPREAD = 1e3
"""A held variable's compliance goes as 1 / its multiplier squared, within this factor each way."""


class Optimum(NamedTuple):
    values: list[Array]
    prices: list[Array]
    value: Array


@jax.custom_jvp
def attached(network: Network, found: Optimum, ok: Array) -> Optimum:
    """What was found, as a function of the network. It must be 0 in the rows that are not `ok`."""
    return found


def _attached_jvp(primals: Any, tangents: Any) -> Any:
    network, found, ok = primals
    values, prices, _ = results = attached(*primals)  # it differentiates again
    balances, pattern, shares = network.balances, network.pattern, [a.share for a in network.roles]
    fixed = lax.stop_gradient(network).folded()
    met = [a / b for a, b in zip(fixed.balances.transposed(found.prices), shares, strict=True)]
    held = [active_set_of(*each, ok) for each in zip(fixed.boxes, found.values, met, strict=True)]

    def solved(each: Array) -> Array:
        return jnp.where(ok, each, 0)

    def left_over(network: Network, values: list[Array]) -> list[Array]:
        return list(map(solved, map(jnp.add, network.balances.times(values), network.inflows)))

    def conditions(network: Network) -> tuple[Any, ...]:
        """What the network sets: slopes less prices, where variables are held, and what is left."""
        slopes, places = zip(
            *map(slopes_and_holds, held, values, network.folded().boxes), strict=True
        )
        parts = zip(held, shares, slopes, network.balances.transposed(prices), strict=True)
        duals = [
            jnp.where(a.compliance > 0, price - share * slope, 0)
            for a, share, slope, price in parts
        ]
        return duals, list(places), left_over(network, values)

    duals, d_places, d_left = jvp_of_moving(conditions, network, tangents[0])[1]
    primal = list(map(solved, map(jnp.add, d_left, balances.times(d_places))))
    curvatures = (
        jnp.where(each.compliance > 0, share * live_curvature(each, z, box.objective), 0)
        for each, share, z, box in zip(held, shares, values, network.folded().boxes, strict=True)
    )
    compliance = pattern.joined(
        jnp.where(ok & (box.lower < box.upper), each.compliance, -jnp.inf)
        * jnp.where(each.compliance > 0, 1 / share, share)
        for each, share, box in zip(held, shares, fixed.boxes, strict=True)
    )
    sides = [pattern.joined(duals), pattern.joined_balances(primal)]
    operands = compliance, _Linearised(pattern.joined(curvatures), balances), sides
    moves = _Moves((Result(), Result(length=pattern.lengths[1])), compiled=True, in_float64=True)
    move, d_prices = run(moves, operands, compliance.shape, sides[0].dtype)
    d_values = list(map(solved, map(jnp.add, pattern.split(move), d_places)))

    def lagrangian(point: tuple[Network, list[Array]]) -> Array:
        worths = [jnp.sum(a * b, -1) for a, b in zip(prices, left_over(*point), strict=True)]
        worth = sum(worths[: pattern.own]) + sum(worths[pattern.own :]) / pattern.rows
        return point[0].value(point[1], ok) - worth

    d_value = jvp_of_moving(lagrangian, (network, values), (tangents[0], d_places))[1]
    if pattern.shared:  # only the sum of the rows' values moves so
        own = jvp_of_moving(
            lambda a: a[0].value(a[1], ok), (network, values), (tangents[0], d_values)
        )[1]
        d_value = own + jnp.mean(d_value - own, -1, keepdims=True)
    return results, Optimum(d_values, list(map(solved, pattern.split_balances(d_prices))), d_value)


attached.defjvp(_attached_jvp, symbolic_zeros=True)


class _Linearised(NamedTuple):
    curvature: Array
    balances: Balances

    def times(self, move: Array, d_prices: Array) -> list[Array]:
        dual = self.curvature * move - self.balances.apply_transposed(d_prices)
        return [dual, -self.balances.apply(move)]


class _Moves(SymmetricSolve):
    def takes(self, platform: str, operands: Any, n: int) -> bool:
        return operands[1].balances.pattern.suits_the_kernel(platform)

    def in_jax(self, operands: Any, like: Array) -> tuple[Array, Array]:
        compliance, system, (dual, primal) = operands
        primal += jnp.zeros_like(like, shape=(*like.shape[:-1], self.results[1].length))
        return _refined(system, _weights(compliance, system.balances) + like, dual + like, primal)

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        compliance, (curvature, balances), (dual, primal) = operands
        coefficients, table, options = balances.for_the_kernel(1, [_steps(balances)])
        matrix = {"curvature": curvature, "coefficients": coefficients, "table": table}
        weights = _weights(compliance, balances)
        arrays = in_order("MovesOperand", weights=weights, dual=dual, primal=primal, **matrix)
        return kernel("moves", arrays, options)


def _steps(balances: Balances) -> int:
    """What held variables give adds up along a row, so a long one converges more slowly."""
    return 2 + balances.pattern.n.bit_length() // 2


def _weights(compliance: Array, balances: Balances) -> Array:
    """Each variable's compliance in the regular system, with a minus sign if it is held."""
    unit = balances.pattern.joined(balances.units()[0])
    curved, own = (compliance > 0) & (compliance < jnp.inf), compliance / unit**2
    softest = jnp.max(own, -1, keepdims=True, where=curved, initial=0)
    stiffest = jnp.min(own, -1, keepdims=True, where=curved, initial=jnp.inf)
    flat = jnp.where(softest > 0, _SEPARATION * softest, 1)
    held = jnp.where(softest > 0, jnp.maximum(stiffest, softest / _SPREAD), 0.1) / _SEPARATION
    multiplier = jnp.where(compliance > 0, 0, -compliance * unit)
    typical = typical_size(jnp.where(multiplier < jnp.inf, multiplier, 0))
    ratio = jnp.where(multiplier > 0, typical / multiplier, jnp.inf)
    held *= jnp.where(multiplier < jnp.inf, jnp.clip(ratio**2 / _SPREAD, _SPREAD**-2, 1), 0)
    return jnp.where(compliance > 0, jnp.where(curved, own, flat), -held) * unit**2


def _refined(
    system: _Linearised, weights: Array, dual: Array, primal: Array
) -> tuple[Array, Array]:
    """The steps shrink to nothing, except along a tie and where the prices are not unique. There
    each step is the same, so taking the last one back once for each other leaves no such part.
    At a kink, the balances need held variables to move, and the last step says how."""
    solve = system.balances.solver(jnp.abs(weights), jnp.zeros_like(primal))
    is_free, last = weights > 0, _steps(system.balances)

    def step(taken: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        moves, prices, dual, primal = state
        (move, d_prices), times = solve(dual, primal), jnp.where(taken < last, 1, -last)
        used = system.times(jnp.where(is_free, move, 0), d_prices)
        moves = jnp.where(is_free, moves + times * move, move)
        return (
            moves,
            prices + times * d_prices,
            jnp.where(is_free, dual - used[0], 0),
            primal - used[1],
        )

    return lax.fori_loop(0, last + 1, step, (0 * weights, 0 * primal, dual, primal))[:2]
