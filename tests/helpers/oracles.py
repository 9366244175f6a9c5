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


def feasible(bounds, domain, room=0):
    """Carry the interval of reachable prefix sums along each row, with `room` to spare."""
    lower = np.maximum(bounds.lower, domain)
    ok = np.all(lower <= bounds.upper, -1)
    least = most = 0
    for e in range(lower.shape[-1]):
        least = np.maximum(least + lower[..., e], bounds.prefix_min[..., e])
        most = np.minimum(most + bounds.upper[..., e], bounds.prefix_max[..., e])
        ok &= least <= most + room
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
    # Rise first and fall later, under no ceiling; or, with the signs turned, the other way round.
    for first, later, walls in (up, down, bounds.prefix_max), (-down, -up, bounds.prefix_min):
        best, bends = np.full(rows, np.inf), np.zeros(rows, bool)
        for e in range(n + 1):
            never_reached = (best == later[:, e]) & np.isfinite(best) & (bends | curved[:, e])
            found |= (best < later[:, e]) | never_reached
            bends = (bends & (best <= first[:, e])) | (curved[:, e] & (first[:, e] <= best))
            best = np.minimum(best, first[:, e])
            best = np.where(np.isinf(walls[:, min(e, n - 1)]), best, np.inf)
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


def differentiable(bounds, cost, solution, margin, size, price):
    """Which variables lie in a block that is, like its neighbours, well clear of any kink.

    That is strict complementarity, with one free variable or more, and no tie among them.
    """
    x, prices = np.float64(solution.x), np.float64(solution.prices)
    lower, step, jump = np.maximum(bounds.lower, cost.domain), margin * size, 32 * margin * price
    with np.errstate(all="ignore"):
        left = np.where(x - step <= lower, -np.inf, cost.slope(x - step))
        right = np.where(x + step >= bounds.upper, np.inf, cost.slope(x + step))
        held = (
            (left < prices - jump)
            & (right > prices + jump)
            & ~(np.abs(cost.slope(x) - prices) <= jump)
        )
        free = right - left < jump
        drop = prices - np.pad(prices[:, 1:], [(0, 0), (0, 1)])
        prefix, ends = np.cumsum(x, -1), np.abs(drop) > jump
        touches = np.minimum(prefix - bounds.prefix_min, bounds.prefix_max - prefix) <= step
    closes = ends | (np.arange(x.shape[1]) == x.shape[1] - 1)
    block = np.cumsum(closes) - closes.ravel()

    def count(flags):
        return np.bincount(block, flags.ravel())[block].reshape(x.shape)

    open_total = count(closes & ~ends)  # acts as one more flat variable
    good = (count(~(held | free) | (touches & ~ends)) == 0) & (count(free) + open_total > 0)
    good &= count(free & (left == right)) + open_total <= 1
    beside = np.pad(good, [(0, 0), (1, 1)], constant_values=True)
    return count(~(beside[:, :-2] & good & beside[:, 2:])) == 0


def precise_x(bounds, cost, x, prices):
    """Solve again in long double, on the blocks of an answer whose optimality has been checked.

    Each block's price is bisected until its total is right, and each x until its slope is.
    """
    x, prices = np.longdouble(x), np.asarray(prices, float)
    following = np.pad(prices[:, 1:], [(0, 0), (0, 1)])
    ends = (prices != following) | (bounds.prefix_min == bounds.prefix_max)
    pins = np.where(prices < following, bounds.prefix_max, bounds.prefix_min)
    pinned = np.flatnonzero(ends | (np.arange(x.shape[1]) == x.shape[1] - 1))
    starts = np.concatenate([[0], pinned[:-1] + 1])
    block = np.searchsorted(pinned, np.arange(x.size)).reshape(x.shape)
    before = np.where(starts % x.shape[1] == 0, 0, pins.ravel()[starts - 1])
    total = np.longdouble(np.nan_to_num(pins.ravel()[pinned])) - np.nan_to_num(before)
    reach = (np.abs(x) + np.abs(x).mean(-1, keepdims=True)) / 64
    lower = np.maximum(np.maximum(bounds.lower, cost.domain), x - reach)
    upper = np.minimum(bounds.upper, x + reach)

    def bisect(too_low, low, high, steps=52):
        for _ in range(steps):
            middle = (low + high) / 2
            low, high = np.where(too_low(middle), [middle, high], [low, middle])
        return (low + high) / 2

    def respond(price):
        return bisect(lambda x: cost.slope(x) < price, lower, upper)

    def is_short(price):
        return np.add.reduceat(respond(price[block]).ravel(), starts) < total

    with np.errstate(all="ignore"):
        given = np.longdouble(prices.ravel()[pinned])
        size = np.abs(np.nan_to_num([cost.slope(x + reach), cost.slope(x)], posinf=0, neginf=0))
        width = (np.abs(given) + np.maximum.reduceat(size.min(0).ravel(), starts)) / 64
        # Beside a pole, that width is many times the price.
        price = bisect(is_short, given - width, given + width, 80)
        price = np.where(ends.ravel()[pinned], price, 0)
        return respond(price[block])


def on_the_simplex(log_slope, total, n):
    """Share a total among n variables at equal slopes, given an increasing function of those."""

    def respond(level):
        low, high = np.zeros((len(total), n)), total * np.ones(n)
        for _ in range(70):
            middle = (low + high) / 2
            low, high = np.where(log_slope(middle) < level, [middle, high], [low, middle])
        return high

    even = log_slope(total * np.ones(n) / n)
    low, high = even.min(-1, keepdims=True), even.max(-1, keepdims=True)
    for _ in range(70):
        middle = (low + high) / 2
        is_short = respond(middle).sum(-1, keepdims=True) < total
        low, high = np.where(is_short, [middle, high], [low, middle])
    return respond(high)


def pool_adjacent_violators(slope, alpha, beta):
    """Solve one row of the paper's problem by merging blocks, with SciPy finding every root."""

    def allocation(price):
        low, high = np.zeros_like(beta), beta
        for _ in range(48):
            middle = (low + high) / 2
            is_low = slope(middle) < price
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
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
