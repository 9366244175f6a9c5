"""The optimum as a differentiable function of the problem, by the implicit function theorem."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives import nested, store
from jaxasc._derivatives.tangents import jvp_of_moving, no_tangent
from jaxasc._inputs.arrays import Shape
from jaxasc._problems.answer import Answer
from jaxasc._problems.nested import Problem
from jaxasc._problems.store import Store


class Method(Protocol):
    """Any way to an optimum. It must be hashable."""

    @property
    def compiled(self) -> bool:
        """Whether kernels may stand in for the JAX implementation."""

    def problem(self, operands: Any, shape: Shape) -> Problem | Store: ...

    def answer(self, operands: Any, shape: Shape) -> Answer: ...


class Optimum(NamedTuple):
    x: Array
    prices: Array
    value: Array
    level: Array | None
    """Only a store has one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def optimum(method: Method, shape: Shape, operands: Any) -> tuple[Optimum, Array, Array]:
    """The optimum, its blocks and its fault."""
    problem, answer = method.problem(operands, shape), method.answer(operands, shape)
    level = answer.level if isinstance(problem, Store) else None
    value = _cost(problem, answer.ok, answer.x, level)
    return Optimum(answer.x, answer.prices, value, level), answer.blocks, answer.fault


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(method: Method, shape: Shape, primals: Any, tangents: Any) -> Any:
    """Only here is the rest of the answer used, so only a derivative pays for it."""
    (operands,), (tangent,) = primals, tangents
    answer = method.answer(lax.stop_gradient(operands), shape)

    def attached(operands: Any) -> Optimum:
        problem = method.problem(operands, shape)
        if isinstance(problem, Store):
            x, prices, level, offsets = store.attach(problem.folded(), answer)
        else:
            level = None
            x, prices, offsets = nested.attach(method.compiled, problem.folded()[0], answer)
        value = _cost(problem, answer.ok, x, level)
        if any(each is not None for each in offsets):
            # On a kink, the value moves with the piece that sets the price. The other may be steep.
            beside = (a if b is None else a + b for a, b in zip((x, level), offsets, strict=False))
            moving = _cost(problem, answer.ok, *beside)
            change = jnp.where(jnp.isfinite(moving), moving - lax.stop_gradient(moving), 0)
            value = jnp.where(jnp.isfinite(moving), lax.stop_gradient(value), value) + change
        return Optimum(x, prices, value, level)

    results, changes = jvp_of_moving(attached, operands, tangent)
    integers = answer.blocks, answer.fault
    return (results, *integers), (changes, *map(no_tangent, integers))


def _cost(problem: Problem | Store, ok: Array, x: Any, level: Any = None) -> Array:
    return problem.cost(x, level, ok) if isinstance(problem, Store) else problem.cost(x, ok)
