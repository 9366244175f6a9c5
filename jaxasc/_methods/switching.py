"""Branch and bound over a network's switches, depth first.

Each node solves the relaxation for a bound, and then a rounding of it for a plan. It branches on
the switch whose rounding cost most: the amount that it moved, times the multiplier that held it
there. So a switch that only ties is never branched on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior.network import solve
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.loops import by_rows, iterate
from jaxasc._numerics.sweeps import preceding
from jaxasc._numerics.tolerances import OPTIMALITY_ULPS
from jaxasc._objectives.compiled import FAMILIES
from jaxasc._problems.cuts import with_exclusions, with_whole_runs
from jaxasc._problems.network import FIRST_OFF, FIRST_ON, OPEN, Network
from jaxasc._status import NO_FAULT, Fault, is_fault

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly, so each node tries a new rounding."""
_POOL = 32
"""So many rows take a step together, so that those that are done cost nothing."""


class _Tree(NamedTuple):
    """The path to the next node. The first four have an entry for each switch in each period."""

    states: Array
    depths: Array
    others: Array
    """The bound on the branch not yet taken, or inf."""
    best_states: Array
    best: Array
    bound: Array
    """On the next node."""
    closed: Array
    """The least bound on the branches that are done with."""
    nodes: Array
    fault: Array
    going: Array


class _Plan(NamedTuple):
    values: list[Array]
    prices: list[Array]
    """Those that the variables meet."""
    value: Array
    fault: Array


def search(
    operands: tuple[Network, Array], like: Array, coarseness: int, max_nodes: int
) -> tuple[Array, Array, Array, Array]:
    """The best states of the switches, a bound on the value, the nodes, and the fault."""
    network, gap = operands
    one, length = jnp.zeros_like(like[..., :1]), len(network.switches) * network.pattern.n
    each, count = one + jnp.zeros(length), one.astype(jnp.int32)
    none, fault = each.astype(jnp.int32), network.fault + count
    relaxation, no_room = with_whole_runs(network, coarseness)
    bounds = one + jnp.inf, one + jnp.where(no_room, jnp.inf, -jnp.inf), one + jnp.inf
    going = (fault == NO_FAULT) & ~no_room
    start = _Tree(none, none, each + jnp.inf, none, *bounds, count, fault, going)
    step = functools.partial(_visit, coarseness, max_nodes)
    problem = network, with_exclusions(relaxation), gap
    terms = (term for box in network.boxes for term in box.objective._terms())
    if one.size > _POOL and all(type(term) in FAMILIES for term in terms):
        tree = _in_pools(step, problem, start)
    else:
        tree = iterate(lambda now, _: step(problem, now), start, lambda now: now.going, max_nodes)

    bound = functools.reduce(jnp.minimum, (tree.best, tree.bound, tree.closed, _least(tree.others)))
    first = network.roles[network.switches[0].first].owner * network.pattern.n
    fault = jnp.where(
        tree.best - bound <= gap * jnp.abs(tree.best), NO_FAULT, Fault.OUT_OF_NODES + first
    )
    fault = jnp.where(tree.best < jnp.inf, fault, Fault.OUT_OF_NODES + first)
    fault = jnp.where(bound == jnp.inf, Fault.NO_WAY_TO_SWITCH + first, fault)
    return tree.best_states, bound, tree.nodes, jnp.where(tree.fault == NO_FAULT, fault, tree.fault)


def _least(values: Array) -> Array:
    return jnp.min(values, -1, keepdims=True)


def _in_pools(step: Callable[[Any, _Tree], _Tree], problem: Any, start: _Tree) -> _Tree:
    batch = start.going.shape[:-1]

    def in_one_axis(leaf: Array) -> Array:
        rest = leaf.shape[len(batch) :]
        if math.prod(leaf.shape[: len(batch)]) == 1:
            return leaf.reshape(1, *rest)
        return jnp.broadcast_to(leaf, batch + rest).reshape(math.prod(batch), *rest)

    problem, start = jax.tree.map(in_one_axis, (problem, start))

    def advance(tree: _Tree) -> _Tree:
        rows = jnp.argsort(~tree.going[:, 0])[:_POOL]
        own, now = jax.tree.map(lambda a: a[rows] if len(a) > 1 else a, (problem, tree))
        after = by_rows(now.going, step(own, now), now)
        return jax.tree.map(lambda a, b: a.at[rows].set(b), tree, after)

    tree = jax.lax.while_loop(lambda tree: jnp.any(tree.going), advance, start)
    return jax.tree.map(lambda a: a.reshape(*batch, -1), tree)


def _visit(coarseness: int, max_nodes: int, problem: Any, tree: _Tree) -> _Tree:
    network, with_cuts, gap = problem

    def attempt(network: Network, wanted: Array) -> _Plan:
        like = jnp.zeros_like(tree.best) + jnp.zeros(network.pattern.lengths[0])
        fault = jnp.where(wanted, NO_FAULT, Fault.OUT_OF_NODES).astype(jnp.int32)
        z, prices, fault = solve(network._replace(fault=fault), like, coarseness)
        values = network.pattern.split(z)
        met = network.balances.transposed(network.pattern.split_balances(prices))
        return _Plan(values, met, network.value(values, fault == NO_FAULT)[..., None], fault)

    relaxed = attempt(with_cuts.held(tree.states), tree.going)
    solved, values, value = relaxed.fault == NO_FAULT, relaxed.values, relaxed.value
    # A relaxation that fails proves nothing, so it branches with its parent's bound.
    bound = jnp.where(is_fault(relaxed.fault, Fault.BALANCE_UNMET), jnp.inf, tree.bound)
    bound = jnp.where(solved, value, bound)
    worths = map(jnp.multiply, relaxed.prices, values)
    terms = jnp.sum(sum(map(jnp.abs, worths)), -1, keepdims=True)
    rounding = jnp.where(solved, OPTIMALITY_ULPS * epsilon(value.dtype) * terms, 0)

    def may_gain(bound: Array, best: Array) -> Array:
        return bound + rounding < jnp.where(best < jnp.inf, best - gap * jnp.abs(best), best)

    states = _rounded(network, tree.states, values, tree.nodes * _GOLDEN % 1)
    rounded = network.held(states)
    plan = attempt(rounded, tree.going & may_gain(bound, tree.best))
    best, best_states = by_rows(
        plan.value < tree.best, (plan.value, states), (tree.best, tree.best_states)
    )

    moved, losses = _losses(network, rounded, plan, values)
    moved = jnp.where(tree.states == OPEN, moved, 0)
    losses = jnp.where(moved > 0, jnp.nan_to_num(losses), -1)
    branches = may_gain(bound, best) & jnp.any(moved > 0, -1, keepdims=True)
    chosen = jnp.arange(moved.shape[-1]) == jnp.argmax(losses, -1, keepdims=True)
    deeper = (
        jnp.where(chosen, states, tree.states),
        jnp.where(chosen, jnp.max(tree.depths, -1, keepdims=True) + 1, tree.depths),
        jnp.where(chosen, bound, tree.others),
        bound,
        tree.closed,
    )

    # Or else go back to the deepest branch that is not yet taken, and may still gain.
    depth = jnp.max(jnp.where(may_gain(tree.others, best), tree.depths, 0), -1, keepdims=True)
    above, turns = tree.depths < depth, (tree.depths == depth) & (depth > 0)
    done = jnp.minimum(bound, _least(jnp.where(tree.depths > depth, tree.others, jnp.inf)))
    done = jnp.where(done + rounding < best, done + rounding, jnp.inf)
    back = (
        jnp.where(above, tree.states, jnp.where(turns, FIRST_ON + FIRST_OFF - tree.states, OPEN)),
        jnp.where(above | turns, tree.depths, 0),
        jnp.where(above, tree.others, jnp.inf),
        _least(jnp.where(turns, tree.others, jnp.inf)),
        jnp.minimum(tree.closed, done),
    )
    *path, bound, closed = by_rows(branches, deeper, back)
    is_decided = (tree.nodes == 0) & (relaxed.fault < Fault.UNRESOLVED)  # by a certificate
    fault = jnp.where(is_decided, relaxed.fault, tree.fault)
    going = ~is_decided & (branches | (depth > 0)) & (tree.nodes + 1 < max_nodes)
    return _Tree(*path, best_states, best, bound, closed, tree.nodes + 1, fault, going)  # type: ignore[call-arg]


def _rounded(network: Network, states: Array, values: list[Array], offset: Array) -> Array:
    """Of two flows, the larger runs. A flow below its least runs in some periods and rests in the
    others, so that its running total stays near: that is sum-up rounding. With an
    offset of 0 it runs too seldom, which a higher power can make up for."""
    parts = jnp.split(states, len(network.switches), -1)
    for k, ((first, second), least) in enumerate(
        zip(network.switches, network.leasts, strict=True)
    ):
        boxes, x = network.held(jnp.concatenate(parts, -1)).folded().boxes, values[first]
        if second is None:
            runs = jnp.floor(jnp.cumsum(jnp.where(x < least, x / least, 0), -1) + offset)
            is_on = (x >= least) | (runs > preceding(runs, 0))
        else:
            is_on = (x >= values[second]) & (boxes[second].lower <= 0)
        is_on = (is_on & (least <= boxes[first].upper)) | (boxes[first].lower > 0)
        parts[k] = jnp.where(parts[k] == OPEN, jnp.where(is_on, FIRST_ON, FIRST_OFF), parts[k])
    return jnp.concatenate(parts, -1)


def _losses(
    network: Network, rounded: Network, plan: _Plan, values: list[Array]
) -> tuple[Array, Array]:
    """For each switch: how far the relaxed values are from either state, and what rounding lost.
    If the rounding has no plan, its prices are a certificate, and point to the cause as well."""

    def loss(variable: int) -> Array:
        box, x = rounded.boxes[variable], values[variable]
        multiplier = box.objective._slope(plan.values[variable]) - plan.prices[variable]
        lost = jnp.maximum(multiplier * (jnp.clip(x, box.lower, box.upper) - x), 0)
        return jnp.where(box.lower > box.upper, jnp.inf, lost)

    parts = []
    for (first, second), least in zip(network.switches, network.leasts, strict=True):
        other = least - values[first] if second is None else values[second]
        parts.append(
            (
                jnp.minimum(values[first], other),
                loss(first) + (0 if second is None else loss(second)),
            )
        )
    moved, losses = (jnp.concatenate(each, -1) for each in zip(*parts, strict=True))
    return moved, losses
