"""Functions of a flat list of arrays, and their transforms. Equal ones share a compiled program."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

Function = Callable[..., Any]
Positions = tuple[int, ...]


def _of_some(function: Function, arrays: Sequence[Any]) -> Function:
    """From some arguments, by position, to the float results by position; and all results."""

    def call(chosen: dict[int, Any]) -> tuple[dict[int, jax.Array], Any]:
        results = function(*(chosen.get(i, each) for i, each in enumerate(arrays)))
        results = jax.tree.map(jnp.asarray, results)
        leaves = enumerate(jax.tree.leaves(results))
        return {i: a for i, a in leaves if jnp.issubdtype(a.dtype, jnp.inexact)}, results

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How to put a call's arrays back together. It is made once, while tracing, so that each call
    handles only flat lists."""

    results: Any
    back: Any
    floats: dict[int, jax.ShapeDtypeStruct]
    """The results that have a derivative."""
    zeros: dict[int, jax.ShapeDtypeStruct]
    """The residuals that are not worth keeping. The derivative of each `where` leaves one."""


def linearise(function: Function, wanted: Positions, *arrays: Any) -> tuple[Layout, Any, Any]:
    """The results' leaves, and what `pull_back` needs for the gradients in the wanted arguments."""

    def forward(*arrays: Any) -> Any:
        floats, back, results = jax.vjp(
            _of_some(function, arrays), {i: arrays[i] for i in wanted}, has_aux=True
        )
        return results, back if wanted else None, floats

    traced, (results, back, floats) = jax.make_jaxpr(forward, return_shape=True)(*arrays)
    (results, structure), (residuals, back) = jax.tree.flatten(results), jax.tree.flatten(back)
    saved = slice(len(results), len(results) + len(residuals))
    leaves, are_zeros = core.jaxpr_as_fun(traced)(*arrays), _are_zeros(traced.jaxpr)[saved]
    zeros = {i: each for i, each in enumerate(residuals) if are_zeros[i]}
    kept = [None if i in zeros else each for i, each in enumerate(leaves[saved])]
    return Layout(structure, back, floats, zeros), leaves[: len(results)], kept


def _are_zeros(jaxpr: Any, inputs: Sequence[bool] = ()) -> list[bool]:
    """Which results are plainly all 0."""
    zeros = set(itertools.compress(jaxpr.invars, inputs))

    def is_zero(atom: Any) -> bool:
        if isinstance(atom, core.Literal):
            return not any(np.asarray(atom.val).tobytes())
        return atom in zeros

    for equation in jaxpr.eqns:
        operands = list(map(is_zero, equation.invars))
        if equation.primitive is core.primitives.jit_p:
            results = _are_zeros(equation.params["jaxpr"].jaxpr, operands)
            zeros.update(itertools.compress(equation.outvars, results))
        elif equation.primitive in (lax.broadcast_in_dim_p, lax.slice_p, lax.pad_p) and all(
            operands
        ):
            zeros.update(equation.outvars)
    return list(map(is_zero, jaxpr.outvars))


def pull_back(layout: Layout, residuals: Any, cotangents: dict[int, Any]) -> dict[int, jax.Array]:
    """A result that has no cotangent counts as having zeros. PyTorch's are JAX's conjugates."""
    whole = {
        i: jnp.conj(cotangents[i]) if i in cotangents else jnp.zeros_like(type_)
        for i, type_ in layout.floats.items()
    }
    residuals = [
        jnp.zeros_like(layout.zeros[i]) if each is None else each
        for i, each in enumerate(residuals)
    ]
    return jax.tree.map(jnp.conj, layout.back.unflatten(residuals)(whole)[0])


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A closure with the numbers that it was traced with."""

    closure: Function
    digest: Any
    inputs: list[Any] = dataclasses.field(compare=False)

    def __call__(self, *arrays: Any) -> Any:
        return self.closure(self.inputs, *arrays)


@dataclasses.dataclass(frozen=True)
class Pullback:
    """From the arguments, and cotangents for the `given` results, to the `wanted` gradients."""

    function: Function
    wanted: Positions
    given: Positions

    def __call__(self, *arrays: Any) -> dict[int, jax.Array]:
        count = len(arrays) - len(self.given)
        layout, _, residuals = linearise(self.function, self.wanted, *arrays[:count])
        return pull_back(layout, residuals, dict(zip(self.given, arrays[count:], strict=True)))


@dataclasses.dataclass(frozen=True)
class Pushforward:
    """From the arguments, and tangents for the `given` ones, to those of the float results."""

    function: Function
    given: Positions

    def __call__(self, *arrays: Any) -> dict[int, jax.Array]:
        count = len(arrays) - len(self.given)
        moving = {i: arrays[i] for i in self.given}
        tangents = dict(zip(self.given, arrays[count:], strict=True))
        return jax.jvp(
            _of_some(self.function, arrays[:count]), (moving,), (tangents,), has_aux=True
        )[1]


@dataclasses.dataclass(frozen=True)
class Batched:
    function: Function
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Any) -> Any:
        return jax.vmap(self.function, self.axes)(*arrays)
