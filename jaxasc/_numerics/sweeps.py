"""Apply a map for each variable in turn: in order on a CPU, and in log depth elsewhere."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._numerics.maps import Clip, Latest, Restart, Riccati

CHUNK = 512
"""The most maps that are applied one after another, which keeps long sums accurate."""


def sweep(
    maps: Clip | Latest | Restart | Riccati, start: ArrayLike, reverse: bool = False, radix: int = 4
) -> Array:
    """The state after each variable's map, applied in turn from the first or from the last.

    An accelerator composes `radix` maps in a launch. More moves fewer bytes, but compiles slower.
    """
    parts, structure = jax.tree.flatten(maps)
    # Under shard_map, every part must be typed as varying by device if one is.
    never = jnp.zeros_like(functools.reduce(jnp.logical_or, (jnp.bool(part) for part in parts)))
    parts = [jnp.where(never, part, part) for part in parts]
    first = jnp.full_like(parts[0][..., :1], start)
    return _sweep(jax.tree.unflatten(structure, parts), first, reverse, radix)


@jax.jit(static_argnames=("reverse", "radix"))
def _sweep(maps: Any, start: Array, reverse: bool, radix: int) -> Array:
    in_order = functools.partial(_in_order, reverse=reverse)
    in_stages = functools.partial(_in_stages, reverse=reverse, radix=radix)
    return lax.platform_dependent(maps, start, cpu=in_order, default=in_stages)


def _in_stages(maps: Any, start: Array, reverse: bool, radix: int = 4) -> Array:
    """For an accelerator: each stage composes a few shifted copies of the maps."""
    n = _a_part(maps).shape[-1]
    stages = next(count for count in itertools.count(1) if radix**count >= n)
    radix = next(least for least in itertools.count(1) if least**stages >= n)
    for stage in range(stages):
        # Unless a stage is stored, XLA computes it again for each of its uses in the next.
        span, shorter = radix**stage, lax.optimization_barrier(maps) if stage else maps
        maps = shorter
        for distance in range(span, min(n, radix * span), span):
            maps = _shifted_maps(shorter, -distance if reverse else distance).then(maps)
    return maps.apply(start)


def _in_order(maps: Any, start: Array, reverse: bool) -> Array:
    """For a CPU, where the stages take ten times as long. A long row is swept in chunks."""
    *batch, n = _a_part(maps).shape

    def scan(step: Any, first: Any, maps: Any) -> Any:
        """In place along the last axis: moving that axis first would cost more than the scan."""
        length, last = _a_part(maps).shape[-1], _a_part(maps).ndim - 1

        def advance(k: Array, carry: Any) -> Any:
            e = length - 1 - k if reverse else k
            state = step(
                carry[0], jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, e, last, False), maps)
            )
            return state, jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, e, last), carry[1], state
            )

        blank = jax.tree.map(lambda a: jnp.zeros_like(_a_part(maps), a.dtype), first)
        return lax.fori_loop(jnp.uint32(0), jnp.uint32(length), advance, (first, blank))[1]

    if n <= CHUNK:
        return scan(lambda state, map: map.apply(state), start[..., 0], maps)

    def cut(part: Array, fill: ArrayLike) -> Array:
        padded = jnp.pad(part, [(0, 0)] * len(batch) + [(0, -n % CHUNK)], constant_values=fill)
        return padded.reshape(*batch, -1, CHUNK)

    chunks = jax.tree.map(cut, maps, maps.identity())
    nothing = jax.tree.map(
        lambda part, fill: jnp.full_like(part[..., 0], fill), chunks, maps.identity()
    )
    so_far = scan(type(maps).then, nothing, chunks)
    leaving = _in_order(
        jax.tree.map(lambda part: part[..., 0 if reverse else -1], so_far), start, reverse
    )
    entering = jnp.concatenate(
        [leaving[..., 1:], start] if reverse else [start, leaving[..., :-1]], -1
    )
    return so_far.apply(entering[..., None]).reshape(*batch, -1)[..., :n]


def depth(n: int) -> int:
    """A bound on how many additions a sweep chains, and so on its rounding error."""
    return n if n <= CHUNK else CHUNK + depth(-(-n // CHUNK))


def preceding(values: Array, fill: ArrayLike) -> Array:
    """For each variable, the value at the one before it."""
    return _shifted(values, 1, fill)


def following(values: Array, fill: ArrayLike) -> Array:
    """For each variable, the value at the one after it."""
    return _shifted(values, -1, fill)


def positions(like: Array) -> Array:
    return positions_in(like.shape)


def positions_in(shape: tuple[int, ...]) -> Array:
    """For a short row they are constants, so that XLA can work out what follows from them."""
    n = shape[-1]
    arange: Any = np.arange if isinstance(n, int) and n <= CHUNK else jnp.arange
    return jnp.asarray(arange(n, dtype=np.int32).reshape(*[1] * (len(shape) - 1), n))


def is_last(like: Array) -> Array:
    return positions(like) == like.shape[-1] - 1


def spread(values: Array, ends: Array, beyond: float = 0) -> Array:
    """The value at the end of each variable's block, or `beyond` if the block never ends."""
    return sweep(Restart(jnp.where(ends, values, 0), ends), beyond, reverse=True)


def block_sum(values: Array, ends: Array) -> Array:
    """For each variable, the sum over its block. The last variable must end a block."""
    return spread(sweep(Restart(values, preceding(ends, True)), 0), ends)


def block_max(values: Array, ends: Array) -> Array:
    highest = Clip(None, values, jnp.where(preceding(ends, True), values, jnp.inf))
    return spread(sweep(highest, -jnp.inf), ends)


def row_sums(*arrays: Array) -> list[Array]:
    """Rough sums along the last axis, all in one pass. Separate ones compile far slower."""
    zeros = [np.zeros((), each.dtype) for each in arrays]
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    sums = lax.reduce(
        list(arrays), zeros, lambda a, b: list(map(lax.add, a, b)), [arrays[0].ndim - 1]
    )
    return [each[..., None] for each in sums]


def count(flags: Array, axis: int | None = -1) -> Array:
    """How many are set, as a float. On a CPU, XLA has sums of floats ready made, and compiles
    several loops for any other reduction."""
    return jnp.sum(flags.astype(jnp.float32), axis, keepdims=axis is not None)


def _a_part(maps: Any) -> Array:
    return jax.tree.leaves(maps)[0]


def _shifted_maps(maps: Any, distance: int) -> Any:
    return jax.tree.map(lambda part, fill: _shifted(part, distance, fill), maps, maps.identity())


def _shifted(values: Array, distance: int, fill: ArrayLike) -> Array:
    kept = values[..., :-distance] if distance > 0 else values[..., -distance:]
    gap = values.shape[-1] - kept.shape[-1]
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(gap, 0, 0) if distance > 0 else (0, gap, 0)]
    return lax.pad(kept, jnp.asarray(fill, values.dtype), widths)
