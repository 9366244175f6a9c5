"""The CPU schedule for a batch: step along the rows in order, one row to each vector lane."""

import copy
import math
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
from jaxasc._schedules.base import Combine, Schedule, neutral_of, the_state
from jaxasc._schedules.maps import Map

T = TypeVar("T")
U = TypeVar("U")

MAX_LANES = 256
"""XLA would spread a wider step over threads, which it cannot do inside `as_one_kernel`."""

_SMALL_TILE_BYTES = 1 << 17


def as_one_kernel(loop: Callable[[T], U], carry: T) -> U:
    """Ask XLA to compile a loop whole, not to dispatch each operation of each step.

    These are the attributes that XLA gives to the smallest loops by itself. The loop must take
    more than one trip, and hold only short elementwise steps of at most `MAX_LANES` lanes.
    """
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(carry)

    @jax.jit
    def sweep(operands: list[Array], carry: T) -> tuple[list[Array], list[Array]]:
        results = jax.core.eval_jaxpr(traced.jaxpr, operands, *jax.tree.leaves(carry))
        return results, [lax.slice(each, (0,) * each.ndim, (1,) * each.ndim) for each in operands]

    # XLA aborts if an argument of such a kernel ends up unused. So each is touched above, and
    # hidden here from constant folding, which would copy a constant in and drop its uses.
    results, _ = set_xla_metadata(
        sweep(*lax.optimization_barrier((traced.consts, carry))),
        xla_cpu_small_call="true",
        inlineable="false",
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _unfused(function: Callable[..., Array], *arrays: Any) -> Array:
    """Keep a copy apart: fused with its neighbours, it would turn them into scalar code."""
    return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false")


def _transpose(tile: Array) -> Array:
    """Swap the first two axes."""
    height, width, *rest = tile.shape
    if 1 in (height, width):
        return tile.swapaxes(0, 1)
    # Flattening makes XLA move the data, where it would otherwise relabel the layout.
    return _unfused(lambda tile: tile.swapaxes(0, 1).ravel(), tile).reshape(width, height, *rest)


class Neighbour(Pytree):
    """An operand that a sweep reads one step ahead or behind, in place of a shifted copy."""

    values: Array
    edge: Array | None
    """What lies past the last step in that direction."""
    offset: int = static()


class Lanes(Schedule):
    """Arrays of shape (steps, lanes): here a step is a variable and a lane is a row."""

    branches = True

    def __init__(self, operands: Any, n: int, lanes: int) -> None:
        super().__init__(operands)
        self.n = self.depth = n
        self.shape = (n, lanes)
        self._makes_kernels = n > 1

    def arrange(self, operands: T) -> T:
        """Bring arrays of shape (rows, n, ...) into this layout."""

        def arrange(node: Any) -> Any:
            return self._arrange_rowwise(node) if isinstance(node, Rowwise) else self._arrange(node)

        return jax.tree.map(arrange, operands, is_leaf=lambda node: isinstance(node, Rowwise))

    def _arrange(self, rows: Array) -> Array:
        return _transpose(rows)

    def _arrange_rowwise(self, function: Rowwise) -> Any:
        return function._replace(params=self.arrange(function.params), transposed=True)

    def restore(self, values: Array) -> Array:
        return _transpose(values)

    def index(self) -> Array:
        return jnp.arange(self.n, dtype=jnp.int32)[:, None]

    def map(self, term: Callable[..., Array], *operands: Any, short: bool = True) -> Array:
        # Done in one piece, it would wake XLA's threads, which a small tile does not repay.
        itemsize = max(leaf.dtype.itemsize for leaf in jax.tree.leaves(operands))
        if not short or math.prod(self.shape) * itemsize > _SMALL_TILE_BYTES:
            return term(*operands)
        term = jax.jit(term)

        def fill(position: Array, result: Array) -> Array:
            values = term(*self._read(operands, position))
            values = jnp.broadcast_to(values, (1, self.shape[1]))
            return lax.dynamic_update_slice_in_dim(result, values, position, 0)

        first = jax.eval_shape(lambda: term(*self._read(operands, jnp.uint32(0))))
        return self._loop(fill, self.full(0, first.dtype), False)

    def reduce(self, combine: Combine, term: Callable[..., Array], *operands: Any) -> Array:
        # XLA's own reductions wake its threads, which takes longer than reducing a tile.
        def fold(position: Array, so_far: Array) -> Array:
            return combine(so_far, self._term(combine, term, operands, position, so_far))

        dtype = jax.eval_shape(term, *operands).dtype
        return self._loop(
            fold, self.carry(neutral_of(combine, dtype), (1, self.shape[1]), dtype), False
        )

    def _term(
        self,
        combine: Combine,
        term: Callable[..., Array],
        operands: Any,
        position: Array,
        like: Array,
    ) -> Array:
        return jnp.broadcast_to(term(*self._read(operands, position)), like.shape)

    def last(self, values: Array) -> Array:
        return values[-1:]

    def neighbour(self, values: Array, offset: int, fill: ArrayLike | None) -> Any:
        edge = None if fill is None else jnp.asarray(fill, values.dtype).reshape(1, -1)
        return Neighbour(values, edge, offset)

    def shift(self, values: Array, offset: int, fill: ArrayLike) -> Array:
        view = self.neighbour(values, offset, fill)
        lanes = max(view.values.shape[1], view.edge.shape[1])
        body = jnp.broadcast_to(view.values, (self.shape[0], lanes))
        edge = jnp.broadcast_to(view.edge, (1, lanes))
        return _unfused(
            lambda body, edge: jnp.concatenate(
                [body[1:], edge] if offset > 0 else [edge, body[:-1]]
            ),
            body,
            edge,
        )

    def sweep(
        self,
        step: Callable[..., Map],
        *operands: Any,
        start: Array,
        reverse: bool = False,
        into: Array | None = None,
        keep: Callable[..., Array] = the_state,
    ) -> Array:
        def advance(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, result = carry
            # Reading `into` from the carry lets XLA overwrite it in place.
            current = jax.tree.map(lambda leaf: result if leaf is into else leaf, operands)
            state = self._step(step, current, position, state).apply(state)
            kept = keep(state, *self._read(current, position))
            return state, lax.dynamic_update_slice_in_dim(result, kept, position, 0)

        state = self.carry(start, (1, self.shape[1]), start.dtype)
        result = self.full(0, start.dtype) if into is None else into
        return self._loop(advance, (state, result), reverse)[1]

    def repeat(
        self,
        times: Array | int,
        body: Callable[[Schedule, Array, T], T],
        state: T,
        only_sweeps: bool,
    ) -> T:
        if not (only_sweeps and self._makes_kernels):
            return super().repeat(times, body, state, only_sweeps)
        within = copy.copy(self)
        within._makes_kernels = False
        return as_one_kernel(lambda state: within.repeat(times, body, state, only_sweeps), state)

    def _step(self, step: Callable[..., Map], operands: Any, position: Array, like: Array) -> Map:
        return step(*self._read(operands, position))

    def _loop(self, advance: Callable[[Array, T], T], carry: T, reverse: bool) -> T:
        steps = np.uint32(self.shape[0])  # unsigned, so that indexing need not wrap

        def body(count: Array, carry: T) -> T:
            return advance(steps - 1 - count if reverse else count, carry)

        def loop(carry: T) -> T:
            return lax.fori_loop(np.uint32(0), steps, body, carry)

        return as_one_kernel(loop, carry) if self._makes_kernels else loop(carry)

    def _read(self, operands: Any, position: Array) -> Any:
        def at(values: Array, position: Array) -> Array:
            return values if len(values) == 1 else lax.dynamic_slice_in_dim(values, position, 1)

        def read(node: Any) -> Array:
            if not isinstance(node, Neighbour):
                return at(node, position)
            beside = at(node.values, position + 1 if node.offset > 0 else position - 1)
            outermost = self.shape[0] - 1 if node.offset > 0 else 0
            return (
                beside if node.edge is None else jnp.where(position == outermost, node.edge, beside)
            )

        return jax.tree.map(read, operands, is_leaf=lambda node: isinstance(node, Neighbour))
