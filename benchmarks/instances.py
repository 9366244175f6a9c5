"""The problems that the benchmarks time."""

from typing import Any

import numpy as np

import jaxasc
from examples.datasets import dutch_power

Arrays = tuple[Any, Any, Any, Any]
"""center, weight, alpha and beta."""

PUBLISHED = {
    (1_000, True): 376.7238321071668,
    (1_000, False): 374.2361356556738,
    (1_000_000, True): 841385.2949471,
}
"""Optimal values by size and two-sidedness, as recorded in the results of
github.com/young-clover/A-pegging-algorithm-for-QRAP-NC at commit 5c757425."""


def standard(rows: int = 4096, n: int = 256) -> Arrays:
    rng = np.random.default_rng(0)
    alpha = rng.uniform(0, 1, (rows, n))
    beta = alpha + rng.uniform(0.1, 1, (rows, n))
    center = rng.normal(size=(rows, n)) + np.linspace(-1, 1, n)
    return center, rng.uniform(0.5, 2, (rows, n)), alpha, beta


def one_block_each(rows: int = 4096, n: int = 256) -> Arrays:
    """The slopes at x = alpha fall strictly, so every variable is a block of its own."""
    _, weight, alpha, beta = standard(rows, n)
    return alpha - np.linspace(1, -1, n) / weight, weight, alpha, beta


def skewed() -> Arrays:
    center, _, alpha, beta = standard()
    return center, np.random.default_rng(1).lognormal(0, 2.5, center.shape), alpha, beta


def intermittent() -> Arrays:
    """One period in twenty has all the demand."""
    center, weight, alpha, beta = standard()
    due = 20 * alpha * (np.random.default_rng(1).random(alpha.shape) < 1 / 20)
    return center, weight, due, due + beta - alpha


def real_prices(rows: int, n: int) -> np.ndarray:
    """Windows of n hours of real prices, in EUR/MWh, spread evenly over two years."""
    windows = np.lib.stride_tricks.sliding_window_view(dutch_power().price_eur_mwh.to_numpy(), n)
    return windows[:: len(windows) // rows][:rows].copy()


def two_pieces(prices: np.ndarray) -> np.ndarray:
    """The slopes of a battery that pays 10 for wear when it sells, and loses 12% when it buys."""
    return np.stack([prices - 10, prices + 0.12 * np.abs(prices)], -1)


def depot(cars: int, n: int, seed: int) -> Arrays:
    """From noon to noon on real prices: the price, what each car can take in each period, what it
    needs in all, and a cap on the depot's total that binds."""
    rng = np.random.default_rng(seed)
    price = np.repeat(real_prices(700, 36)[rng.integers(700), 12:], n // 24)
    arrives = rng.integers(0, n // 2, (cars, 1))
    leaves = arrives + rng.integers(n // 4, n // 2, (cars, 1))
    plugged = 11 * 24 / n * ((np.arange(n) >= arrives) & (np.arange(n) < leaves))
    need = plugged.sum(1) * rng.uniform(0.2, 0.6, cars)
    return price, plugged, need, 1.8 * need.sum() / n


def published_instance(n: int, two_sided: bool) -> tuple[jaxasc.Objective, dict[str, Any]]:
    """The objective and the bounds, for `solve_nested`, of an instance in `PUBLISHED`."""
    rng = np.random.default_rng(np.random.SeedSequence([20261111, n, 0]))
    a, lower, upper = (rng.uniform(low, high, n) for low, high in ((0, 1), (0.1, 0.5), (0.5, 0.9)))
    walks = np.array([np.cumsum(rng.uniform(lower, upper)) for _ in range(2)])
    prefix_min = walks.min(0)
    prefix_max = walks.max(0) if two_sided else np.full(n, np.inf)
    prefix_min[-1] = prefix_max[-1] = walks[:, -1].mean()
    bounds = {"prefix_min": prefix_min, "prefix_max": prefix_max, "lower": lower, "upper": upper}
    return jaxasc.Quadratic(0.0, 1 / a), bounds
