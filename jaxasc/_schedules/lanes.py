"""The CPU schedule for a batch: step along the rows in order, one row to each vector lane."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from jaxasc._pytree import Pytree, static
from jaxasc._rowwise import Rowwise
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Map

T = TypeVar("T")

MAX_LANES = 256
"""XLA would spread a wider step over threads, which it cannot do inside `as_one_kernel`."""


def as_one_kernel(loop: Callable[[T], T], carry: T) -> T:
    """Ask XLA to compile a loop whole, not to dispatch each operation of each step.

    These are the attributes that XLA gives to the smallest loops by itself. They change only the
    speed. The loop may hold nothing but short elementwise steps of at most `MAX_LANES` lanes.
    """
    return set_xla_metadata(jax.jit(loop)(carry), xla_cpu_small_call="true", inlineable="false")


class Neighbour(Pytree):
    """An operand that a sweep reads one step ahead or behind, in place of a shifted copy."""

    values: Array
    edge: Array
    """What lies past the last step in that direction."""
    offset: int = static()


class Lanes(Schedule):
    """Arrays of shape (steps, lanes): here a step is a variable and a lane is a row."""

    branches = True

    def __init__(self, operands: Any, n: int, lanes: int) -> None:
        super().__init__(operands)
        self.n = self.depth = n
        self.shape = (n, lanes)

    def arrange(self, operands: T) -> T:
        """Bring arrays of shape (rows, n, ...) into this layout."""

        def arrange(node: Any) -> Any:
            return self._arrange_rowwise(node) if isinstance(node, Rowwise) else self._arrange(node)

        return jax.tree.map(arrange, operands, is_leaf=lambda node: isinstance(node, Rowwise))

    def _arrange(self, rows: Array) -> Array:
        return rows.swapaxes(0, 1)

    def _arrange_rowwise(self, function: Rowwise) -> Any:
        return function._replace(params=self.arrange(function.params), transposed=True)

    def restore(self, values: Array) -> Array:
        return values.T

    def index(self) -> Array:
        return jnp.arange(self.n, dtype=jnp.int32)[:, None]

    def reduce(self, reduction: Callable[..., Array], values: Array, neutral: float) -> Array:
        return reduction(jnp.broadcast_to(values, self.shape), axis=0, keepdims=True)

    def last(self, values: Array) -> Array:
        return values[-1:]

    def neighbour(self, values: Array, offset: int, fill: ArrayLike) -> Any:
        return Neighbour(values, jnp.asarray(fill, values.dtype).reshape(1, -1), offset)

    def shift(self, values: Array, offset: int, fill: ArrayLike) -> Array:
        view = self.neighbour(values, offset, fill)
        lanes = max(view.values.shape[1], view.edge.shape[1])
        body = jnp.broadcast_to(view.values, (self.shape[0], lanes))
        edge = jnp.broadcast_to(view.edge, (1, lanes))
        return jnp.concatenate([body[1:], edge] if offset > 0 else [edge, body[:-1]])

    def sweep(
        self,
        step: Callable[..., Map],
        *operands: Any,
        start: Array,
        reverse: bool = False,
        emit: Callable[..., Array] = lambda state, *_: state,
        into: Array | None = None,
    ) -> Array:
        def advance(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, result = carry
            # Reading `into` from the carry lets XLA overwrite it in place.
            current = jax.tree.map(lambda leaf: result if leaf is into else leaf, operands)
            here = self._read(current, position)
            state = self._step(step, here, position, state).apply(state)
            output = jnp.broadcast_to(emit(state, *here), state.shape)
            return state, lax.dynamic_update_slice_in_dim(result, output, position, 0)

        state = self.carry(start, (1, self.shape[1]), start.dtype)
        result = self.full(0, start.dtype) if into is None else into
        return self._loop(advance, (state, result), reverse)[1]

    def _step(self, step: Callable[..., Map], here: Any, position: Array, like: Array) -> Map:
        return step(*here)

    def _loop(self, advance: Callable[[Array, T], T], carry: T, reverse: bool) -> T:
        steps = np.uint32(self.shape[0])  # unsigned, so that indexing need not wrap

        def body(count: Array, carry: T) -> T:
            return advance(steps - 1 - count if reverse else count, carry)

        return as_one_kernel(lambda carry: lax.fori_loop(np.uint32(0), steps, body, carry), carry)

    def _read(self, operands: Any, position: Array) -> Any:
        def at(values: Array, position: Array) -> Array:
            return values if len(values) == 1 else lax.dynamic_slice_in_dim(values, position, 1)

        def read(node: Any) -> Array:
            if not isinstance(node, Neighbour):
                return at(node, position)
            if node.offset > 0:
                last = self.shape[0] - 1
                return jnp.where(position == last, node.edge, at(node.values, position + 1))
            return jnp.where(position == 0, node.edge, at(node.values, position - 1))

        return jax.tree.map(read, operands, is_leaf=lambda node: isinstance(node, Neighbour))
