"""Answers and checks that share no code with jaxasc."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize


@dataclass
class Bounds:
    prefix_min: np.ndarray
    prefix_max: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def ascending(cls, alpha, beta):
        demand = np.cumsum(alpha, -1)
        ceiling = np.full_like(demand, np.inf)
        ceiling[..., -1] = demand[..., -1]
        return cls(demand, ceiling, np.zeros_like(demand), beta + np.zeros_like(demand))


def feasible(bounds, domain):
    """Carry the interval of reachable prefix sums along each row."""
    lower = np.maximum(bounds.lower, domain)
    ok = np.all(lower <= bounds.upper, -1)
    least = most = 0
    for e in range(lower.shape[-1]):
        least = np.maximum(least + lower[..., e], bounds.prefix_min[..., e])
        most = np.minimum(most + bounds.upper[..., e], bounds.prefix_max[..., e])
        ok &= least <= most
    return ok


def unbounded(bounds, cost):
    """Whether one variable can rise for ever, and another or the total fall, at a profit."""
    rows, n = bounds.lower.shape
    down, up = (np.broadcast_to(slope, (rows, n)) for slope in cost.far_slopes)
    up = np.where(bounds.upper == np.inf, up, np.inf)
    down = np.where(np.maximum(bounds.lower, cost.domain) == -np.inf, down, -np.inf)
    up, down, curved = (
        np.pad(a, [(0, 0), (0, 1)]) for a in (up, down, np.broadcast_to(cost.curved, (rows, n)))
    )
    found = np.zeros(rows, bool)
    for i in range(n + 1):
        for j in range(n + 1):
            walls = bounds.prefix_max[:, i:j] if i < j else bounds.prefix_min[:, j:i]
            never_reached = (up[:, i] == down[:, j]) & (curved[:, i] | curved[:, j])
            found |= (
                (i != j) & np.all(np.isinf(walls), -1) & ((up[:, i] < down[:, j]) | never_reached)
            )
    return found


def optimal(bounds, cost, x, prices, tolerance, size=1.0, price=1.0):
    """For each row, whether x and the prices meet the Karush-Kuhn-Tucker conditions."""
    x, prices = np.asarray(x, float), np.asarray(prices, float)
    lower = np.maximum(bounds.lower, cost.domain)
    nudge = tolerance * (np.abs(x) + size)
    prefix, room = np.cumsum(x, -1), np.cumsum(nudge, -1)
    following = np.concatenate([prices[..., 1:], np.zeros_like(prices[..., :1])], -1)
    with np.errstate(all="ignore"):
        slack = tolerance * (np.nan_to_num(np.abs(prices), posinf=0) + price)
        conditions = [
            (lower <= x) & (x <= bounds.upper),
            (bounds.prefix_min - room <= prefix) & (prefix <= bounds.prefix_max + room),
            (prices <= following) | (prefix <= bounds.prefix_min + room),
            (prices >= following) | (prefix >= bounds.prefix_max - room),
            (x - nudge <= lower) | (cost.slope(x - nudge) <= prices + slack),
            (x + nudge >= bounds.upper) | (cost.slope(x + nudge) >= prices - slack),
        ]
    return np.all(conditions, axis=(0, -1))


def pool_adjacent_violators(slope, alpha, beta):
    """Solve one row of the paper's problem by merging blocks, with SciPy finding every root."""

    def allocation(price):
        low, high = np.zeros_like(beta), beta
        for _ in range(60):
            middle = (low + high) / 2
            low, high = np.where(slope(middle) < price, [middle, high], [low, middle])
        return (low + high) / 2

    def price_of(first, end):
        def gap(t):
            return np.sum((allocation(np.sinh(t)) - alpha)[first:end])

        if gap(-60) >= 0 or gap(60) <= 0:
            return np.sinh(-60 if gap(-60) >= 0 else 60)
        return np.sinh(optimize.brentq(gap, -60, 60, xtol=1e-15, maxiter=500))

    blocks = []
    for e in range(len(alpha)):
        first, price = e, price_of(e, e + 1)
        while blocks and blocks[-1][1] <= price:
            first = blocks.pop()[0]
            price = price_of(first, e + 1)
        blocks.append((first, price))
    prices = np.empty_like(alpha)
    for first, price in blocks:
        prices[first:] = price
    return allocation(prices)


def highs(cost, prefix_min, prefix_max, lower, upper):
    """The optimal value of one linear program."""
    sums = optimize.LinearConstraint(np.tril(np.ones((len(cost),) * 2)), prefix_min, prefix_max)
    result = optimize.milp(cost, constraints=sums, bounds=optimize.Bounds(lower, upper))
    assert result.success
    return result.fun
