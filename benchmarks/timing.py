"""Time several calls against each other."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def best_times(
    runs: Sequence[Callable[[], Any]], repeats: int = 50, budget: float = 10
) -> list[float]:
    """Each call's best time after a warm-up. They take turns, so that all meet the same noise.

    Slow calls are repeated fewer times, but at least three, to stay near `budget` seconds.
    """
    for run in runs:
        seconds(run)
    turns: list[list[float]] = []
    while len(turns) < 3 or (len(turns) < repeats and sum(map(sum, turns)) < budget):
        turns.append([seconds(run) for run in runs])
    return [min(times) for times in zip(*turns, strict=True)]
