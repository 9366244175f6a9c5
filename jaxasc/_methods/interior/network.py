"""Solve a batch of networks: scale them, run the method, and verify the answer or say why not."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._methods.interior import constants
from jaxasc._methods.interior.mehrotra import interior_point
from jaxasc._methods.interior.variables import (
    Arrays,
    Point,
    Program,
    Tuning,
    Units,
    Variables,
    program_of,
    variables_of,
)
from jaxasc._numerics.floats import epsilon, far_out
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._objectives.base import Objective, Sum, Traits
from jaxasc._objectives.compiled import FAMILIES
from jaxasc._problems.balances import Balances, Pattern
from jaxasc._problems.box import stationary
from jaxasc._problems.network import Network, fault_of
from jaxasc._status import NO_FAULT, Check, Fault

_NEGLIGIBLE = 1e-9
"""In a certificate, an entry of this part of the largest counts as 0."""


class NetworkSystem(Pytree):
    """The `System` of all of a network's variables, as one kind."""

    balances: Balances
    coarseness: int = static()
    """The data's rounding over that of the arithmetic. No balance need hold more closely."""

    tuning = Tuning(
        constants.NETWORK_TARGET,
        constants.NETWORK_CURVATURE,
        constants.NETWORK_PROXIMAL_POWER,
        constants.DIVERGED,
        constants.STIFFENING_ULPS,
    )

    def imbalance(self, values: Arrays, inflow: Array) -> tuple[Array, Array]:
        terms = self.balances.sizes.apply(jnp.abs(values[0])) + jnp.abs(inflow)
        return self.balances.apply(values[0]) + inflow, self.coarseness * terms

    def prices_of(self, prices: Array, typical: Array) -> list[tuple[Array, Array]]:
        scale = self.balances.sizes.apply_transposed(jnp.abs(prices)) + typical
        return [(self.balances.apply_transposed(prices), scale)]

    def factor(
        self, hessians: Arrays, movable: Arrays, give: Array
    ) -> Callable[[Arrays, Array], tuple[Arrays, Array]]:
        solve = self.balances.solver(jnp.where(movable[0], 1 / hessians[0], 0), give)

        def for_one_kind(duals: Arrays, primal: Array) -> tuple[Arrays, Array]:
            move, d_prices = solve(duals[0], primal)
            return (move,), d_prices

        return for_one_kind


class _Costs(Pytree):
    """The smooth costs of the joined variables."""

    parts: tuple[Objective, ...]
    shares: tuple[float, ...] = static()
    pattern: Pattern = static()

    @property
    def _traits(self) -> Traits:
        return Traits(quadratic=all(each._traits.quadratic for each in self.parts))

    def _of_each(self, name: str, x: Array) -> Array:
        parts = zip(self.parts, self.shares, self.pattern.split(x), strict=True)
        zero = jnp.zeros((1,) * (x.ndim + bool(self.pattern.shared)))
        return self.pattern.joined(
            zero + share * getattr(cost, name)(a) for cost, share, a in parts
        )

    _slope = functools.partialmethod(_of_each, "_slope")
    _slope_scale = functools.partialmethod(_of_each, "_slope_scale")

    def slots(self) -> dict[tuple[type, int], dict[int, Objective]]:
        """For the first term of each family, the second, and so on: the variables that have one."""
        slots: dict[tuple[type, int], dict[int, Objective]] = {}
        for variable, cost in enumerate(self.parts):
            families = [type(term) for term in cost._terms()]
            for k, term in enumerate(cost._terms()):
                slots.setdefault((type(term), families[:k].count(type(term))), {})[variable] = term
        return slots

    def as_one_sum(self) -> Objective:
        """For the kernel, which skips a term whose parameters are NaN."""

        def joined(terms: dict[int, Objective]) -> Objective:
            some = next(iter(terms.values()))
            absent = jax.tree.map(lambda a: jnp.full((1,) * a.ndim, jnp.nan, a.dtype), some)
            every = (terms.get(variable, absent) for variable in range(len(self.parts)))
            return jax.tree.map(lambda *parts: self.pattern.joined(parts), *every)

        return Sum(tuple(map(joined, self.slots().values())))


class _InteriorPoint(Routine):
    def takes(self, platform: str, operands: Any, n: int) -> bool:
        slots = operands.variables[0].smooth.slots()
        known = len(slots) <= constants.MOST_TERMS and all(a in FAMILIES for a, _ in slots)
        return known and operands.system.balances.pattern.suits_the_kernel(platform)

    def in_jax(self, operands: Program, like: Array) -> tuple[Array, ...]:
        balances = jnp.zeros_like(like, shape=(*like.shape[:-1], operands.inflow.shape[-1]))
        values, prices = interior_point(operands.spread(like, balances))
        return *values, prices

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        system, cost = operands.system, operands.variables[0].smooth.as_one_sum()
        coefficients, table, sizes = system.balances.for_the_kernel(system.coarseness, [])
        arrays, terms = operands.for_the_kernel(coefficients, [cost])
        return kernel("network", [*arrays, table], sizes + terms)


def solve(network: Network, like: Array, coarseness: int) -> tuple[Array, Array, Array]:
    """The joined values, as `like`, and prices; and the fault. A problem that failed has the
    method's last iterate."""
    network, pattern, like = network.folded(), network.pattern, jnp.zeros_like(like)
    amounts, totals = network.balances.units()
    system = NetworkSystem(network.balances.measured_in(amounts, totals), coarseness)
    inflow = pattern.joined_balances(list(map(jnp.divide, network.inflows, totals)))
    unit, rank = pattern.joined(amounts), network.inflows[0].ndim
    variables = _joined(network).measured_in(Units(unit, 1 / unit))
    program = program_of(system, inflow, [variables], like)

    boxes = list(zip(network.roles, network.boxes, strict=True))
    ordered = ((role.owner, Check(a.lower <= a.upper, Fault.BALANCE_UNMET)) for role, a in boxes)
    early = jnp.minimum(network.fault, fault_of(pattern, ordered, rank))
    program = program._replace(size=jnp.where(early == NO_FAULT, program.size, jnp.nan))
    method = _InteriorPoint((Result(), Result(length=pattern.lengths[1])), compiled=True)
    z, prices = run(method, program, like.shape, like.dtype)

    is_noise = jnp.abs(prices) <= epsilon(like.dtype) * program.typical_price
    point = Point((z,), jnp.where(is_noise, 0, prices))
    fault = fault_of(pattern, _verify(network, program, point, amounts, totals), rank)
    fault = lax.cond(
        jnp.any((fault != NO_FAULT) & (early == NO_FAULT)),
        lambda: jnp.minimum(fault, _diagnosis(network, program, point, fault != NO_FAULT)),
        lambda: fault,
    )
    prices = point.prices / pattern.joined_balances(totals)
    return z * unit, prices, jnp.where(early == NO_FAULT, fault, early)


def _joined(network: Network) -> Variables:
    pattern, shares = network.pattern, tuple(role.share for role in network.roles)
    parts = [variables_of(box, box.lower) for box in network.boxes]
    hinges = max(each.knots.shape[-1] for each in parts)

    def padded(each: Array) -> Array:
        return jnp.pad(each, [*[(0, 0)] * (each.ndim - 1), (0, hinges - each.shape[-1])])

    lower, upper, start = map(pattern.joined, zip(*(each[:3] for each in parts), strict=True))
    knots = pattern.joined((padded(each.knots) for each in parts), 1)
    jumps = pattern.joined((a * padded(b.jumps) for a, b in zip(shares, parts, strict=True)), 1)
    costs = _Costs(tuple(each.smooth for each in parts), shares, pattern)
    return Variables(lower, upper, start, knots, jumps, costs)


def _verify(
    network: Network, program: Any, point: Point, amounts: list[Array], totals: list[Array]
) -> Iterator[tuple[int, Check]]:
    """The balances and the optimality conditions, in the user's own terms."""
    pattern, balances, coarseness = network.pattern, network.balances, program.system.coarseness
    values = list(map(jnp.multiply, pattern.split(point.values[0]), amounts))
    prices = list(map(jnp.divide, pattern.split_balances(point.prices), totals))
    floor = constants.FLOOR * network.by_row(program.size_at(point.values))
    precision, typical = (
        constants.CHECK_ULPS * epsilon(floor.dtype),
        network.by_row(program.typical_price),
    )
    gains, sizes = balances.times(values), balances.sizes.times(list(map(jnp.abs, values)))
    for owner, inflow, unit, gain, terms in zip(
        network.owners, network.inflows, totals, gains, sizes, strict=True
    ):
        allowed = precision * (coarseness * (terms + jnp.abs(inflow)) + floor * unit)
        yield owner, Check(jnp.abs(gain + inflow) <= allowed, Fault.NETWORK_NOT_CONVERGED)
    worths = balances.transposed(prices)
    scales = balances.sizes.transposed(list(map(jnp.abs, prices)))
    for box, role, unit, z, worth, scale in zip(
        network.boxes, network.roles, amounts, values, worths, scales, strict=True
    ):
        nudge = precision * (jnp.abs(z) + floor * unit)
        price, scale = worth / role.share, (scale + typical / unit) / role.share
        met = stationary(box.objective, box.lower, box.upper, z, price, nudge, precision, scale)
        met &= (box.lower <= z) & (z <= box.upper) & (jnp.abs(z) < far_out(z.dtype))
        trusted = box.objective._traits.trusted
        fault = Fault.NETWORK_NOT_CONVERGED if trusted else Fault.CUSTOM_NOT_CONVERGED
        yield role.owner, Check(met, fault)


def _diagnosis(network: Network, program: Any, point: Point, failed: Array) -> Array:
    """The prices of an infeasible problem run off along a certificate y: y (A z + inflow) < 0 for
    every z within the bounds. The variables of an unbounded one run off along a ray."""
    pattern, (each,), (z,), system = (
        network.pattern,
        program.variables,
        point.values,
        program.system,
    )

    def total(terms: Array) -> Array:
        return jnp.sum(terms, -1, keepdims=True)

    def largest(values: Array) -> Array:
        return jnp.max(jnp.abs(values), -1, keepdims=True)

    y = point.prices / largest(point.prices)
    gain = system.balances.apply_transposed(y)
    best = jnp.where(jnp.abs(gain) <= _NEGLIGIBLE, z, jnp.where(gain > 0, each.upper, each.lower))
    _, terms = program.primal_residual((best,))
    rounding = epsilon(z.dtype) * total(jnp.abs(y) * terms)
    is_infeasible = total(gain * best) + total(y * program.inflow) < -rounding

    ray = jnp.where(jnp.isinf(jnp.where(z > 0, each.upper, each.lower)), z / largest(z), 0)
    beyond = jnp.where(each.jumps * ray[..., None] > 0, each.jumps, 0)
    rise = ray * (each.slope_and_curvature(z, program.size)[0] + jnp.sum(beyond, -1))
    is_a_ray = largest(system.balances.apply(ray)) <= _NEGLIGIBLE
    is_unbounded = is_a_ray & (total(rise) < -_NEGLIGIBLE * total(jnp.abs(rise)))

    def blamed(parts: list[Array], owners: Any, fault: int, applies: Array) -> Array:
        """The last period in which the certificate is large, and its largest entry there."""
        sizes = jnp.stack([jnp.abs(a).max(-2) if pattern.shared else jnp.abs(a) for a in parts], -2)
        sizes = jnp.where(sizes >= sizes.max((-2, -1), keepdims=True) / 4, sizes, 0)
        period = jnp.max(jnp.where(sizes.max(-2) > 0, jnp.arange(pattern.n), 0), -1, keepdims=True)
        chosen = jnp.argmax(jnp.take_along_axis(sizes, period[..., None], -1), -2)
        index = jnp.asarray(owners)[chosen] * pattern.n + period
        return jnp.where(failed & applies, fault + index, NO_FAULT).astype(jnp.int32)

    owners = [role.owner for role in network.roles]
    return jnp.minimum(
        blamed(pattern.split_balances(y), network.owners, Fault.BALANCE_UNMET, is_infeasible),
        blamed(pattern.split(ray), owners, Fault.NETWORK_RUNS_OFF, is_unbounded),
    )
