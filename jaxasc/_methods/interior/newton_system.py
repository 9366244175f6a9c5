"""The Newton system of a store, once slacks and multipliers are eliminated.

With ' for the next period, and H for each variable's curvature plus that of its barriers,

    flow_H * dx - dp = flow_dual,
    level_H * ds + dp - retention' * dp' = level_dual,
    ds - retention * (ds before) - dx - give * dp = primal.

This is tridiagonal. A scalar Riccati recursion factors it, and two linear sweeps solve it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import constants
from jaxasc._methods.interior.variables import Arrays, Tuning
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.sweeps import Restart, Riccati, following, preceding, sweep


class StoreSystem(NamedTuple):
    """The `System` of the flows and the levels."""

    retention: Array

    @property
    def tuning(self) -> Tuning:
        dtype = self.retention.dtype
        target = constants.FIRST_TARGET_32 if dtype == jnp.float32 else constants.FIRST_TARGET_64
        return Tuning(target, epsilon(dtype), constants.PROXIMAL_POWER, math.inf)

    def imbalance(self, values: Arrays, inflow: Array) -> tuple[Array, Array]:
        x, level = values
        kept = self.retention * preceding(level, 0)
        terms = jnp.abs(kept) + jnp.abs(x) + jnp.abs(inflow) + jnp.abs(level)
        return (kept - level) + (x + inflow), terms

    def prices_of(self, prices: Array, typical: Array) -> list[tuple[Array, Array]]:
        later, scale = following(self.retention * prices, 0), jnp.abs(prices) + typical
        return [(prices, scale), (later - prices, jnp.abs(later) + scale)]

    def factor(
        self, hessians: Arrays, movable: Arrays, give: Array
    ) -> Callable[[Arrays, Array], tuple[Arrays, Array]]:
        """The compliance is how far the level would move for a unit of its price, were it not for
        its own curvature: retention**2 * before / (1 + its level_H * before) + 1 / flow_H + give"""
        retention, flow_inverse, level_hessian = self.retention, 1 / hessians[0], hessians[1]
        maps = Riccati(flow_inverse + give, retention**2, preceding(level_hessian, 0))
        compliance = sweep(maps, 0)
        damping, onward = 1 / (1 + compliance * level_hessian), following(retention, 0)

        def solve(duals: Arrays, primal: Array) -> tuple[Arrays, Array]:
            (flow_dual, level_dual), own = duals, flow_inverse * duals[0] + primal
            added = (own + compliance * level_dual) * damping
            # The level's move if no later price changed, and the part of it that comes from before.
            alone = sweep(Restart(added, False, retention * damping), 0)
            drift = retention * preceding(alone, 0) + own
            added = (level_dual - level_hessian * drift) * damping
            dp = sweep(Restart(added, False, onward * damping), 0, reverse=True)
            ds = (compliance * (onward * following(dp, 0) + level_dual) + drift) * damping
            return (flow_inverse * (dp + flow_dual), ds), dp

        return solve
