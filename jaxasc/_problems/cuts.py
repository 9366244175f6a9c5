"""Inequalities that every way of switching keeps, and that a plain relaxation does not."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.sweeps import preceding, times
from jaxasc._numerics.tolerances import BOUND_ULPS
from jaxasc._objectives.linear import Linear
from jaxasc._problems.balances import Entry
from jaxasc._problems.box import Box
from jaxasc._problems.network import Network, Role


def with_whole_runs(network: Network, coarseness: int) -> tuple[Network, Array]:
    """Round the bounds of each store that one flow alone moves, and that does not leak: k runs move
    it by between k * least and k * upper. A flat tariff would otherwise try every choice of k
    periods. Also returns whether some bounds leave no room for any k."""
    pattern, boxes, no_room = (
        network.pattern,
        list(network.boxes),
        jnp.zeros_like(network.fault, bool),
    )
    leasts = {
        a: b
        for (a, other), b in zip(network.switches, network.leasts, strict=True)
        if other is None
    }
    entries = list(zip(pattern.entries, network.balances.coefficients, strict=True))
    for balance, inflow in enumerate(network.inflows):
        match [(at.variable, at.lag, each) for at, each in entries if at.balance == balance]:
            case [(level, 0, _), (_, 1, kept), (flow, 0, gain)] if flow in leasts:
                zeros, box, upper = jnp.zeros(pattern.n), boxes[level], boxes[flow].upper
            case _:
                continue
        sign = jnp.where(jnp.min(gain, -1, keepdims=True) < 0, -1.0, 1.0)
        small = jnp.min(
            jnp.where(upper > 0, sign * gain * leasts[flow], jnp.inf), -1, keepdims=True
        )
        large, idle = (
            jnp.max(sign * gain * upper, -1, keepdims=True),
            jnp.cumsum(inflow + zeros, -1),
        )
        applies = (small > 0) & (large > 0) & jnp.all((kept + zeros)[..., :-1] == 1, -1)[..., None]
        ends = sign * (box.lower - idle), sign * (box.upper - idle)
        low, high = jnp.minimum(*ends), jnp.maximum(*ends)
        terms = jnp.cumsum(jnp.abs(inflow) + large + zeros, -1)
        rounding = BOUND_ULPS * coarseness * epsilon(idle.dtype) * terms
        fewest, most = jnp.ceil((low - rounding) / large), jnp.floor((high + rounding) / small)
        no_room |= jnp.any(applies & (fewest > most) & (most >= 0), -1, keepdims=True)
        ends = idle + sign * fewest * small, idle + sign * most * large
        lower, upper = (jnp.where(sign > 0, a, b) for a, b in (ends, ends[::-1]))
        lower = jnp.where(applies, jnp.clip(lower, box.lower, box.upper), box.lower)
        upper = jnp.where(applies, jnp.clip(upper, lower, box.upper), box.upper)
        boxes[level] = box._replace(lower=lower, upper=upper)
    return network._replace(boxes=tuple(boxes)), no_room


def with_exclusions(network: Network) -> Network:
    """Two flows that exclude each other keep x / its upper + other / its upper <= 1. That is one
    more balance, with a slack."""
    folded = network.folded()
    for first, second in network.switches:
        if second is None:
            continue
        a, b = _most(folded, first, second), _most(folded, second, first)
        total, pattern, zero = (
            jnp.where(a + b > 0, a + b, 1),
            network.pattern,
            0 * network.leasts[0],
        )
        weights = jnp.where(a + b > 0, b / total, 1), jnp.where(a + b > 0, a / total, 1), zero + 1
        entries = tuple(Entry(pattern.own, each, 0) for each in (first, second, pattern.variables))
        sizes = {"variables": pattern.variables + 1, "own": pattern.own + 1}
        balances = network.balances._replace(
            coefficients=(*network.balances.coefficients, *weights),
            pattern=pattern._replace(entries=pattern.entries + entries, **sizes),
        )
        boxes = [*network.boxes, Box(Linear(zero), zero, zero, zero + jnp.inf)]
        boxes[first], boxes[second] = (
            boxes[first]._replace(upper=a),
            boxes[second]._replace(upper=b),
        )
        network = network._replace(
            balances=balances,
            inflows=(*network.inflows, -a * b / total),
            boxes=tuple(boxes),
            roles=(*network.roles, Role(network.roles[first].owner)),
            owners=(*network.owners, network.roles[first].owner),
        )
    return network


def _most(network: Network, flow: int, idle: int) -> Array:
    """The most that the balances let a flow carry while another is off."""
    pattern, most = network.pattern, network.boxes[flow].upper
    entries = list(zip(pattern.entries, network.balances.coefficients, strict=True))
    for own, coefficient in entries:
        others = [(at, each) for at, each in entries if at.balance == own.balance and at != own]
        if own.variable != flow or own.lag or any(at.variable == flow for at, _ in others):
            continue
        supply = -jnp.sign(coefficient) * network.inflows[own.balance]
        for at, each in others:
            box = network.boxes[at.variable]
            ends = [times(each, end) + jnp.zeros(pattern.n) for end in (box.lower, box.upper)]
            ends = [-jnp.sign(coefficient) * (preceding(a, 0) if at.lag else a) for a in ends]
            supply += 0 if at.variable == idle and not at.lag else jnp.maximum(*ends)
        most = jnp.where(coefficient != 0, jnp.minimum(most, supply / jnp.abs(coefficient)), most)
    return jnp.maximum(most, 0)
