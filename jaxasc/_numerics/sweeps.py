"""Apply a map for each variable in turn: in order on a CPU, and in log depth elsewhere.

Two maps of a kind compose into a third, so they can be grouped in any way.
"""

import functools
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._numerics.floats import clip, extremes, minimum


def times(scale: Array | None, value: ArrayLike) -> Array:
    """`scale * value`, where 0 silences an infinity and None stands for 1."""
    if scale is None:
        return jnp.asarray(value)
    return jnp.where((scale == 0) | (value == 0), 0, scale * value)


class Clip(NamedTuple):
    """state -> clip(scale * state + add, low, high). A part that is None is left out."""

    add: Any
    low: Any
    high: Any
    scale: Any = None

    def apply(self, state: Array) -> Array:
        state = times(self.scale, state)
        return clip(state if self.add is None else state + self.add, self.low, self.high)

    def then(self, later: Self) -> "Clip":
        ends = later.apply(self.low), later.apply(self.high)
        if self.scale is None:
            return Clip(None if self.add is None else self.add + later.add, *ends)
        scale = times(later.scale, self.scale)
        if self.add is None:
            return Clip(None, *ends, scale)
        # A map this steep is a step from `low` to `high`. Shrinking it keeps the step's place,
        # and keeps the product of two scales finite.
        shrink = minimum(2.0 ** (3 * int(jnp.finfo(scale.dtype).maxexp) // 8) / scale, 1.0)
        add = times(shrink * later.scale, self.add) + shrink * later.add
        return Clip(add, *ends, shrink * scale)

    def identity(self) -> "Clip":
        add, scale = None if self.add is None else 0, None if self.scale is None else 1
        return Clip(add, *extremes(self.low.dtype), scale)


class Restart(NamedTuple):
    """state -> value if restart else scale * state + value. A scale of None stands for 1."""

    value: Any
    restart: Any
    scale: Any = None

    def apply(self, state: Array) -> Array:
        return jnp.where(self.restart, self.value, times(self.scale, state) + self.value)

    def then(self, later: Self) -> "Restart":
        scale = None if self.scale is None else times(later.scale, self.scale)
        return Restart(later.apply(self.value), self.restart | later.restart, scale)

    def identity(self) -> "Restart":
        return Restart(0, False, None if self.scale is None else 1)


class Latest(NamedTuple):
    """state -> value, unless that is 0."""

    value: Any

    def apply(self, state: Array) -> Array:
        return jnp.where(self.value != 0, self.value, state)

    def then(self, later: Self) -> "Latest":
        return Latest(later.apply(self.value))

    def identity(self) -> "Latest":
        return Latest(0)


class Riccati(NamedTuple):
    """state -> add + scale * state / (1 + damping * state), a step of a scalar Riccati recursion.

    All three parts are 0 or more, so nothing cancels, and float32 is enough.
    """

    add: Any
    scale: Any
    damping: Any

    def apply(self, state: Array) -> Array:
        return self.add + self.scale * (state / (1 + self.damping * state))

    def then(self, later: Self) -> "Riccati":
        kept = 1 / (1 + later.damping * self.add)
        return Riccati(
            later.add + later.scale * (self.add * kept),
            (self.scale * kept) * (later.scale * kept),
            self.damping + self.scale * (later.damping * kept),
        )

    def identity(self) -> "Riccati":
        return Riccati(0, 1, 0)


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
        by_period = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), maps)
        _, states = lax.scan(lambda *both: (step(*both),) * 2, first, by_period, reverse=reverse)
        return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), states)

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


def row_sums(*terms: Array) -> list[Array]:
    """Of several arrays of one shape and type, in one pass."""
    zeros = tuple(jnp.zeros_like(each, shape=()) for each in terms)
    sums = lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [terms[0].ndim - 1])
    return [each[..., None] for each in sums]


def block_max(values: Array, ends: Array) -> Array:
    highest = Clip(None, values, jnp.where(preceding(ends, True), values, jnp.inf))
    return spread(sweep(highest, -jnp.inf), ends)


def _a_part(maps: Any) -> Array:
    return jax.tree.leaves(maps)[0]


def _shifted_maps(maps: Any, distance: int) -> Any:
    return jax.tree.map(lambda part, fill: _shifted(part, distance, fill), maps, maps.identity())


def _shifted(values: Array, distance: int, fill: ArrayLike) -> Array:
    kept = values[..., :-distance] if distance > 0 else values[..., -distance:]
    gap = values.shape[-1] - kept.shape[-1]
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(gap, 0, 0) if distance > 0 else (0, gap, 0)]
    return lax.pad(kept, jnp.asarray(fill, values.dtype), widths)
