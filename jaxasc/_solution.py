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
    """

    x: Array
    """The minimiser, of shape (..., n)."""
    prices: Array
    """The marginal cost in each variable's block (the paper's Γ), of shape (..., n)."""
    blocks: Array
    """Each variable's block, from 0. A block is a stretch of variables with one price."""
    value: Array
    """The optimal cost, of shape (...)."""
    status: Array
    """A `Status` code, of shape (...)."""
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

    `prices` are the worth of a unit in store, and `blocks` end where a bound holds the level.
    """

    level: Array
    """The store's content at the end of each period, of shape (..., n)."""
    _has_level_cost: bool = static()
