"""Draw a solution. Needs the `plot` extra, which is matplotlib."""

import math
from typing import Any

import numpy as np

from jaxasc._arrays import Numbers
from jaxasc._solution import Solution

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
    solution: Solution,
    alpha: Numbers = None,
    beta: Numbers = None,
    *,
    prefix_min: Numbers = -math.inf,
    prefix_max: Numbers = math.inf,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    row: int | tuple[int, ...] | None = None,
) -> Figure:
    """Draw one row: x within its bounds, its running total within its bounds, and the prices.

    Pass the bounds that `solve` or `solve_nested` was given; those left out are not drawn. For a
    batch, say which `row`. Returns the matplotlib figure, to show, save or change.
    """
    shape = solution.x.shape
    if row is None and math.prod(shape[:-1]) != 1:
        raise ValueError(f"This solution is a batch of shape {shape[:-1]}. Choose one with row=.")

    def pick(values: Numbers) -> np.ndarray:
        whole = np.broadcast_to(np.asarray(values, float), shape)
        chosen = whole if row is None else whole[row]
        if chosen.size != shape[-1]:
            raise ValueError(
                f"row={row} is not one row of a batch of shape {shape[:-1]}. Give every index."
            )
        return chosen.ravel()

    x, prices, blocks = pick(solution.x), pick(solution.prices), pick(solution.blocks)
    if np.isnan(x).any():
        raise ValueError("This row was not solved. solution.raise_for_status() tells why.")
    least = pick(prefix_min) if alpha is None else np.cumsum(pick(alpha))
    caps = pick(upper if beta is None else beta)

    figure, (top, middle, bottom) = pyplot.subplots(
        3, sharex=True, figsize=(8, 7), layout="constrained"
    )
    edges = np.arange(len(x) + 1) - 0.5
    top.stairs(x, edges, fill=True, color=_ANSWER, alpha=0.6, label="x")
    for name, bound, color in ("lower bound", pick(lower), _LOW), ("cap", caps, _HIGH):
        if np.isfinite(bound).any():
            top.stairs(_finite(bound), edges, baseline=None, color=color, label=name)
    top.set_ylabel("allocation")

    middle.plot(
        edges, np.concatenate([[0], np.cumsum(x)]), color=_ANSWER, label="cumsum(x)", zorder=3
    )
    for name, bound, color in ("at least", least, _LOW), ("at most", pick(prefix_max), _HIGH):
        if np.isfinite(bound).any():
            middle.plot(
                edges[1:], _finite(bound), ".--", color=color, label=name, linewidth=1, markersize=4
            )
    middle.set_ylabel("running total")

    bottom.stairs(_finite(prices), edges, baseline=None, color=_ANSWER, linewidth=2, label="price")
    bottom.set(ylabel="price", xlabel="variable")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (top, middle, bottom):
        _mark_blocks(axes, edges[1:-1][np.diff(blocks) != 0])
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _mark_blocks(axes: Any, borders: np.ndarray) -> None:
    if 0 < len(borders) <= 50:
        style = {"colors": "0.85", "linewidths": 0.8, "zorder": 0, "label": "block ends"}
        axes.vlines(borders, 0, 1, transform=axes.get_xaxis_transform(), **style)
