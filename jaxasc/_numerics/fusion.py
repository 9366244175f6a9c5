"""Have XLA compute several arrays in one loop.

On a CPU it gives each array a loop of its own, repeats in each whatever they share, and takes
10 to 20 ms to compile one. Only a reduction can have several results, so each array is padded
with a second entry that loses, and the greater of the two is taken.
"""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

Tree = TypeVar("Tree")

_MOST_ENTRIES = 1 << 17
"""Such a loop runs on one thread. Larger arrays gain more from XLA's threads."""
_WHOLE_TYPES = np.bool_, np.int8, np.int32, np.int64


def in_one_loop(tree: Tree) -> Tree:
    """The same arrays. Those that have one shape are computed together, and only once."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _together_p.bind(*leaves))


_together_p = Primitive("jaxasc_together")
_together_p.multiple_results = True
_together_p.def_impl(lambda *arrays: list(map(jnp.asarray, arrays)))
_together_p.def_abstract_eval(lambda *types: types)


def _least(dtype: Any) -> Any:
    kind = np.dtype(dtype).kind
    return np.array(
        False if kind == "b" else -np.inf if kind == "f" else np.iinfo(dtype).min, dtype
    )


def _as_reductions(*arrays: Array) -> list[Array]:
    results, has_doubles = list(arrays), any(each.dtype == np.float64 for each in arrays)
    types = (*_WHOLE_TYPES, np.float64 if has_doubles else np.float32)  # XLA takes one float type
    for shape in dict.fromkeys(each.shape for each in arrays):
        chosen = [i for i, a in enumerate(arrays) if a.shape == shape and a.dtype in types]
        if len(chosen) < 2 or not 1 < math.prod(shape) <= _MOST_ENTRIES:
            continue
        least, widths = [_least(arrays[i].dtype) for i in chosen], [(0, 0, 0)] * len(shape)
        pairs = [
            lax.pad(lax.reshape(arrays[i], (*shape, 1)), fill, [*widths, (0, 1, 0)])
            for i, fill in zip(chosen, least, strict=True)
        ]
        greater = lax.reduce(pairs, least, lambda a, b: list(map(lax.max, a, b)), [len(shape)])
        for i, each in zip(chosen, greater, strict=True):
            results[i] = each
    return results


def _lower_for_a_cpu(ctx: Any, *values: Any) -> Any:
    on_a_mesh = not all(each.sharding.mesh.empty for each in ctx.avals_in)
    if on_a_mesh or ctx.module_context.lowering_parameters.for_export:
        return values
    return mlir.lower_fun(_as_reductions)(ctx, *values)


def _without_unused(used: list[bool], *more: Any) -> tuple[list[bool], Any]:
    equation = more[-1]  # JAX 0.12 passes one more argument before it
    invars, outvars = (
        [each for each, is_used in zip(side, used, strict=True) if is_used]
        for side in (equation.invars, equation.outvars)
    )
    return used, equation.replace(invars=invars, outvars=outvars) if any(used) else None


ad.primitive_jvps[_together_p] = lambda arrays, tangents: (_together_p.bind(*arrays), tangents)
batching.primitive_batchers[_together_p] = lambda arrays, axes: (_together_p.bind(*arrays), axes)
partial_eval.dce_rules[_together_p] = _without_unused
mlir.register_lowering(_together_p, lambda ctx, *values: values)
mlir.register_lowering(_together_p, _lower_for_a_cpu, "cpu")
