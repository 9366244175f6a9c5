"""The Newton system of a store, once slacks and multipliers are eliminated.

With ' for the next period, and H for each variable's curvature plus that of its barriers,

    flow_H * dx - dp = flow_dual,
    level_H * ds + dp - retention' * dp' = level_dual,
    ds - retention * (ds before) - dx - give * dp = primal.

This is tridiagonal. A scalar Riccati recursion factors it, and two linear sweeps solve it.
"""

from typing import NamedTuple

from jax import Array

from jaxasc._numerics.sweeps import Restart, Riccati, following, preceding, sweep


class Factors(NamedTuple):
    retention: Array
    flow_inverse: Array
    level_hessian: Array
    compliance: Array
    """How far the level would move for a unit of its price, were it not for its own curvature."""

    def solve(
        self, flow_dual: Array, level_dual: Array, primal: Array
    ) -> tuple[Array, Array, Array]:
        """dx, ds and dp."""
        damping = 1 / (1 + self.compliance * self.level_hessian)
        own, onward = self.flow_inverse * flow_dual + primal, following(self.retention, 0)
        added = (own + self.compliance * level_dual) * damping
        # The level's move if no later price changed, and the part of it that comes from before.
        alone = sweep(Restart(added, False, self.retention * damping), 0)
        drift = self.retention * preceding(alone, 0) + own
        added = (level_dual - self.level_hessian * drift) * damping
        dp = sweep(Restart(added, False, onward * damping), 0, reverse=True)
        ds = (self.compliance * (onward * following(dp, 0) + level_dual) + drift) * damping
        return self.flow_inverse * (dp + flow_dual), ds, dp


def factor(
    retention: Array, flow_hessian: Array, level_hessian: Array, give: Array | float = 0
) -> Factors:
    """compliance = retention**2 * before / (1 + its level_H * before) + 1 / flow_H + give"""
    inverse = 1 / flow_hessian
    compliance = sweep(Riccati(inverse + give, retention**2, preceding(level_hessian, 0)), 0)
    return Factors(retention, inverse, level_hessian, compliance)
