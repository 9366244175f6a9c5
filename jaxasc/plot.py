"""Draw a solution. Needs the `plot` extra, which is matplotlib."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxasc._inputs.arrays import Numbers, as_numbers, common_shape, untracked
from jaxasc._inputs.labels import check_order, labelled_axes
from jaxasc._problems.components import Flow
from jaxasc._solution import BatterySolution, NetworkSolution, Solution, StorageSolution

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    error.add_note("jaxasc.plot needs matplotlib. Install it, or jaxasc's `plot` extra.")
    raise

__all__ = ["solution"]

_ANSWER, _LOW, _HIGH = "tab:blue", "tab:green", "tab:red"


def solution(
    solution: Solution | NetworkSolution,
    alpha: Numbers = None,
    beta: Numbers = None,
    *,
    prefix_min: Numbers = -math.inf,
    prefix_max: Numbers = math.inf,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    row: int | tuple[int, ...] | None = None,
    level_min: Numbers = -math.inf,
    level_max: Numbers = math.inf,
    import_max: Numbers = math.inf,
    export_max: Numbers = math.inf,
    flows: Mapping[str, Flow] | None = None,
) -> Figure:
    """Draw one row: x within its bounds, its level or running total likewise, and the prices.

    Pass the bounds that the solver was given; those left out are not drawn. A battery's charge,
    discharge, grid and curtailed power are drawn beside x. A network gets a panel for the levels
    of its stores, and one for the flows of each bus.

    Args:
        solution: of any solver.
        alpha: the demands of `solve`.
        beta: its caps.
        prefix_min: the least prefix sums of `solve_nested`.
        prefix_max: the greatest.
        lower: the least x.
        upper: the greatest x.
        row: the index of one row, if the solution is a batch.
        level_min: a store's least levels.
        level_max: its greatest levels, or a battery's capacity.
        import_max: the limit on a battery's grid.
        export_max: the limit on what it feeds in.
        flows: those of `solve_network`, which say what reaches each bus. Without them, all the
            flows share one panel.

    Returns:
        The matplotlib figure, to show, save or change.

    >>> len(solution(solve_battery([10, 50], 1, 1), level_max=1).axes)
    3
    """
    fields = vars(solution)
    shape = tuple(jax.tree.leaves([solution.x, fields.get("level")])[0].shape)
    if row is None and math.prod(shape[:-1]) != 1:
        raise ValueError(f"This solution is a batch of shape {shape[:-1]}. Choose one with row=.")
    given = {"alpha": alpha, "beta": beta, "lower": lower, "upper": upper}
    given |= {"prefix_min": prefix_min, "prefix_max": prefix_max}
    given |= {"level_min": level_min, "level_max": level_max}
    given |= {"import_max": import_max, "export_max": export_max}
    check_order(labelled_axes(given))

    def pick(name: str, values: Numbers = None) -> np.ndarray:
        values = (fields | given)[name] if values is None else values
        values = np.asarray(as_numbers(untracked(values), name), float)
        common_shape({"the solution": shape, name: values.shape})
        whole = np.broadcast_to(values, shape)
        chosen = whole if row is None else whole[row]
        if chosen.size != shape[-1]:
            raise ValueError(
                f"row={row} is not one row of a batch of shape {shape[:-1]}. Give every index."
            )
        return chosen.ravel()

    if not pick("ok", solution.ok[..., None]).all():
        raise ValueError("This row was not solved. solution.raise_for_status() tells why.")
    if isinstance(solution, NetworkSolution):
        return _draw_network(solution, flows, pick)
    x, prices, blocks = pick("x"), pick("prices"), pick("blocks")
    caps = pick("upper" if beta is None else "beta")
    if isinstance(solution, StorageSolution):
        label, path = "level", np.concatenate([[np.nan], pick("level")])
        least, most = pick("level_min"), pick("level_max")
    else:
        label, path = "running total", np.concatenate([[0], np.cumsum(x)])
        least = pick("prefix_min") if alpha is None else np.cumsum(pick("alpha"))
        most = pick("prefix_max")

    figure, (top, middle, bottom) = pyplot.subplots(
        3, sharex=True, figsize=(8, 7), layout="constrained"
    )
    edges = np.arange(len(x) + 1) - 0.5
    top.stairs(x, edges, fill=True, color=_ANSWER, alpha=0.6, label="x")
    for name, bound, color in ("lower bound", pick("lower"), _LOW), ("cap", caps, _HIGH):
        if np.isfinite(bound).any():
            top.stairs(_finite(bound), edges, baseline=None, color=color, label=name)
    if isinstance(solution, BatterySolution):
        _draw_site(top, edges, pick)
    top.set_ylabel("allocation")

    middle.plot(edges, path, color=_ANSWER, label=label, zorder=3)
    for name, bound, color in ("at least", least, _LOW), ("at most", most, _HIGH):
        if np.isfinite(bound).any():
            middle.plot(
                edges[1:], _finite(bound), ".--", color=color, label=name, linewidth=1, markersize=4
            )
    middle.set_ylabel(label)

    bottom.stairs(_finite(prices), edges, baseline=None, color=_ANSWER, linewidth=2, label="price")
    bottom.set(ylabel="price", xlabel="variable")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (top, middle, bottom):
        _mark_blocks(axes, edges[1:-1][np.diff(blocks) != 0])
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_network(
    plan: NetworkSolution, flows: Mapping[str, Flow] | None, pick: Callable[..., np.ndarray]
) -> Figure:
    """A bus is a store that stays empty. What reaches it is stacked above 0, and the rest below."""
    levels, x = ({name: pick(name, a) for name, a in each.items()} for each in (plan.level, plan.x))
    panels = (
        {"flows": x}
        if flows is None
        else {
            bus: {a: pick(a, b.into[bus]) * x[a] for a, b in flows.items() if bus in b.into}
            for bus, level in levels.items()
            if not level.any()
        }
    )
    size: Any = {"figsize": (8, 1 + 2.5 * (len(panels) + 1)), "layout": "constrained"}
    figure, grid = pyplot.subplots(len(panels) + 1, sharex=True, squeeze=False, **size)
    edges = np.arange(len(next(iter(levels.values()))) + 1) - 0.5
    for axes, (bus, gains) in zip(grid[:, 0], panels.items(), strict=False):
        above = below = np.zeros(len(edges) - 1)
        for name, gain in gains.items():
            base = np.where(gain > 0, above, below)
            axes.stairs(base + gain, edges, baseline=base, fill=True, alpha=0.8, label=name)
            above, below = above + np.maximum(gain, 0), below + np.minimum(gain, 0)
        axes.set(ylabel=bus, ylim=(1.05 * below.min(), 1.05 * above.max() or 1))
    for name, level in levels.items():
        if level.any():
            grid[-1, 0].plot(edges[1:], level, label=name)
    grid[-1, 0].set(ylabel="level", xlabel="period")
    for axes in (each for each in grid[:, 0] if each.has_data()):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_site(axes: Any, edges: np.ndarray, pick: Callable[[str], np.ndarray]) -> None:
    for name, sign, color, style in (
        ("charge", 1, _LOW, "-"),
        ("discharge", -1, _HIGH, "-"),
        ("grid", 1, "black", ":"),
        ("import_max", 1, "0.5", "--"),
        ("export_max", -1, "0.5", "-."),
    ):
        if np.isfinite(values := sign * pick(name)).any():
            line = {"baseline": None, "linestyle": style, "linewidth": 1.5}
            axes.stairs(_finite(values), edges, color=color, label=name, **line)
    if pick("curtailed").any():
        axes.stairs(pick("curtailed"), edges, color="tab:orange", hatch="//", label="curtailed")


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _mark_blocks(axes: Any, borders: np.ndarray) -> None:
    if 0 < len(borders) <= 50:
        style = {"colors": "0.85", "linewidths": 0.8, "zorder": 0, "label": "block ends"}
        axes.vlines(borders, 0, 1, transform=axes.get_xaxis_transform(), **style)
