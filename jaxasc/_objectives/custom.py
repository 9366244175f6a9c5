"""A cost given as a JAX function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import Numbers, Shape, as_numbers, describe, detach, is_float, with_rank
from jaxasc._inputs.closures import Closure, closure_of
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._objectives.base import Objective, Traits, derivative
from jaxasc._status import Check, Fault

_REMEDY = (
    "It must map an array x, elementwise, to an array of the same shape. Wrap a function of one "
    "number in jnp.vectorize, and close over weights that do not broadcast against x."
)


class _Static(Pytree):
    """A part of a callable pytree that is not a number."""

    value: Any = static()


def _is_static(node: Any) -> bool:
    return isinstance(node, _Static)


def _exposed(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | float):
        return leaf
    return (
        as_numbers(leaf, "An array in Custom's function")
        if isinstance(leaf, np.ndarray)
        else _Static(leaf)
    )


class Custom(Objective):
    """`fn(x, *params)`: any convex JAX function that acts on each element of the array `x` alone.

    What `fn` closes over gets gradients too. If `fn` is a pytree, such as a network, its arrays are
    leaves of the objective. Outside `jit` it is traced on each call, and compiled again only if
    what it computes has changed.

    Args:
        fn: it needs forward-mode derivatives up to the second. It may have kinks, and may be
            undefined at and beyond the bounds on x.
        params: arrays that broadcast against `x`.

    >>> solve(Custom(lambda x, c: jnp.cosh(x - c), [0, 1]), alpha=[0, 2]).x.round(4).tolist()
    [0.5, 1.5]
    """

    params: tuple[Numbers, ...]
    weights: Any
    """`fn` as a pytree whose only leaves are its numbers."""

    _is_opaque = True

    def __init__(self, fn: Callable[..., Array], *params: Numbers) -> None:
        if not callable(fn):
            raise TypeError(
                f"Custom needs a function first, but got {type(fn).__name__}. {_REMEDY}"
            )
        given = {f"Custom's parameter {i}": param for i, param in enumerate(params)}
        self._keep_labels(given)
        converted = tuple(as_numbers(param, name) for name, param in given.items())
        vars(self).update(params=converted, weights=jax.tree.map(_exposed, fn))

    @property
    def fn(self) -> Callable[..., Array]:
        return jax.tree.map(
            lambda a: a.value if _is_static(a) else a, self.weights, is_leaf=_is_static
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"fn": self.fn, "params": self.params}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(params=state["params"], weights=jax.tree.map(_exposed, state["fn"]))

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        return f"Custom({', '.join([name, *map(describe, self.params)])})"

    def _param_dtypes(self, dtype: np.dtype) -> list[np.dtype]:
        """Integer arrays stay integers, since they may be indices."""
        numbers = (is_float(param) or type(param) is int for param in self.params)
        return [
            dtype if number else jnp.result_type(p)
            for number, p in zip(numbers, self.params, strict=True)
        ]

    def _probe(self, shape: Shape, dtype: np.dtype) -> Any:
        """The result for a single row shows the shape and precision of what `fn` closes over."""

        def result_for(shape: Shape) -> Any:
            arguments = [
                jax.ShapeDtypeStruct(shape, each) for each in (dtype, *self._param_dtypes(dtype))
            ]
            with jax.numpy_rank_promotion("allow"):
                return jax.eval_shape(lambda *arguments: self.fn(*arguments), *arguments)

        try:
            result = result_for(shape[-1:])
        except (TypeError, ValueError, IndexError):
            try:
                result = result_for(shape)
            except (TypeError, ValueError, IndexError) as error:
                error.add_note(f"Custom's function failed on an x of shape {shape}. {_REMEDY}")
                raise
        if not hasattr(result, "shape") or (shape and result.shape[-1:] != shape[-1:] != (1,)):
            found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
            raise ValueError(
                f"Custom's function gave {found} for {shape[-1:]} variables. {_REMEDY}"
            )
        return result

    def _shapes(self) -> dict[str, Shape]:
        return {f"Custom's parameter {i}": jnp.shape(each) for i, each in enumerate(self.params)}

    def _bound(self, shape: Shape, dtype: np.dtype, values: list[Any]) -> Objective:
        rank = len(shape)
        own_rank = min(rank, max(1, self._probe(shape, dtype).ndim))
        sample = jnp.zeros(shape[rank - own_rank :], dtype)
        for value in values:  # under `shard_map`, x varies over every axis that the data do
            if isinstance(value, jax.core.Tracer) and is_float(value):
                sample += jnp.zeros_like(value, dtype, shape=())
        dtypes = self._param_dtypes(dtype)
        arguments = sample, *(sample.astype(each) for each in dtypes)
        closure, inputs, result = closure_of(
            lambda *arguments: self.fn(*arguments).astype(dtype), *arguments, is_a_cost=True
        )
        if result.shape != sample.shape:
            raise ValueError(
                f"Custom's function gave shape {result.shape} for {sample.shape}. {_REMEDY}"
            )
        params = (with_rank(p, rank, each) for p, each in zip(self.params, dtypes, strict=True))
        constants = (with_rank(each, jnp.ndim(each) + max(rank - 1, 0)) for each in inputs)
        never = jnp.zeros_like(sample, bool, shape=(1,) * rank)
        on_explicit_axes = bool(jax.sharding.get_abstract_mesh().explicit_axes)
        return Traced(
            tuple(params), tuple(constants), never, closure, sample.shape, on_explicit_axes
        )


class CustomInBoth(Custom):
    """One that is traced in float64 too, for a method that always computes so."""

    def __post_init__(self) -> None:
        pass

    def _bound(self, shape: Shape, dtype: np.dtype, values: list[Any]) -> Objective:
        own = super()._bound(shape, dtype, values)
        with jax.enable_x64(True):
            wide: Any = super()._bound(shape, np.dtype(np.float64), values)
        return own._replace(in_float64=wide.closure)


class Traced(Objective):
    """A `Custom` once the problem's shape is known: a pytree with no hidden state."""

    params: tuple[Array, ...]
    """These broadcast against x."""
    constants: tuple[Array, ...]
    """Closed-over values, each behind batch axes of its own."""
    never: Array
    """False. Under `shard_map` it varies over the mesh axes that x did when it was traced."""
    closure: Closure = static()
    shape: Shape = static()
    """That of its x: one row, or the whole batch if it closes over one."""
    on_explicit_axes: bool = static()
    """The steps that were traced under such a mesh run under no other."""
    in_float64: Closure | None = static(default=None)

    _family = Traits(kinked=True, trusted=False)

    def __post_init__(self) -> None:
        pass

    def _value(self, x: Array) -> Array:
        if self.on_explicit_axes and not jax.sharding.get_abstract_mesh().explicit_axes:
            raise ValueError(
                "A Custom cannot be solved on a mesh's explicit axes. Make it and solve it inside "
                "jax.sharding.auto_axes or jax.shard_map, which keep the batch sharded."
            )
        rank, outer = x.ndim - 1, x.ndim - len(self.shape)
        batch = jnp.broadcast_shapes(*(a.shape[:outer] for a in (x, *self.params, *self.constants)))
        apply: Callable[..., Array] = self.closure
        if self.in_float64 is not None and x.dtype == np.float64:
            apply = self.in_float64.with_any_types
        for level in reversed(range(outer)):
            mapped = tuple(None if each.shape[level] == 1 else 0 for each in self.constants)
            apply = jax.vmap(apply, (mapped, *[0] * (1 + len(self.params))))
        constants = tuple(
            each.squeeze([level for level in range(rank) if each.shape[level] == 1])
            for each in self.constants
        )
        arguments = (jnp.broadcast_to(each, batch + self.shape) for each in (x, *self.params))
        return apply(constants, *(jnp.where(self.never.reshape(()), a, a) for a in arguments))

    @jax.jit(inline=True)  # a method asks for it dozens of times, and so traces it once
    def _slope(self, x: Array) -> Array:
        return derivative(self._value, x)[1]

    def _checks(self, inside: Array) -> Iterator[Check]:
        for param in self.params:
            yield Check(~jnp.isnan(param), Fault.CUSTOM_PARAMETER_NAN)
        yield Check(jnp.isnan(inside) | ~jnp.isnan(self._value(inside)), Fault.CUSTOM_UNDEFINED)

    def _detached(self, elements: Array, rows: Array) -> Objective:
        def by_row(constant: Array) -> Array:
            if len(self.shape) > 1 or not is_float(constant):
                return constant
            extra = (1,) * (constant.ndim - rows.ndim + 1)
            masked = detach(constant, rows[..., 0].reshape(rows.shape[:-1] + extra))
            # Under `shard_map`, the traced function cannot take a constant that starts to vary.
            before, after = (
                jax.typeof(jnp.zeros_like(a, bool, shape=())) for a in (constant, masked)
            )
            return masked if before == after or not after.sharding.mesh.manual_axes else constant

        params = tuple(detach(param, elements) for param in self.params)
        return self._replace(params=params, constants=tuple(map(by_row, self.constants)))
