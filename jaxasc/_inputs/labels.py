"""Arrays pair by position. Catch the labelled ones whose labels say that they should not."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

from jaxasc._inputs.arrays import Shape


class Axis(NamedTuple):
    owner: str
    position: int
    """Counted from the end: the variables are at -1."""
    index: Any
    """A pandas Index, or None."""
    dimension: Any = None
    """Its name, in xarray."""


def labelled_axes(arguments: Mapping[str, Any]) -> list[Axis]:
    axes = []
    for name, value in arguments.items():
        if isinstance(value, list | tuple):  # of Series, say
            rows = {f"{name}[{i}]": row for i, row in enumerate(value) if hasattr(row, "axes")}
            axes += labelled_axes(rows)
        elif hasattr(type(value), "dims") and hasattr(type(value), "indexes"):
            dims = enumerate(value.dims, -value.ndim)
            axes += [Axis(name, i, value.indexes.get(dim), dim) for i, dim in dims]
        elif hasattr(type(value), "iloc"):
            axes += [Axis(name, i, index) for i, index in enumerate(value.axes, -value.ndim)]
    return axes


def check_order(axes: list[Axis]) -> None:
    firsts = list({(a.owner.partition("[")[0], a.position): a for a in reversed(axes)}.values())
    for a, b in ((first, axis) for first in firsts for axis in axes if first.owner != axis.owner):
        if a.position != b.position and a.dimension is not None and a.dimension == b.dimension:
            raise ValueError(
                f"{a.owner} and {b.owner} have the dimension {a.dimension!r} in different places, "
                "but arrays pair by position. Transpose them to one order, with the variables last."
            )
        if a.position == b.position and _shuffled(a.index, b.index):
            raise ValueError(
                f"{a.owner} and {b.owner} have the same labels in a different order, but arrays "
                "pair by position. Sort or reindex them alike, or pass .to_numpy() if you mean it."
            )


def check_orientation(axes: list[Axis], shape: Shape) -> None:
    """Warn of a table whose time seems to run down its rows."""
    indexed = [axis for axis in axes if axis.index is not None]
    for rows, columns in combinations(indexed, 2):
        if rows.owner != columns.owner or rows.position != -2 or len(rows.index) < 2:
            continue
        has_own_labels = type(rows.index).__name__ != "RangeIndex"
        as_variables = any(a.position == -1 and a.index.equals(rows.index) for a in indexed)
        one_column = len(columns.index) == 1
        lines_up = has_own_labels and (
            as_variables or (one_column and len(rows.index) == shape[-1])
        )
        if shape[-1] == 1 or lines_up:
            warnings.warn(
                f"{rows.owner} is a table of {len(rows.index)} rows and {len(columns.index)} "
                "column(s), and each row is solved as a problem of its own. If time runs down the "
                "rows, pass one column as a Series, or transpose the table.",
                stacklevel=5,
            )


def _shuffled(a: Any, b: Any) -> bool:
    if a is None or b is None or len(a) != len(b) or a.equals(b):
        return False
    if getattr(a, "tz", None) and getattr(b, "tz", None):
        return not a.equals(b := b.tz_convert(a.tz)) and bool(a.isin(b).all() and b.isin(a).all())
    return a.nlevels == b.nlevels and bool(a.isin(b).all() and b.isin(a).all())
