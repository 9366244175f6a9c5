"""What a solve returns."""

import jax
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import describe
from jaxasc._inputs.reading import untracked
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._status import MAX_VARIABLES, Cause, Status

_ROWS_NAMED = 3


class Solution(Pytree):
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
        lines = [f"{len(failed)} of {fault.size} rows failed."] if fault.ndim else []
        for row in map(tuple, failed[:_ROWS_NAMED].tolist()):
            code, index = divmod(int(fault[row]), MAX_VARIABLES)
            status, message = self._causes[code]
            name = f"row {row[0] if len(row) == 1 else row}" if row else "The problem"
            lines.append(f"{name} is {status.name} at index {index}: {message}")
        raise ValueError("\n  ".join(lines))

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
    _has_level_cost: bool = static()


class BatterySolution(StorageSolution):
    """The answers of `solve_battery`. `x` is the net flow into the store, and `value` the bill.

    Attributes:
        charge: what the battery takes at the meter, 0 or more, of shape (..., n).
        discharge: what it gives at the meter, 0 or more, of shape (..., n).
        grid: `load + charge - discharge`, which is bought, or sold where it is negative.

    >>> solve_battery([10, 50], capacity=1, charge_max=1, load=0.25).grid.tolist()
    [1.25, -0.75]
    """

    charge: Array
    discharge: Array
    grid: Array
