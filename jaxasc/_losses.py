"""The inside of `jaxasc.losses`: how much more one plan costs than another."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, detach
from jaxasc._inputs.binding import bind
from jaxasc._numerics.floats import epsilon, maximum
from jaxasc._numerics.sweeps import following
from jaxasc._numerics.tolerances import TERM_ULPS
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.tariff import Tariff, Use
from jaxasc._solution import BatterySolution, Solution


def unless(refused: Array | bool, message: str) -> Array:
    """The rows that are not refused. Where the refusal can be seen, it is raised."""
    if not isinstance(refused, jax.core.Tracer) and np.any(refused):
        raise ValueError(message)
    return jnp.logical_not(refused)


def cost_at(objective: Objective, fixed: Array, ok: Array) -> Array:
    objective, (x, rows), _ = bind(
        objective, {"best": lax.stop_gradient(fixed), "ok": ok[..., None]}
    )
    objective, masked = objective._unmasked()
    x = x + jnp.zeros_like(rows)
    return objective._total_cost(x, masked, rows > 0, jnp.ones_like(x))


def difference(
    objective: Objective, best: Array, prices: Array, x: Numbers, name: str, ok: Array
) -> Array:
    """Measured against the prices, every variable and every prefix bound adds a part that is 0 or
    more, so nothing large cancels. Failed rows pass no gradient, not even a NaN."""
    best, prices = lax.stop_gradient((best, prices))
    arguments = {name: x, "the solution": best, "its prices": prices, "its rows": ok[..., None]}
    objective, arrays, shape = bind(objective, arguments)
    x, best, prices, rows = (jnp.broadcast_to(each, shape) for each in arrays)
    rows = rows > 0
    objective, masked = objective._unmasked()
    x, best = (jnp.where(rows, each, 1) for each in (x, best))
    prices = jnp.where(rows & jnp.isfinite(prices), prices, 0)

    divergences = objective._detached(~rows | masked, ~rows)._divergence(best, x, prices)
    divergences = jnp.where(masked, -prices * (x - best), divergences)
    forbidden = (x < objective._domain()) | (masked & (x > best))

    # A prefix sum within rounding of the optimum's is on the same bound.
    ahead = jnp.cumsum(x - best, -1)
    size = jnp.cumsum(jnp.where(x == best, 0, jnp.abs(x) + jnp.abs(best)), -1)
    noise = jnp.abs(ahead) <= TERM_ULPS * epsilon(x.dtype) * size
    ahead -= lax.stop_gradient(jnp.where(noise, ahead, 0))
    parts = jnp.where(forbidden, jnp.inf, divergences) + (prices - following(prices, 0)) * ahead
    return jnp.where(rows[..., 0] if shape[-1] else ok, jnp.sum(parts, -1), jnp.nan)


def is_billed(objective: Objective, optimum: Solution) -> bool:
    """Whether the objective is a battery's price, perhaps with a `Quadratic` as its smoothing. Any
    other is taken to be the whole cost of x, as for a store."""
    kinds = (
        {type(term) for term in objective._terms()} if isinstance(objective, Objective) else set()
    )
    return isinstance(optimum, BatterySolution) and Linear in kinds and kinds <= {Linear, Quadratic}


def bill_difference(objective: Objective, optimum: Any, other: Any, ok: Array) -> Array:
    """The bill of `other` less the optimum's, both on the optimum's tariff. With None for `other`,
    the optimum's own bill. Its flows are held fixed."""
    x = optimum.x if other is None else getattr(other, "x", other)
    objective, (x, _), shape = bind(objective, {"the plan": x, "the solution": optimum.x})
    tariff = optimum._tariff
    if isinstance(other, BatterySolution):  # a pickle of format 3 has none of its own
        tariff = Tariff(
            *(jnp.where(jnp.isnan(a), b, a) for a, b in zip(tariff, other._tariff, strict=True))
        )
    ok &= unless(
        ok & jnp.isnan(tariff.has_one_price),
        "This plan was stored by an earlier release, without its whole bill. Solve it again.",
    )
    best = lax.stop_gradient(_use(optimum))
    if other is None or isinstance(other, BatterySolution):
        use = best if other is None else _use(other)
    else:
        ok &= unless(
            ok
            & (
                jnp.any(optimum.curtailed > 0, -1)
                | (tariff.final_price != 0)
                | (tariff.peak_price > 0)
            ),
            "This bill depends on curtailing, a final_price or a peak, which x alone does not "
            "show. Pass the other plan as a solution of solve_battery.",
        )
        use = _use_of(jnp.broadcast_to(x, shape), lax.stop_gradient(optimum), tariff)

    # Failed rows pass no gradient, not even a NaN.
    ok = jnp.broadcast_to(ok, shape[:-1])
    rows = ok[..., None]
    use, best = jax.tree.map(lambda a: jnp.where(rows, a, 0).astype(x.dtype), (use, best))
    tariff = jax.tree.map(lambda a: a.astype(x.dtype), tariff.harmless_unless(ok))
    *curved, linear = objective._detached(~rows, ~rows)._terms()
    if curved:
        tariff = tariff._replace(smoothing=jnp.zeros_like(tariff.smoothing))
    bill = tariff.bill(jnp.where(rows, linear.cost, 0), use, None if other is None else best)  # type: ignore[attr-defined]
    for term in curved:
        costs = (
            term._value(best.x) if other is None else term._divergence(best.x, use.x, 0 * best.x)
        )
        bill += jnp.sum(costs, -1)
    return jnp.where(ok, bill, jnp.nan)


def _use(plan: BatterySolution) -> Use:
    return Use(
        plan.x, plan.grid, plan._sold, plan.discharge, plan._peak[..., None], plan.level[..., -1:]
    )


def _use_of(x: Array, optimum: BatterySolution, tariff: Tariff) -> Use:
    """A plan on the optimum's site that holds one power in each period, except where it is the
    optimum."""
    x = detach(x, jnp.isnan(x))
    charge = maximum(x, 0) / (tariff.hours * tariff.charge_efficiency)
    discharge = (maximum(x, 0) - x) * tariff.discharge_efficiency / tariff.hours
    grid = optimum.grid + ((charge - optimum.charge) - (discharge - optimum.discharge))
    own = (grid, maximum(-grid, 0), discharge)
    best = (optimum.grid, optimum._sold, optimum.discharge)
    grid, sold, discharge = (
        a + lax.stop_gradient(jnp.where(x == optimum.x, b - a, 0))
        for a, b in zip(own, best, strict=True)
    )
    peak = jnp.max(grid, -1, keepdims=True, initial=0)
    return Use(x, grid, sold, discharge, peak, optimum.level[..., -1:])
