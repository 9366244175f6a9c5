"""The optimum as a differentiable function of the problem, by the implicit function theorem."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.rule import attach
from jaxasc._derivatives.tangents import jvp_of_moving, no_tangent
from jaxasc._inputs.arrays import Shape
from jaxasc._numerics.floats import moving_zero
from jaxasc._problems.answer import Answer
from jaxasc._problems.problem import Problem
from jaxasc._status import NO_FAULT


class Method(Protocol):
    """Any way to an optimum. It must be hashable."""

    @property
    def compiled(self) -> bool:
        """Whether kernels may stand in for the JAX implementation."""

    def answer(self, problem: Problem, shape: Shape, /) -> Answer: ...


class Optimum(NamedTuple):
    x: Array
    prices: Array
    value: Array | None
    """None for a caller that reckons its own, and need not trace this one."""
    level: Array | None
    """Only a store has one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def optimum(
    method: Method, shape: Shape, with_value: bool, problem: Problem
) -> tuple[Optimum, Array, Array]:
    """The optimum, its blocks and its fault."""
    if 0 in shape:
        empty = jnp.zeros(shape, problem.alpha.dtype)
        fault = jnp.full((*shape[:-1], 1), NO_FAULT, jnp.int32)
        return Optimum(empty, empty, empty.sum(-1), empty), empty.astype(jnp.int32), fault
    answer = method.answer(problem, shape)
    level = answer.level if problem.kind == "stored" else None
    value = problem.value(answer.x, level, answer.ok) if with_value else None
    return Optimum(answer.x, answer.prices, value, level), answer.blocks, answer.fault


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(
    method: Method, shape: Shape, with_value: bool, primals: Any, tangents: Any
) -> Any:
    """Only here is the rest of the answer used, so only a derivative pays for it."""
    if 0 in shape:
        return jvp_of_moving(
            functools.partial(optimum.fun, method, shape, with_value), *primals, *tangents
        )
    answer = method.answer(lax.stop_gradient(primals[0]), shape)

    def attached(problem: Problem) -> Optimum:
        x, prices, level, held = attach(method.compiled, problem.folded()[0], answer)
        if not with_value:
            return Optimum(x, prices, None, level)
        value = problem.value(x, level, answer.ok)
        offsets = held.flows.offset, held.levels and held.levels.offset
        if any(each is not None for each in offsets):
            # On a kink, the value moves with the piece that sets the price. The other may be steep.
            beside: Any = [
                a if a is None or b is None else a + b
                for a, b in zip((x, level), offsets, strict=True)
            ]
            moving = problem.value(beside[0], beside[1], answer.ok)
            value = jnp.where(jnp.isfinite(moving), lax.stop_gradient(value), value)
            value += moving_zero(moving)
        return Optimum(x, prices, value, level)

    results, changes = jvp_of_moving(attached, primals[0], tangents[0])
    integers = answer.blocks, answer.fault
    return (results, *integers), (changes, *map(no_tangent, integers))
