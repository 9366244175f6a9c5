"""A solar-powered transmitter: a year of daily power schedules, and their gradients, in one call.

Each day it maximises sum(log(1 + power / noise)) under a power cap, and never spends energy
before it has harvested it. The sunshine is real; the noise and the cap are made up.

    python -m examples.solar
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxasc
from benchmarks import heap
from benchmarks.timing import best_times
from examples.datasets import colorado_solar

SLOTS = 48
HOURS = (np.arange(SLOTS) + 0.5) / 2
NOISE = (0.1 + 0.3 * np.exp(-(((HOURS - 18) / 2.5) ** 2))).astype(np.float32)  # W: busy evenings
CAP = 0.55  # W


def schedule(harvest: jax.Array) -> jaxasc.Solution:
    """Spending no more than has come in is, in reversed time, spending at least what is to come."""
    return jaxasc.solve(jaxasc.Log(NOISE[::-1]), alpha=harvest[..., ::-1], beta=CAP)


def throughput(power: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log1p(power / NOISE[None]))


@jax.jit
def schedule_and_worth(harvest: jax.Array) -> tuple[jax.Array, jaxasc.Solution]:
    def best_throughput(harvest: jax.Array) -> tuple[jax.Array, jaxasc.Solution]:
        solution = schedule(harvest)
        return throughput(solution.x[:, ::-1]), solution

    return jax.grad(best_throughput, has_aux=True)(harvest)


def draw(
    harvest: np.ndarray, power: np.ndarray, level: np.ndarray, worth: np.ndarray, title: str
) -> pyplot.Figure:
    figure, (top, middle, bottom) = pyplot.subplots(
        3, sharex=True, figsize=(8, 7), layout="constrained"
    )
    edges = np.arange(SLOTS + 1) / 2
    top.stairs(harvest, edges, fill=True, color="gold", label="harvest")
    top.stairs(power, edges, baseline=None, linewidth=2, label="power")
    top.axhline(CAP, color="tab:red", linewidth=1, label="cap")
    top.set(ylabel="W", title=title)
    middle.stairs(NOISE + power, edges, fill=True, alpha=0.5, label="noise + power")
    middle.stairs(NOISE, edges, fill=True, color="0.6", label="noise")
    middle.stairs(level, edges, baseline=None, color="navy", linewidth=2, label="water level")
    middle.set(ylabel="W")
    bottom.stairs(
        worth, edges, baseline=None, color="tab:green", linewidth=2, label="worth of\nmore sun"
    )
    bottom.set(
        ylabel="gradient (nats per W)",
        xlabel="hour",
        xticks=range(0, 25, 3),
        xlim=(0, 24),
        ylim=(0, None),
    )
    for axes in (top, middle, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def report_speed(harvest: jax.Array, power: np.ndarray) -> None:
    forward = jax.jit(lambda harvest: schedule(harvest).x)
    runs = [lambda: forward(harvest), lambda: schedule_and_worth(harvest)]
    if shutil.which("cc"):
        # Water-filling has the same minimiser as this quadratic cost, which the C solver takes.
        arrays = np.broadcast_arrays(-NOISE[::-1], 1.0, np.asarray(harvest)[:, ::-1], CAP)
        runs.append(heap.prepare(*arrays))
    times = [1e3 * seconds for seconds in best_times(runs)]
    print(f"One call takes {times[0]:.2f} ms, or {times[1]:.2f} ms with the gradient.")
    if len(runs) > 2:
        gap = np.abs(runs[2]()[:, ::-1] - power).max()
        print(f"A C solver takes {times[2]:.2f} ms with no gradient, and agrees to {gap:.0e} W.")


def main(output: Path = Path("out/solar.png"), day: int = 171) -> float:
    sun = colorado_solar().ghi_w_m2
    harvest = jnp.asarray(sun.to_numpy(np.float32).reshape(-1, SLOTS) / 1000)  # a 1 W panel
    worth, solution = schedule_and_worth(harvest)
    solution.raise_for_status()
    power, level = np.asarray(solution.x[:, ::-1]), -1 / np.asarray(solution.prices[:, ::-1])

    gain = float(throughput(jnp.asarray(power)) / throughput(jnp.minimum(harvest, CAP)) - 1)
    print(f"Solved {len(harvest)} days of {SLOTS} slots.")
    print(f"They carry {gain:.1%} more data than spending energy as it arrives.")
    report_speed(harvest, power)

    title = f"Colorado, {sun.index[day * SLOTS]:%d %B %Y}"
    output.parent.mkdir(exist_ok=True)
    draw(np.asarray(harvest[day]), power[day], level[day], np.asarray(worth[day]), title).savefig(
        output
    )
    print(f"Saved one day's plot as {output}.")
    return gain


if __name__ == "__main__":
    main()
