"""Rebuild the table and the plot of the benchmarks, on JAX's default device.

python -m benchmarks [--output FOLDER] [GROUP ...]
"""

import argparse
import os
import platform
import re
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxasc
from benchmarks import battery, cases, instances, networks, operators, pytorch, sites, stores
from benchmarks.comparison import Comparison
from benchmarks.timing import best_times

TOPICS = {
    "Allocations": {"c": cases.against_c, "layers": cases.against_layers},
    "Stores and sites": {
        "battery": battery.against_layers,
        "stores": stores.against_solvers,
        "sites": sites.against_highs,
    },
    "Networks": {"networks": networks.against_solvers, "switched": networks.switched},
    "Side constraints": {"depots": sites.side_constraints},
    "PyTorch": {"pytorch": pytorch.against_layers},
    "Operators": {"operators": operators.against_packages, "optax": cases.against_optax},
    "What each option costs": {"itself": cases.against_itself, "variants": stores.against_itself},
}
GROUPS = [name for groups in TOPICS.values() for name in groups]
HEADLINES = [
    ("standard, float64, with gradient", "cvxpylayers"),
    ("standard, float64, with gradient", "Moreau, `ipm`"),
    ("standard, float64", "heap.c"),
    ("leaky battery, 4096 days, float32", "Moreau, `ipm`"),
    ("a site, 4096 days, float32", "HiGHS"),
    ("a home with three stores, 4096 days", "HiGHS"),
    ("500 homes on a feeder that binds", "HiGHS"),
    ("PyTorch, 32 × 24, float64, with gradient", "Moreau's layer, `active_set`"),
    ("PyTorch, 32 × 24, `entmax`, float32, with gradient", "entmax, `entmax15`"),
    ("`sparsemax`, float32", "entmax, `sparsemax`"),
]
"""The cases and the rivals that open the page."""
HEADER = [
    "| Case | jaxasc, ns per variable | Error | Against | Its ns | Its error | Result |",
    "|---|--:|--:|---|--:|--:|--:|",
]


def _times(ratio: float) -> str:
    return f"{ratio:.{1 if ratio >= 1 else 2}f}×" if ratio < 20 else f"{ratio:,.0f}×"


def measure(comparison: Comparison) -> tuple[str, float]:
    """A row of the table, and the speed-up per variable."""
    ours, rival = comparison.ours, comparison.rival
    mine, theirs = best_times([ours.run, rival.run])
    my_rate, their_rate = 1e9 * mine / ours.variables, 1e9 * theirs / rival.variables
    speed_up = their_rate / my_rate
    result = (
        f"{mine / theirs:.2f}× the time" if comparison.internal else f"{_times(speed_up)} as fast"
    )
    cells = (
        f"{my_rate:,.0f}",
        ours.errors(),
        rival.name,
        f"{their_rate:,.0f}",
        rival.errors(),
    )
    return f"| {' | '.join([comparison.case, *cells, result])} |", speed_up


def tables(rows: dict[str, list[str]]) -> Iterator[str]:
    """From each topic's rows. A headline stands only at the top."""
    named = {tuple(row[2:].split(" | ")[:4:3]): row for each in rows.values() for row in each}
    first = [named[each] for each in HEADLINES if each in named]
    others = {topic: [row for row in each if row not in first] for topic, each in rows.items()}
    for topic, each in ({"Ten figures": first} | others).items():
        yield from ("", f"## {topic}", "", *HEADER, *each) if each else ()


def first_calls() -> Iterator[str]:
    yield "| With gradient, float32 | First call | Working bytes per variable |"
    yield "|---|--:|--:|"
    for shape in (1, 3), (4096, 256), (1, 1_000_000):
        jax.clear_caches()
        start = time.perf_counter()
        inputs = [jax.ShapeDtypeStruct(shape, jnp.float32)] * 4
        analysis = jax.jit(cases.gradients).lower(*inputs).compile().memory_analysis()
        taken = time.perf_counter() - start
        memory = analysis.temp_size_in_bytes / np.prod(shape) if analysis else np.nan
        yield f"| {shape[0]:,} × {shape[1]:,} | {taken:.1f} s | {memory:,.0f} |"


def largest_published_optimum() -> str:
    objective, bounds = instances.published_instance(1_000_000, two_sided=True)
    error = abs(
        jaxasc.solve_nested(objective, **bounds).value / instances.PUBLISHED[1_000_000, True] - 1
    )
    return f"The published optimum at n = 1,000,000 is matched to a relative {error:.0e}."


def machine() -> str:
    device = jax.devices()[0]
    cpuinfo = Path("/proc/cpuinfo")
    described = cpuinfo.read_text() if cpuinfo.exists() else ""
    names = re.findall(r"model name\s*: (.*)", described)
    processor = (names or [platform.machine()])[0] + " (AVX-512)" * ("avx512vl" in described)
    return (
        f"JAX {jax.__version__} on {device.device_kind}, with {os.cpu_count()} × {processor}. "
        f"Kernels: {', '.join(jaxasc.kernels()) or 'none'}."
    )


def draw(speed_ups: dict[str, float]) -> pyplot.Figure:
    figure, axes = pyplot.subplots(figsize=(10, 1 + len(speed_ups) / 4), layout="constrained")
    bars = axes.barh(list(speed_ups), np.array(list(speed_ups.values())) - 1, left=1)
    axes.bar_label(bars, [_times(ratio) for ratio in speed_ups.values()], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlabel="times as fast as the rival, per variable",
        xlim=(min(1, *speed_ups.values()) / 3, 3 * max(speed_ups.values())),
    )
    axes.invert_yaxis()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {[*GROUPS, 'compile']}; all by default")
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    groups = arguments.groups or [*GROUPS, "compile"]
    if unknown := set(groups) - {*GROUPS, "compile"}:
        parser.error(f"there is no group {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)

    rows: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    speed_ups: dict[str, float] = {}
    for topic, own in TOPICS.items():
        for comparison in (each for name in own if name in groups for each in own[name]()):
            row, speed_up = measure(comparison)
            print(row, flush=True)
            rows[topic].append(row)
            if not comparison.internal:
                speed_ups[f"{comparison.case}: {comparison.rival.name}".replace("`", "")] = speed_up
    lines = [
        "# Benchmark results",
        "",
        f"Written by `make bench`. {machine()}",
        "[The method](benchmarks.md) says what is timed, and in which precision, on how many",
        "threads and on how many rows each rival runs.",
        *tables(rows),
    ]
    if "compile" in groups:
        lines += ["", "## First calls, memory and solves", "", *first_calls()]
        lines += ["", largest_published_optimum(), "", stores.solves_for_a_budget()]

    arguments.output.mkdir(parents=True, exist_ok=True)
    if speed_ups:
        draw(speed_ups).savefig(arguments.output / "results.png")
        lines += ["", "![Speed against each rival](results.png)"]
    (arguments.output / "results.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
