"""A cost given as a JAX function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._arrays import Numbers, Shape, as_numbers, describe, is_float, with_rank
from jaxasc._objectives.base import Frame, Objective, Requirement, Traits, detach
from jaxasc._pytree import static
from jaxasc._rowwise import Program, Rowwise

_REMEDY = (
    "It must map an array x, elementwise, to an array of the same shape. Wrap a function of one "
    "number in jnp.vectorize, and close over weights that do not broadcast against x."
)


class Custom(Objective):
    """`fn(x, *params)`: any convex JAX function that acts on each element of the array `x` alone.

    The parameters broadcast against `x`. They get gradients, and so does whatever `fn` closes
    over, such as the weights of a network. `fn` may have kinks, and may be undefined outside the
    bounds on x.
    """

    fn: Callable[..., Array] = static()
    params: tuple[Numbers, ...]

    def __init__(self, fn: Callable[..., Array], *params: Numbers) -> None:
        if not callable(fn):
            raise TypeError(
                f"Custom needs a function first, but got {type(fn).__name__}. {_REMEDY}"
            )
        converted = (as_numbers(param, f"Custom's parameter {i}") for i, param in enumerate(params))
        vars(self).update(fn=fn, params=tuple(converted))

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        return f"Custom({', '.join([name, *map(describe, self.params)])})"

    def _shapes(self) -> dict[str, Shape]:
        return {f"Custom's parameter {i}": jnp.shape(param) for i, param in enumerate(self.params)}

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

    def _conform(self, frame: Frame) -> Objective:
        rank = len(frame.shape)
        own_rank = min(rank, max(1, self._probe(frame.shape, frame.dtype).ndim))
        sample = jnp.zeros(frame.shape[rank - own_rank :], frame.dtype)
        for value in frame.values:  # under `shard_map`, x varies over every axis that the data do
            if isinstance(value, jax.core.Tracer):
                sample += jnp.zeros_like(value, frame.dtype, shape=())
        dtypes = self._param_dtypes(frame.dtype)
        trace = jax.make_jaxpr(lambda *arguments: self.fn(*arguments).astype(frame.dtype))
        traced = trace(sample, *(sample.astype(dtype) for dtype in dtypes))
        if traced.out_avals[0].shape != sample.shape:
            found = traced.out_avals[0].shape
            raise ValueError(f"Custom's function gave shape {found} for {sample.shape}. {_REMEDY}")
        params = (with_rank(p, rank, dtype) for p, dtype in zip(self.params, dtypes, strict=True))
        constants = (with_rank(each, jnp.ndim(each) + max(rank - 1, 0)) for each in traced.consts)
        never = jnp.zeros_like(sample, bool, shape=(1,) * rank)
        return Traced(Rowwise(tuple(params), tuple(constants), never, Program(traced, self.fn)))


class Traced(Objective):
    """A `Custom` once the problem's shape is known: a pytree with no hidden state."""

    function: Rowwise

    _family = Traits(kinked=True, trusted=False)

    def __post_init__(self) -> None:
        pass

    def _value(self, x: Array) -> Array:
        return self.function(x)

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        for i, param in enumerate(self.function.params):
            yield Requirement(
                ~jnp.isnan(param), f"Custom's parameter {i} is NaN. Give it a number."
            )
        yield Requirement(
            jnp.isnan(inside) | ~jnp.isnan(self._value(inside)),
            "Custom's function is NaN between the bounds on x. Check its parameters "
            "and what it closes over, or tighten the bounds to where it is defined.",
        )

    def _detached(self, elements: Array, rows: Array) -> Objective:
        def by_row(constant: Array) -> Array:
            if self.function.spans_rows or not is_float(constant):
                return constant
            extra = (1,) * (constant.ndim - rows.ndim + 1)
            masked = detach(constant, rows.reshape(rows.shape[:-1] + extra))
            # Under `shard_map`, the traced function cannot take a constant that starts to vary.
            before, after = (
                jax.typeof(jnp.zeros_like(a, bool, shape=())) for a in (constant, masked)
            )
            return masked if before == after or not after.sharding.mesh.manual_axes else constant

        params = tuple(detach(param, elements) for param in self.function.params)
        constants = tuple(map(by_row, self.function.constants))
        return Traced(self.function._replace(params=params, constants=constants))
