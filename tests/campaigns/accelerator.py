"""The JAX implementation as it is lowered for a GPU, run on the CPU and judged like any other.

XLA's CPU back end drops the barriers between a sweep's stages before it fuses them, so each
stage is computed again for every use, and the code grows exponentially. So fusion is turned off.

For every family, leak and length: python -m tests.campaigns.accelerator
"""

import dataclasses
import itertools
import sys

import jax
import numpy as np

from tests.campaigns import allocations, real_stores
from tests.helpers import families


def as_on_a_gpu(function, *inputs):
    """An exported program holds no kernel, and the sweeps of the platform that it is for."""
    leaves, structure = jax.tree.flatten(inputs)
    types = jax.tree.structure(jax.eval_shape(function, *inputs))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=anywhere)(*leaves)
    assert "optimization_barrier" in exported.mlir_module()
    run = jax.jit(exported.call, compiler_options={"xla_disable_hlo_passes": "fusion"})
    return lambda *inputs: types.unflatten(run(*jax.tree.leaves(inputs)))


def check_allocations(family, dtype, nested, shape, seeds=3):
    """Answers, failures and gradients. Returns the statuses that it met."""
    run, statuses = None, set()
    for seed in range(seeds):
        expected = allocations.run_batch(
            family, dtype, nested, seed, shape, 3 * seed, -5 * seed, seed % 2
        )
        run = run or as_on_a_gpu(
            lambda a: allocations.solve_and_differentiate(nested, "auto", a), expected.inputs
        )
        solution, gradients = run(expected.inputs)
        batch = dataclasses.replace(expected, solution=solution, gradients=gradients)
        assert np.flatnonzero(~batch.right()).tolist() == []
        assert batch.finite_gradients().all()
        allocations.assert_same(batch, expected)
        statuses |= set(solution.status.tolist())
    return statuses


def check_stores(kind, dtype, rows, n):
    batch = real_stores.draw(kind, 1, rows, n)
    inputs = batch.inputs(dtype)
    plan, gradient = as_on_a_gpu(real_stores.solve_and_differentiate, inputs)(inputs)
    assert real_stores.is_right(batch, plan, real_stores.reference(batch)).all()
    assert next(real_stores.has_a_subgradient(batch, [gradient], 0)).all()


def main():
    jax.config.update("jax_enable_x64", True)
    shapes, kinds = (
        itertools.cycle([(64, 7), (32, 24), (8, 130)]),
        itertools.cycle(itertools.product(allocations.TOLERANCE, (False, True))),
    )
    for family in [*families.ALL] * 2:
        case = family, *next(kinds), next(shapes)
        print(case, check_allocations(*case), flush=True)
        jax.clear_caches()
    for case in [
        *((kind, np.float32, 61, 24) for kind in real_stores.KINDS),
        ("two pieces", np.float64, 2, 2000),
    ]:
        check_stores(*case)
        print(case, flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    sys.exit(main())
