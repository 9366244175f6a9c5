"""One primitive for all row-wise work. It lowers to a kernel where it can, and else to JAX."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import AxisType

from jaxasc._inputs.arrays import Shape, is_float
from jaxasc._inputs.compiling import compiled_call
from jaxasc._kernel import calling, loading
from jaxasc._kernel.gpu import compiling, devices
from jaxasc._kernel.gpu.nvrtc import Unavailable


class Result(NamedTuple):
    dtype: str | None = None
    """None for the float type of the problem."""
    length: int | None = None
    """None for that of a row."""


@dataclasses.dataclass(frozen=True)
class Kernel:
    """How a routine calls its kernel."""

    like: Array
    results: Sequence[Result]
    wanted: tuple[int, ...]
    partitions: int
    """Over how many devices the compiler may yet split the batch."""
    architecture: int | None
    """That of the GPU, or None on a CPU."""

    def length(self, result: int) -> int:
        """A result that the program does not use is empty."""
        length = self.results[result].length or self.like.shape[-1]
        return length * (result in self.wanted or self.results[result].length == 1)

    def __call__(
        self,
        name: str,
        operands: Sequence[Array],
        options: Sequence[int] = (),
        state: int = 0,
        cold: int = 0,
    ) -> list[Array]:
        """`state` and `cold` are those of a GPU's `Call`."""
        like = self.like
        types = [(self.length(i), each.dtype or like.dtype) for i, each in enumerate(self.results)]
        program = None
        if self.architecture is not None:
            call = compiling.Call(
                name,
                like.dtype == jnp.float64,
                like.shape[-1],
                tuple(map(int, options)),
                tuple(math.prod(each.shape[like.ndim :]) for each in operands),
                tuple(each.shape[like.ndim - 1] > 1 for each in operands),
                tuple(length > 0 for length, _ in types),
                state,
                cold,
            )
            program = compiling.program_for(call, self.architecture)
        return calling.call(name, like, operands, options, types, self.partitions, program)


@dataclasses.dataclass(frozen=True)
class Routine:
    """A function of a batch of rows. Its operands are a pytree whose leading axes are the batch."""

    results: tuple[Result, ...]
    _: dataclasses.KW_ONLY
    compiled: bool = False
    """Whether a kernel may stand in for the JAX implementation."""
    in_float64: bool = False
    """It computes so whatever the operands' type and the x64 flag, and rounds its results."""

    def check(self, shape: Shape) -> None:
        """Refuse a batch while tracing."""

    def takes(self, platform: str, operands: Any, n: int, /) -> bool:
        return platform == "cpu" or n <= compiling.LONGEST_ROW

    def in_jax(self, operands: Any, like: Array, /) -> Sequence[Array]:
        """`like` is a float array with the shape of the batch and its rows."""
        raise NotImplementedError

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel, /) -> Sequence[Array]:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Deferred(Routine):
    """`function(operands, like, *settings)`, which has no kernel of its own. It is traced once,
    when it is lowered, and not again for each transformation."""

    function: Callable[..., Sequence[Array]]
    settings: tuple[Any, ...] = ()

    def in_jax(self, operands: Any, like: Array) -> Sequence[Array]:
        return self.function(operands, like, *self.settings)


class SymmetricSolve(Routine):
    """Solves `coefficients.times(*results) = sides`, which is linear and symmetric in the results.

    The operands are `(structure, coefficients, sides)`. The structure has no derivative. This is
    the only kind of routine that has any: `lax.custom_linear_solve` would hand the kernel a whole
    array of zeros for each result that a gradient does not use.
    """


def run(routine: Routine, operands: Any, shape: Shape, dtype: Any) -> list[Array]:
    leaves, tree = jax.tree.flatten(operands)
    wanted = tuple(range(len(routine.results)))
    return _bind(leaves, shape, dtype, routine=routine, tree=tree, wanted=wanted)


def row_zeros(operands: Any, shape: Shape, dtype: Any) -> Array:
    """Zeros that are sharded, and vary over a mesh, as a result of all the operands would."""
    zeros = jnp.zeros(shape, dtype)
    for leaf in jax.tree.leaves(operands):
        if not jax.typeof(leaf).sharding.mesh.empty:
            zeros += jnp.zeros_like(leaf, dtype).sum(range(len(shape) - 1, leaf.ndim))[..., None]
    return zeros


def _bind(leaves: Sequence[Array], shape: Shape, dtype: Any, **params: Any) -> list[Array]:
    params["routine"].check(shape)
    return _rowwise_p.bind(row_zeros(leaves, shape, dtype), *leaves, **params)


_rowwise_p = Primitive("jaxasc")
_rowwise_p.multiple_results = True


def _result_type(like: Any, result: Result) -> Any:
    shape = (*like.shape[:-1], result.length or like.shape[-1])
    return like.update(shape=shape, dtype=jnp.dtype(result.dtype or like.dtype), weak_type=False)


@_rowwise_p.def_abstract_eval
def _types(like: Any, *_: Any, routine: Routine, tree: Any, wanted: tuple[int, ...]) -> list[Any]:
    return [_result_type(like, routine.results[i]) for i in wanted]


def _bind_again(params: Any, *arrays: Array) -> Any:
    return _rowwise_p.bind(*arrays, **dict(params))


@_rowwise_p.def_impl
def _eagerly(*arrays: Array, **params: Any) -> Any:
    # A failed row's NaN is then reported by the first operation that meets it.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return compiled_call(_bind_again, (tuple(params.items()),), *arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    like, *leaves = (
        array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    )
    results = _bind(leaves, (size, *like.shape[1:]), like.dtype, **params)
    return results, [0] * len(results)


def _solve_jvp(primals: Any, tangents: Any, *, routine: Any, tree: Any, wanted: Any) -> Any:
    """d(K^-1 b) = K^-1 (db - dK K^-1 b)"""
    (like, *leaves), count = primals, len(routine.results)
    structure, coefficients, sides = operands = tree.unflatten(leaves)
    _, moves, changes = tree.unflatten(map(ad.instantiate_zeros, tangents[1:]))
    results = run(routine, operands, like.shape, like.dtype)
    if not all(isinstance(each, ad.Zero) for each in tangents[: -len(sides)]):
        _, drift = jax.jvp(lambda each: each.times(*results), [coefficients], [moves])
        changes = [changes[i] - drift[i] for i in range(count)]
    moved = run(routine, (structure, coefficients, changes), like.shape, like.dtype)
    return [results[i] for i in wanted], [moved[i] for i in wanted]


def _solve_transposed(
    cotangents: Any, like: Any, *leaves: Any, routine: Any, tree: Any, wanted: Any
) -> list[Any]:
    structure, coefficients, sides = tree.unflatten(leaves)
    given = {i: a for i, a in zip(wanted, cotangents, strict=True) if not isinstance(a, ad.Zero)}
    zero = jnp.zeros((1,) * like.ndim, like.dtype)
    transposed = [given.get(i, zero) for i in range(len(sides))]
    results = run(routine, (structure, coefficients, transposed), like.shape, like.dtype)
    linear = (a if ad.is_undefined_primal(b) else None for a, b in zip(results, sides, strict=True))
    return [*[None] * (1 + len(leaves) - len(sides)), *linear]


def _without_unused(used: list[bool], *more: Any) -> tuple[list[bool], Any]:
    """A kernel then neither computes nor allocates them."""
    equation = more[-1]  # JAX 0.12 passes one more argument before it
    kept = [i for i, is_used in enumerate(used) if is_used]
    params = equation.params | {"wanted": tuple(equation.params["wanted"][i] for i in kept)}
    shorter = equation.replace(params=params, outvars=[equation.outvars[i] for i in kept])
    return [bool(kept)] * len(equation.invars), shorter if kept else None


def _lower(
    platform: str | None,
    ctx: Any,
    *values: Any,
    routine: Routine,
    tree: Any,
    wanted: tuple[int, ...],
) -> Any:
    like_type, *types = ctx.avals_in
    on_kernel = (
        routine.compiled
        # An exported program has to run where jaxasc is not installed.
        and not ctx.module_context.lowering_parameters.for_export
        and platform is not None
        and 0 not in like_type.shape
        and routine.takes(platform, tree.unflatten(types), like_type.shape[-1])
        and _has_kernel(platform)
    )

    def compute(like: Array, *leaves: Array) -> list[Array]:
        given = jax.typeof(like)
        if routine.in_float64:
            like, *wide = (a.astype(float) if is_float(a) else a for a in (like, *leaves))
            leaves = tuple(wide)
        operands, results = tree.unflatten(leaves), None
        if on_kernel:
            architecture: Any = devices.architecture() if platform == "cuda" else None
            kernel = Kernel(like, routine.results, wanted, _partitions(ctx), architecture)
            try:
                results = routine.on_kernel(operands, like, kernel)
            except Unavailable as error:
                devices.warn_once(devices.message(*error.args))
        if results is None:
            results = routine.in_jax(operands, like)
        types = (_result_type(given, routine.results[i]) for i in wanted)
        return [
            jnp.broadcast_to(results[i], each.shape).astype(each.dtype)
            for i, each in zip(wanted, types, strict=True)
        ]

    def on_any_mesh(*arrays: Array) -> list[Array]:
        mesh = like_type.sharding.mesh
        if AxisType.Explicit not in mesh.axis_types:
            return compute(*arrays)
        shardings = [each.sharding for each in ctx.avals_out]
        return jax.sharding.auto_axes(compute, axes=mesh.explicit_axes, out_sharding=shardings)(
            *arrays
        )

    with jax.disable_jit(False), jax.numpy_rank_promotion("allow"), contextlib.ExitStack() as stack:
        if routine.in_float64:
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        return mlir.lower_fun(on_any_mesh)(ctx, *values)


def _has_kernel(platform: str) -> bool:
    obstacle = loading.why_missing(platform, with_self_check=True)
    if obstacle is not None and not devices.is_turned_off():
        devices.warn_once(obstacle)
    return obstacle is None


def _partitions(ctx: Any) -> int:
    context = ctx.module_context.axis_context
    if isinstance(context, mlir.SPMDAxisContext):
        return math.prod(
            size for name, size in context.mesh.shape.items() if name not in context.manual_axes
        )
    return getattr(context, "num_devices", 1)


ad.primitive_jvps[_rowwise_p] = _solve_jvp
ad.primitive_transposes[_rowwise_p] = _solve_transposed
batching.primitive_batchers[_rowwise_p] = _batched
partial_eval.dce_rules[_rowwise_p] = _without_unused
mlir.register_lowering(_rowwise_p, functools.partial(_lower, None))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_rowwise_p, functools.partial(_lower, _platform), _platform)
