"""What users build a network from."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxasc._inputs.arrays import Numbers, as_leaf, describe, is_just, untracked
from jaxasc._inputs.labels import Axis, labelled_axes
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._objectives.base import Objective


class _Component(Pytree):
    _axes: ClassVar[tuple[Axis, ...]] = ()
    """The labels that the numbers came with. They are no part of the pytree."""

    def _read(self, given: Mapping[str, Numbers], label: str) -> dict[str, Any]:
        """As leaves that have gradients."""
        named = {label.format(name): each for name, each in given.items()}
        vars(self)["_axes"] = (*self._axes, *labelled_axes(named))
        return dict(zip(given, map(as_leaf, named.values(), named), strict=True))

    def _keep(self, **numbers: Numbers) -> None:
        vars(self).update(self._read(numbers, type(self).__name__ + "'s {}"))

    def _keep_by_store(self, field: str, given: Mapping[str, Numbers]) -> None:
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{field} must be a dict from a store's name to what it gains for each unit, as in "
                f'{{"meter": -1, "battery": 0.95}}, but got {type(given).__name__}.'
            )
        vars(self)[field] = self._read(given, field + "[{!r}]")

    def __repr__(self) -> str:
        fields = (f"{name}={describe(a)}" for name, a in vars(self).items() if name != "_axes")
        return f"{type(self).__name__}({', '.join(fields)})"


def _checked(cost: Any, owner: str) -> Objective | None:
    if cost is not None and not isinstance(cost, Objective):
        raise TypeError(
            f"A {owner}'s cost must be one of jaxasc's objectives, but got {type(cost).__name__}. "
            "For a price, pass Linear(price)."
        )
    return cost


class Store(_Component):
    """A store of `solve_network`. One that holds nothing, with `level_max=0`, is a bus. A pytree.

    Args:
        cost: a convex cost on the level.
        initial: the level before the first period, of shape (..., 1).
        inflow: what arrives in each period by itself. A demand is negative.
        retention: the part of the level that each period keeps: 0 or more.
        level_min: the least level at the end of each period.
        level_max: the greatest.
        feeds: for other stores by name, what each gains for a unit of this level in the same
            period. This store loses nothing by it.
        cyclic: whether the solver chooses the starting level, and ends on it.
        shared: whether there is one for all the rows of the last batch axis. They are then one
            problem. The store's own numbers have a length of 1 on that axis.

    >>> Store(level_max=10).level_max
    10.0
    """

    cost: Objective | None
    initial: Numbers
    inflow: Numbers
    retention: Numbers
    level_min: Numbers
    level_max: Numbers
    feeds: dict[str, Numbers]
    cyclic: bool = static()
    shared: bool = static()

    def __init__(
        self,
        cost: Objective | None = None,
        *,
        initial: Numbers = 0.0,
        inflow: Numbers = 0.0,
        retention: Numbers = 1.0,
        level_min: Numbers = 0.0,
        level_max: Numbers = math.inf,
        feeds: Mapping[str, Numbers] | None = None,
        cyclic: bool = False,
        shared: bool = False,
    ) -> None:
        if cyclic and not is_just(initial, 0):
            raise ValueError("A cyclic store chooses its own starting level. Leave out initial.")
        vars(self).update(cost=_checked(cost, "Store"), cyclic=bool(cyclic), shared=bool(shared))
        self._keep(initial=initial, inflow=inflow, retention=retention)
        self._keep(level_min=level_min, level_max=level_max)
        self._keep_by_store("feeds", {} if feeds is None else feeds)


class Peak(_Component):
    """A charge of `price * max(max(x) - paid, 0)` on a flow, in each window. A pytree.

    Args:
        price: 0 or more. Each window takes that of its first period.
        window: a label for each period, such as its month. A window starts wherever it changes.
        where: whether each period counts.
        paid: the peak that is paid for already. Each window takes that of its first period.

    >>> Peak(90, window=["May", "May", "June"]).window.tolist()
    [0, 0, 1]
    """

    price: Numbers
    window: Numbers
    where: Numbers
    paid: Numbers

    def __init__(
        self, price: Numbers, *, window: Any = 0, where: Numbers = True, paid: Numbers = 0.0
    ) -> None:
        library: Any = jnp if isinstance(window, jax.Array) else np
        labels = library.atleast_1d(library.asarray(untracked(window)))
        before = library.concatenate([labels[..., :1], labels[..., :-1]], -1)
        self._keep(price=price, window=library.cumsum(labels != before, -1), where=where, paid=paid)


class Flow(_Component):
    """A flow of `solve_network`: one variable in each period. A pytree.

    Args:
        into: for each store by name, what it gains for a unit of the flow. A source is negative.
        cost: a convex cost of the flow.
        lower: the least flow.
        upper: the greatest.
        peaks: charges on its highest value.
        least: the flow is either 0, or at least this. It needs a finite `upper`.
        excludes: the name of a flow that may not run in the same period. Both need a finite
            `upper`.

    >>> Flow({"meter": -1, "battery": 0.95}, upper=4).into
    {'meter': -1.0, 'battery': 0.95}
    """

    into: dict[str, Numbers]
    cost: Objective | None
    lower: Numbers
    upper: Numbers
    peaks: tuple[Peak, ...]
    least: Numbers
    """None for a plain 0, so that `jit` can tell that there is nothing to search."""
    excludes: str | None = static()

    def __init__(
        self,
        into: Mapping[str, Numbers],
        cost: Objective | None = None,
        *,
        lower: Numbers = 0.0,
        upper: Numbers = math.inf,
        peaks: Iterable[Peak] = (),
        least: Numbers = 0.0,
        excludes: str | None = None,
    ) -> None:
        peaks = (peaks,) if isinstance(peaks, Peak) else tuple(peaks)
        if not all(isinstance(each, Peak) for each in peaks):
            raise TypeError("peaks must be a list of Peak, as in peaks=[Peak(price)].")
        self._keep_by_store("into", into)
        vars(self).update(cost=_checked(cost, "Flow"), peaks=peaks, least=None, excludes=excludes)
        self._keep(lower=lower, upper=upper, **({} if is_just(least, 0) else {"least": least}))
