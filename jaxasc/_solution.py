"""What a solve returns."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import describe, is_float, untracked
from jaxasc._numerics.pytree import Pytree, static, transient
from jaxasc._problems.tariff import Tariff
from jaxasc._status import MAX_VARIABLES, MESSAGES, NO_FAULT, Cause, Fault, Status, status_of

_ROWS_NAMED = 3
_BY_ANOTHER_ROW = [each.value for each in Fault if each.name.startswith("OTHER_ROW")]
_ABSENT: Any = None
_UNKNOWN_CAUSE = "An earlier release found this. Solve the row again to see the cause."


class _StoredCauses(tuple[Cause, ...]):
    """What the faults in an old pickle mean. All are equal, so they add no tree structure."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StoredCauses)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


class _Outcome(Pytree):
    """What every solution says of its rows. Each class lists these two among its own fields."""

    if TYPE_CHECKING:
        status: Array = dataclasses.field(init=False)
        _fault: Array = dataclasses.field(init=False)

    @property
    def ok(self) -> Array:
        """Whether each row is `Status.SOLVED`."""
        return self.status == int(Status.SOLVED)

    def raise_for_status(self) -> None:
        """Raise `ValueError` if any row failed, naming the first few, the causes and remedies."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "raise_for_status() cannot see the statuses under jit or vmap. Return the solution "
                "and call it outside, or mask with solution.ok."
            )
        ok = untracked(self.ok)
        if ok.all():
            return
        failed, fault = np.argwhere(~np.asarray(ok)), np.asarray(untracked(self._fault))
        failed = failed[np.argsort(np.isin(fault[~np.asarray(ok)], _BY_ANOTHER_ROW), kind="stable")]
        lines = [f"{len(failed)} of {fault.size} rows failed."] if fault.ndim else []
        for row in map(tuple, failed[:_ROWS_NAMED].tolist()):
            code, index = divmod(int(fault[row]), MAX_VARIABLES)
            status = Status(np.asarray(untracked(self.status))[row])
            name = f"row {row[0] if len(row) == 1 else row}" if row else "The problem"
            lines.append(
                f"{name} is {status.name} {self._place(index)}: {self._message(code, status)}"
            )
        raise ValueError("\n  ".join(lines))

    def _place(self, index: int) -> str:
        return f"at index {index}"

    def _message(self, code: int, status: Status) -> str:
        return MESSAGES.get(code * MAX_VARIABLES, _UNKNOWN_CAUSE)

    def __repr__(self) -> str:
        codes, status = untracked(self.status), describe(self.status)
        if isinstance(codes, jax.Array | np.ndarray) and not isinstance(codes, jax.core.Tracer):
            tally = zip(*np.unique(np.asarray(codes), return_counts=True), strict=True)
            status = ", ".join(
                f"{count} {Status(code).name}" if codes.ndim else Status(code).name
                for code, count in tally
            )
        names = (name for name in vars(self) if name != "status" and not name.startswith("_"))
        fields = (f"{name}={describe(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({status}; {', '.join(fields)})"


class Solution(_Outcome):
    """The answers to a batch of problems. A pytree.

    A row that failed has NaN in `x`, `prices` and `value`, -1 in `blocks`, and zero derivatives.

    Attributes:
        x: the minimiser, of shape (..., n).
        prices: the dual variables, of shape (..., n): the marginal cost in each variable's block.
            They fall only after a prefix sum on its minimum, and rise only after one on its
            maximum. After the last variable stands a price of 0. A block whose variables all lie
            on bounds gets its least valid price, or the greatest if there is no least. A price is
            infinite only if no finite one is valid, as for `Entropy` with a total of 0.
        blocks: each variable's block, from 0, of shape (..., n). A block has one price.
        value: the optimal cost, of shape (...).
        status: a `Status` code, of shape (...).

    >>> solve(Quadratic(), alpha=[1, 0], beta=[[1], [0.5]]).ok.tolist()
    [True, False]
    """

    x: Array
    prices: Array
    blocks: Array
    value: Array
    status: Array
    _fault: Array
    _causes: tuple[Cause, ...] = static()

    _leaf_counts: ClassVar[tuple[int, ...]] = (6,)
    _is_whole = False
    """Known only until a transform rebuilds the solution. `_fault` says so too."""

    def __post_init__(self) -> None:
        vars(self)["_causes"] = _StoredCauses(self._causes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def from_leaves(cls, leaves: Iterable[Any]) -> Self:
        """Restore a solution from its `jax.tree.leaves`, as this or any earlier release gave them.

        Args:
            leaves: in their order. What an earlier release did not have is filled in.
        """
        given = [jnp.asarray(leaf) for leaf in leaves]
        if len(given) not in cls._leaf_counts:
            counts = " or ".join(map(str, cls._leaf_counts))
            raise ValueError(
                f"A {cls.__name__} has {counts} leaves, but got {len(given)}. Pass all the leaves "
                "of one solution of that class."
            )
        names = [each.name for each in dataclasses.fields(cls) if not each.metadata]  # type: ignore[arg-type]
        if len(given) > len(names):
            given[len(names) - 1 :] = [Tariff(*given[len(names) - 1 :])]  # type: ignore[list-item]
        solution = object.__new__(cls)
        solution.__setstate__(dict(zip(names, given, strict=False), _causes=()))
        return solution

    def _message(self, code: int, status: Status) -> str:
        if 0 <= code < len(self._causes) and self._causes[code].status == status:
            return self._causes[code].message
        return super()._message(code, status)

    def _failing(self, fault: Array) -> Self:
        """With these faults, of shape (...), and no answer in the rows that have one."""

        def or_failed(field: Array) -> Array:
            ok = jnp.expand_dims(fault >= NO_FAULT, range(fault.ndim, field.ndim))
            return jnp.where(ok, field, jnp.nan if is_float(field) else -1)

        return jax.tree.map(or_failed, self)._replace(status=status_of(fault), _fault=fault)


class StorageSolution(Solution):
    """The answers of `solve_storage`.

    `prices` are the worth of a unit in store, so a leak or a cost on the level makes them vary
    within a block. `blocks` end where a bound presses on the level; with a curved or kinked cost
    on the level, wherever it is on a bound.

    Attributes:
        level: the store's content at the end of each period, of shape (..., n).

    >>> solve_storage(Linear([1, 2]), level_max=1, upper=3).level.tolist()
    [1.0, 0.0]
    """

    level: Array
    _has_level_cost: bool = transient()
    """As `_is_whole`. It has no default, so read it with `vars`."""

    _leaf_counts: ClassVar[tuple[int, ...]] = (7,)


class BatterySolution(StorageSolution):
    """The answers of `solve_battery`. `x` is the net flow into the store, and `value` the bill.

    Attributes:
        charge: what the battery takes at the meter, 0 or more, of shape (..., n).
        discharge: what it gives at the meter, 0 or more, of shape (..., n).
        grid: `load - solar + curtailed + charge - discharge`. It is sold where it is negative.
        curtailed: the solar power that is not used, of shape (..., n).

    >>> solve_battery([10, 50], capacity=1, charge_max=1, load=0.25).grid.tolist()
    [1.25, -0.75]
    """

    charge: Array
    discharge: Array
    grid: Array
    curtailed: Array = _ABSENT
    _sold: Array = _ABSENT
    """More than `-grid` in a period that both buys and sells."""
    _peak: Array = _ABSENT
    _tariff: Tariff = _ABSENT

    _leaf_counts = 10, 23

    def __post_init__(self) -> None:
        """Format 3 had no solar power, and did not record the tariff, which so is NaN."""
        super().__post_init__()
        if self.curtailed is _ABSENT:
            grid, rows = self.grid, 0 * self.value
            unknown = Tariff(*[np.nan * grid] * 6, *[np.nan * rows] * 4)
            vars(self).update(
                curtailed=0 * abs(grid), _sold=(abs(grid) - grid) / 2, _peak=rows, _tariff=unknown
            )


class NetworkSolution(_Outcome):
    """The answers of `solve_network`. A pytree. A row that failed has NaN, and zero derivatives.

    Attributes:
        x: each flow by name, of shape (..., n).
        level: each store's content at the end of each period, by name.
        prices: for each store, what a unit more of inflow would save in each period.
        value: the optimal cost, with the peaks' charges, of shape (...).
        bound: no plan costs less than this. Without `least` or `excludes`, it is `value`.
        status: a `Status` code, of shape (...).

    >>> solve_network({"tank": Store(inflow=[1, 2])}, {}).level["tank"].tolist()
    [1.0, 3.0]
    """

    x: dict[str, Array]
    level: dict[str, Array]
    prices: dict[str, Array]
    value: Array
    bound: Array
    status: Array
    _fault: Array
    _nodes: Array

    @classmethod
    def from_leaves(
        cls, leaves: Iterable[Any], stores: Iterable[str], flows: Iterable[str]
    ) -> Self:
        """Restore a solution from its `jax.tree.leaves`.

        Args:
            leaves: in their order.
            stores: the names of the stores, in any order.
            flows: those of the flows.
        """
        level: Any = dict.fromkeys(stores, 0)
        fields: Any = [dict.fromkeys(flows, 0), level, level, *[0] * 5]
        return jax.tree.unflatten(jax.tree.structure(cls(*fields)), map(jnp.asarray, leaves))

    def _place(self, index: int) -> str:
        names = [f"store {a!r}" for a in sorted(self.level)] + [
            f"flow {a!r}" for a in sorted(self.x)
        ]
        owner, period = divmod(index, next(iter(self.level.values())).shape[-1])
        return f"in {names[owner]}, at index {period}"
