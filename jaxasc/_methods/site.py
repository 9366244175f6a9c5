"""Plan a battery's site: one bisection, inside a search for its peak or its cyclic level if asked.

The optimal value V is convex in the starting level L, and mostly in the peak P, an `import_max`:

    dV/dP = peak_price - the sum of what a unit more of import would save,
    dV/dL = the last price - retention * the first price.

So each is the minimum of a function of one number. A trial that the battery cannot keep to may
overrun its limits at a steep penalty, which gives every trial a tangent, and which no optimum pays.

V need not be convex in P where it can pay to share a period between an import and a discharge,
since a greater P then makes that import worth more. There the search starts in V's lowest basin.
"""

import functools
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.rule import optimum
from jaxasc._derivatives.tangents import jvp_of_moving, with_derivatives
from jaxasc._inputs.arrays import Shape
from jaxasc._inputs.closures import pruned
from jaxasc._kernel.dispatch import row_zeros
from jaxasc._methods.bisection.find import Find
from jaxasc._methods.scalar.basins import lowest_basin
from jaxasc._methods.scalar.minimum import Minimum, minimise
from jaxasc._methods.scalar.search import Trial
from jaxasc._numerics.floats import epsilon, maximum, minimum
from jaxasc._numerics.sweeps import following, is_last, positions, positions_in, preceding
from jaxasc._numerics.tolerances import OPTIMALITY_ULPS, STEP_ULPS
from jaxasc._objectives.linear import Piecewise
from jaxasc._problems.battery import Battery, Limits
from jaxasc._problems.hull import Flows, Hull, hull_of, least_price, without_friction
from jaxasc._problems.problem import Answer, Problem, stored
from jaxasc._problems.tariff import Use, tariff_of
from jaxasc._status import NO_FAULT, Check, Fault, first_fault

_PENALTY = 2.0**20
"""An overrun costs this many times the row's dearest unit."""
_STEEP = _PENALTY**0.5
"""A slope within this factor of the penalty shows that one is paid."""
_COARSER = 1024
"""Beside a kink in the peak, the starting level can have as little room as the peak has moved. So
derivatives move the peak this many times as far as the level. Float32 has no digits to spare."""


class Site(NamedTuple):
    """All that a trial depends on. `peak` and `start` are None unless they are searched for."""

    battery: Battery
    limits: Limits
    penalty: Array | None = None
    peak: Array | None = None
    start: Array | None = None
    duals: Array | None = None
    """At a kink of the search, the mix of the prices on both sides. Elsewhere NaN."""

    @property
    def within_its_peak(self) -> Battery:
        b, peak = self.battery, self.peak
        if peak is None:
            return b
        return b._replace(import_max=peak if b.import_max is None else minimum(peak, b.import_max))


class Plan(NamedTuple):
    """In a failed row, all but the fault are finite, and mean nothing."""

    x: Array
    prices: Array
    level: Array
    blocks: Array
    fault: Array
    flows: Flows
    overrun: Array
    value: Array
    """The bill."""

    def keeps_its_limits(self, b: Battery) -> Array:
        """But for rounding."""
        traded = b.duration * (self.flows.bought + self.flows.sold)
        # A search that closes in on an empty battery never quite reaches it.
        least = epsilon(traded.dtype) * jnp.where(b.capacity < jnp.inf, b.capacity, 0)
        size = jnp.max(jnp.abs(self.level) + jnp.abs(self.x) + traded + least, -1, keepdims=True)
        return jnp.abs(self.overrun) <= OPTIMALITY_ULPS * epsilon(size.dtype) * size

    def use(self) -> Use:
        flows, last = self.flows, jnp.sum(self.level[..., -1:], -1, keepdims=True)
        peak = jnp.max(flows.peak, -1, keepdims=True, initial=0)
        return Use(self.x, flows.bought - flows.sold, flows.sold, flows.discharge, peak, last)


def plan_site(battery: Battery, limits: Limits, shape: Shape, cyclic: bool) -> Plan:
    site = Site(battery, limits)
    if (battery.peak_price is None and not cyclic) or 0 in shape:
        return _plan(site, shape)
    site = site._replace(penalty=_penalty(battery, row_zeros(site, shape, battery.price.dtype)))
    found, plan = (_at_peak if battery.peak_price is None else _best_peak)(site, shape, cyclic)
    keeps = plan.keeps_its_limits(battery)
    checks = (
        Check(keeps, Fault.NO_CYCLE if cyclic else Fault.SITE_UNSETTLED),
        Check(found.has_settled[..., None], Fault.SITE_UNSETTLED),
    )
    fault = jnp.where(plan.fault == NO_FAULT, first_fault(checks, shape), plan.fault)
    # The last plan may sit on a kink, where its own bill could take a penalty's derivative.
    bill = tariff_of(battery, shape).bill(battery.price, plan.use())
    moving = jnp.where(jnp.isfinite(found.value), found.value, bill)
    value = with_derivatives(lax.stop_gradient(bill), moving)
    return plan._replace(prices=found.prices, fault=fault, value=value)


def _penalty(b: Battery, like: Array) -> Array:
    dearest = jnp.abs(b.price) + jnp.abs(b.selling) + jnp.abs(b.wear) + least_price(like) + like
    if b.peak_price is not None:
        dearest += b.peak_price / b.duration
    dearest /= b.charge_efficiency * b.discharge_efficiency
    if b.final_price is not None:
        dearest += jnp.abs(b.final_price)
    if b.smoothing is not None:
        amounts = jnp.abs(b.own_load) + sum(
            jnp.where(jnp.isinf(a), 0, jnp.abs(a)) for a in b.power_range()
        )
        dearest += b.smoothing * amounts
    return lax.stop_gradient(_PENALTY * jnp.max(dearest, -1, keepdims=True))


def _plan(site: Site, shape: Shape) -> Plan:
    b, (lower, upper, floor, ceiling) = site.within_its_peak, site.limits
    hull, row = hull_of(b), jnp.zeros((1,) * (len(shape) - 1) + shape[-1:], b.price.dtype)
    knots, slopes, initial = hull.corners[1:-1], hull.slopes, b.initial
    if site.penalty is not None:
        knots, slopes = [*knots, hull.corners[-1]], [*slopes, site.penalty]
    if site.penalty is not None and site.start is not None:
        knots, slopes, initial = [hull.corners[0], *knots], [-site.penalty, *slopes], site.start
        at_an_end = is_last(row) | (positions(row) == 0)
        lower, upper = jnp.where(at_an_end, -jnp.inf, lower), jnp.where(at_an_end, jnp.inf, upper)
        floor, ceiling = (jnp.where(is_last(row), site.start, each) for each in (floor, ceiling))
    # XLA rounds a constant corner otherwise than an equal one that it computes.
    knots = list(accumulate(knots, lambda last, knot: jnp.where(knot < last, last, knot)))
    curvature = row[..., :1] if b.smoothing is None else b.smoothing / b.duration
    final_price = b.final_price if site.start is None else None
    store = _Store(knots, slopes, curvature, Limits(lower, upper, floor, ceiling), b.kept)
    turns = None if b.load is None and b.solar is None else hull
    scale = None  # a search leaves the rounding of these in x
    if site.penalty is not None:
        sizes = hull.corners[0], 0 if site.peak is None else site.peak * b.duration
        scale = sum(jnp.nan_to_num(jnp.abs(each), posinf=0) for each in sizes)
    revised = jax.tree_util.Partial(
        functools.partial(_revised, shape[-1]), turns, site.duals, scale
    )
    x, prices, level, blocks, way, fault = store.solve(initial, final_price, shape, revised)

    x, prices, level = (jnp.where(fault == NO_FAULT, each, 0) for each in (x, prices, level))
    within = x
    if site.penalty is not None:
        within = jnp.where(
            x < hull.corners[0],
            hull.corners[0],
            jnp.where(x > hull.corners[-1], hull.corners[-1], x),
        )
    within = jnp.where(within == 0, within - lax.stop_gradient(within), within)  # never -0
    flows = _flows((hull, within, prices, way))
    plan = Plan(within, prices, level, blocks, fault, flows, x - within, x)
    use = plan.use()  # a search adds the charge on the peak
    use = use._replace(peak=jnp.zeros_like(use.peak))
    return plan._replace(value=tariff_of(b, shape).bill(b.price, use))


@jax.custom_jvp
def _flows(operands: tuple[Hull, Array, Array, Array]) -> Flows:
    return Hull.flows(*operands[:3])


@functools.partial(_flows.defjvp, symbolic_zeros=True)
def _flows_jvp(primals: Any, tangents: Any) -> tuple[Flows, Flows]:
    changes = jvp_of_moving(lambda each: Hull.flows(*each), *primals, *tangents)[1]
    return _flows(*primals), changes


def _only_way(problem: Problem, level: Array, blocks: Array) -> Array:
    """The one sign that x can take if it is 0, or 0. Within a block, a battery that is empty can
    only charge at first, and only discharge at last; and one that is full, the other way round."""
    bound = jnp.where(level <= problem.floor, 1, jnp.where(level >= problem.ceiling, -1, 0))
    starts, ends = (jnp.where(blocks != a(blocks, -1), 1, 0) for a in (preceding, following))
    return bound * (starts - ends)


def _revised(
    n: int, hull: Hull | None, duals: Any, scale: Any, problem: Problem, answer: Answer
) -> tuple[Problem, Answer]:
    """The duals hold all that is held on either side of a kink, where a plan's own prices may not.
    Knots that coincide at 0 move as the battery would."""
    widths = [(0, 0)] * (answer.x.ndim - 1) + [(0, answer.x.shape[-1] - n)]
    if duals is not None:
        duals = jnp.pad(duals, widths, constant_values=jnp.nan)
        answer = answer._replace(prices=jnp.where(jnp.isnan(duals), answer.prices, duals))
    if scale is not None:
        answer = answer._replace(scale=jnp.max(scale, -1, keepdims=True))
    if hull is None:
        return problem, answer
    x, prices = (jnp.where(answer.ok, each, 0)[..., :n] for each in answer[:2])
    way = _only_way(problem, answer.level, answer.blocks)[..., :n]
    is_idle, moved = (jnp.pad(each, widths)[..., None] for each in hull.idle_turn(x, prices, way))
    cost: Any = problem.objective
    knots = jnp.where(is_idle & (cost.knots == 0), moved, cost.knots)
    return problem._replace(objective=cost._replace(knots=knots)), answer


class _Store(NamedTuple):
    knots: list[Array]
    slopes: list[Array]
    curvature: Array
    limits: Limits
    kept: Array | None

    def solve(
        self, initial: Array | None, final_price: Array | None, shape: Shape, revised: Any
    ) -> tuple[Array, ...]:
        """x, the prices, the levels, the blocks, the only ways and the fault."""
        n, store = shape[-1], self
        if final_price is not None:
            store, shape = self._with_a_sale(final_price, n), (*shape[:-1], n + 1)
        knots, slopes = (jnp.stack(jnp.broadcast_arrays(*each), -1) for each in store[:2])
        lower, upper, floor, ceiling = store.limits
        cost = Piecewise(knots, slopes, store.curvature)
        nothing = jnp.zeros((1,) * len(shape), knots.dtype)
        problem = stored(cost, shape, initial, nothing, floor, ceiling, lower, upper, store.kept)
        (x, prices, _, level), blocks, fault = optimum(
            Find(compiled=True), shape, False, problem, revised
        )
        assert level is not None
        way = _only_way(problem, level, blocks)
        return *(each[..., :n] for each in (x, prices, level, blocks, way)), fault

    def _with_a_sale(self, price: Array, n: int) -> "_Store":
        """One more period, which sells all that is left."""

        def then(values: Array, last: Array | float) -> Array:
            if values.shape[-1] == n:
                values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
            return jnp.where(positions_in((*values.shape[:-1], n + 1)) == n, last, values)

        return _Store(
            [then(each, 0) for each in self.knots],
            [then(each, price) for each in self.slopes],
            then(self.curvature, 0),
            Limits(*map(then, self.limits, (-jnp.inf, 0, 0, 0))),
            None if self.kept is None else then(self.kept, 1),
        )


class _Found(NamedTuple):
    """What the searches keep of a plan. Only x and the prices have a last axis."""

    value: Array
    """Without the charge on the peak, and with the penalty."""
    amount: Array
    """The size of the levels and flows."""
    x: Array
    prices: Array
    overruns: Array
    ok: Array
    has_settled: Array
    steepness: Array | None = None
    """In the starting level. A mix of two plans that pay penalties has prices with few digits."""


def _evaluate(site: Site, shape: Shape) -> tuple[_Found, Plan]:
    plan = _plan(site._replace(battery=site.battery._replace(peak_price=None)), shape)
    assert site.penalty is not None
    # Elsewhere, the penalty would magnify a rounding error, in the value or in its gradient.
    pays = (plan.overrun != 0) & (jnp.abs(plan.prices) > site.penalty / 2)
    paid = site.penalty * jnp.abs(plan.overrun)
    paid += plan.overrun * site.battery.smoothing_slope(plan.x + plan.overrun / 2)
    value = plan.value + jnp.sum(jnp.where(pays, paid, 0), -1)
    ok = plan.fault[..., 0] == NO_FAULT
    amount = jnp.max(jnp.abs(plan.level) + jnp.abs(plan.x), -1)
    overruns = jnp.any(pays, -1)
    return _Found(value, amount, plan.x, plan.prices, overruns, ok, ok | True), plan


def _trial(site: Site, at: Array, found: _Found, fall: Array, size: Array, **hints: Any) -> Trial:
    """`size` is that of the amounts whose rounding decides where a penalty begins."""
    slack = jnp.where(_is_steep(site, fall), 2 * epsilon(fall.dtype) * lax.stop_gradient(size), 0)
    tangent = at, fall, found.value + at * fall
    hints["unit"] = lax.stop_gradient(size + jnp.nan_to_num(hints["guess"], posinf=0))
    return Trial(*tangent, found.ok, found.ok & False, plan=found, slack=slack, **hints)


def _is_steep(site: Site, fall: Array) -> Array:
    assert site.penalty is not None
    return jnp.abs(fall) > site.penalty[..., 0] / _STEEP


def _joined(least: Minimum) -> _Found:
    """The plan at the optimum. At a kink, its duals are a mix of those on either side."""
    found, mixed = least.trial.plan, least.mixed
    has_settled = found.has_settled & least.met & least.has_settled
    return found._replace(value=least.value, prices=mixed.prices, has_settled=has_settled)


def _at_peak(site: Site, shape: Shape, cyclic: bool) -> tuple[_Found, Plan]:
    if not cyclic:
        return _evaluate(site, shape)
    assert site.penalty is not None
    trial_at, nothing = functools.partial(_start_trial, shape), jnp.zeros_like(site.penalty[..., 0])
    least = minimise(trial_at, site.battery.smoothing is None, (site, nothing))
    found, steepness = _joined(least), least.mixed.steepness
    lost = jnp.where(_is_steep(site, steepness), least.trial.plan.value - found.value, 0)
    found = found._replace(value=found.value + lax.stop_gradient(lost), steepness=steepness)
    return found, least.trial.details


@jax.jit(static_argnums=0)
def _start_trial(shape: Shape, site: Site, step: Array, mixed: Any = None) -> Trial:
    duals = mixed and mixed.prices
    if duals is not None and site.duals is not None:  # or else those of a kink in the peak
        duals = jnp.where(jnp.isnan(duals), site.duals, duals)
    site = site._replace(duals=duals)
    b, (least, most) = site.battery, (each[..., -1:] for each in site.limits[2:])
    start = least + step[..., None]
    found, plan = _evaluate(site._replace(start=jnp.where(start > most, most, start)), shape)
    prices = without_friction(found.prices)
    first = prices[..., :1] * (1 if b.kept is None else b.kept[..., :1])
    last, worth = prices[..., -1:], 0 * first if b.final_price is None else b.final_price
    # Beyond the window, the value rises as steeply as a penalty.
    assert site.penalty is not None
    beyond = jnp.where(start > most, site.penalty, 0)
    value = found.value + (beyond * jnp.where(start > most, start - most, 0))[..., 0]
    fall = jnp.where(start > most, -beyond, (first - last) + worth)[..., 0]
    amounts = jnp.max(jnp.abs(b.stored(b.power_range()[0])), -1, keepdims=True)
    guess = jnp.minimum(most - least, shape[-1] * amounts) + 0 * start
    # A battery that cannot move has one price, as large as a penalty, which cancels exactly.
    scale = jnp.where(first == last, 0, jnp.abs(first) + jnp.abs(last)) + jnp.abs(worth)
    found = found._replace(value=value, steepness=jnp.abs(fall))
    hints = {"scale": scale[..., 0], "guess": guess[..., 0], "margin": 0 * step, "details": plan}
    return _trial(site, step, found, fall, found.amount + step, **hints)


def _best_peak(site: Site, shape: Shape, cyclic: bool) -> tuple[_Found, Plan]:
    b: Any = site.battery
    price = (b.peak_price + jnp.zeros_like(site.penalty))[..., 0]  # type: ignore[arg-type]
    trial_at = functools.partial(_peak_trial, shape, cyclic)
    fixed, charge = lax.stop_gradient((site, price))
    least, most = _peaks_worth_trying(fixed)
    span = (most - least)[..., 0] + 0 * charge

    def total(step: Array) -> tuple[Array, Array]:
        trial = trial_at((fixed, 0 * span, span), step)
        overruns = trial.plan.overruns
        return jnp.where(overruns, jnp.inf, trial.plan.value + charge * step), charge - trial.fall

    may_share = jnp.any(fixed.battery.may_share_with_an_import(), -1)
    basin = lowest_basin(pruned(total, span)[0], span, may_share & (charge > 0) & (span > 0))
    lowest = minimise(trial_at, b.smoothing is None, ((site, *basin), price))
    found = _joined(lowest)
    unpaid = _peaks_worth_trying(site)[0] - (0 if b.peak_paid is None else b.peak_paid)
    is_charged = (price > 0) & jnp.isfinite(unpaid[..., 0])
    value = found.value + price * jnp.where(is_charged, unpaid[..., 0] + basin[0], 0)
    return found._replace(value=jnp.where(is_charged, value, jnp.nan)), lowest.trial.details


def _peaks_worth_trying(site: Site) -> tuple[Array, Array]:
    """The least, and the greatest that a period with a finite power can reach."""
    b = site.battery
    lowest, highest = b.power_range()
    to_a_reserve = site.limits.lower > b.stored(lowest)
    least = jnp.max(b.net_load + jnp.where(to_a_reserve, highest, lowest), -1, keepdims=True)
    grid = b.within_grid_limits(b.own_load + highest)
    most = jnp.max(jnp.where(grid < jnp.inf, grid, jnp.abs(b.own_load)), -1, keepdims=True)
    return maximum(least, 0 if b.peak_paid is None else b.peak_paid), most


@jax.jit(static_argnums=(0, 1))
def _peak_trial(
    shape: Shape, cyclic: bool, inputs: tuple[Site, Array, Array], step: Array, mixed: Any = None
) -> Trial:
    """The step is from the start of a basin, and that is from the least peak worth trying."""
    site, start, width = inputs
    b, least = site.battery, _peaks_worth_trying(site)[0] + start[..., None]
    peak = jnp.where(jnp.greater(b.peak_price, 0), least + step[..., None], jnp.inf)  # type: ignore[arg-type]
    site = site._replace(peak=peak, duals=mixed and mixed.prices)
    found, plan = _at_peak(site, shape, cyclic)
    assert site.penalty is not None
    worth = hull_of(site.within_its_peak).worth_of_import(found.x, found.prices, site.penalty)
    saving = jnp.sum(
        worth if b.import_max is None else jnp.where(peak < b.import_max, worth, 0), -1
    )
    if found.steepness is not None:  # at the least peak, a slope that is too steep is still valid
        in_doubt = _is_steep(site, found.steepness) & (start + step == 0)
        saving = jnp.where(in_doubt, maximum(saving, site.penalty[..., 0] / _STEEP), saving)
    hours = jnp.mean(b.duration + jnp.zeros_like(least), -1)
    size = least[..., 0] + step + found.amount / hours
    margin = lax.stop_gradient(STEP_ULPS * epsilon(step.dtype) * (least[..., 0] + step))
    hints = {"scale": 0 * step, "guess": width + 0 * step, "margin": margin, "details": plan}
    trial = _trial(site, step, found, saving, size, **hints)
    return trial._replace(unit=trial.unit * (_COARSER if cyclic and step.dtype.itemsize > 4 else 1))
