"""The standard benchmark and its variations, against each rival."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxasc
from benchmarks import heap, instances, peers
from benchmarks.comparison import Comparison, Side, compiled, gap, median_gap
from benchmarks.instances import Arrays


def allocate(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def gradients(*arrays: Any) -> Any:
    return jax.grad(lambda *arrays: jnp.sum(allocate(*arrays) ** 2), (0, 1, 2, 3))(*arrays)


def exact_gradient(arrays: Arrays) -> np.ndarray:
    """The gradient of sum(x**2) in the centres, in closed form from the C solver's blocks."""
    _, weight, alpha, beta = arrays
    x = heap.prepare(*arrays)()
    tight = np.cumsum(x - alpha, -1) < 1e-9
    block: np.ndarray = (np.cumsum(tight) - tight.ravel()).reshape(x.shape)
    free = (x > 0) & (x < beta)
    mean, total = (
        np.bincount(block.ravel(), (free * each / weight).ravel())[block] for each in (2 * x, 1)
    )
    return np.where(free, 2 * x - mean / np.where(total > 0, total, 1), 0)


def rounded(arrays: Any, dtype: Any) -> Any:
    return [each.astype(dtype).astype(float) for each in arrays]


def ours(arrays: Arrays, dtype: Any, name: str = "jaxasc", function: Any = allocate) -> Side:
    return compiled(name, function, arrays, dtype, heap.prepare(*rounded(arrays, dtype))())


def with_gradient(forward: Side, arrays: Arrays, dtype: Any) -> Side:
    inputs, jitted = [jnp.asarray(each, dtype) for each in arrays], jax.jit(gradients)
    error = median_gap(jitted(*inputs)[0], exact_gradient(rounded(arrays, dtype)))
    return dataclasses.replace(forward, run=lambda: jitted(*inputs), gradient_error=error)


def c_solver(arrays: Arrays) -> Side:
    """It is the reference for x, so its own error is how far it misses the totals."""
    run = heap.prepare(*arrays)
    return Side("heap.c", run, arrays[0].size, gap(np.sum(run() - arrays[2], -1), 0))


def against_c() -> Iterator[Comparison]:
    for case, shape, dtype in [
        ("standard", (4096, 256), np.float32),
        ("standard", (4096, 256), np.float64),
        ("one row of n = 1,000,000", (1, 1_000_000), np.float64),
        ("n = 24", (43_690, 24), np.float32),
        ("32 rows of n = 24", (32, 24), np.float32),
        ("one row of n = 3,000", (1, 3000), np.float32),
        ("100,000 rows of n = 4", (100_000, 4), np.float32),
    ]:
        arrays, name = instances.standard(*shape), f"{case}, {dtype.__name__}"
        forward, rival = ours(arrays, dtype), c_solver(arrays)
        yield Comparison(name, forward, rival)
        if case == "standard":
            yield Comparison(
                f"{name}, ours with gradient", with_gradient(forward, arrays, dtype), rival
            )


def against_layers() -> Iterator[Comparison]:
    for case, shape, name, peer, rows in [
        ("standard", (4096, 256), "Moreau, `ipm`", peers.moreau, 128),
        ("standard", (4096, 256), "cvxpylayers", peers.cvxpylayers, 8),
        ("standard", (4096, 256), "qpax", peers.qpax, 8),
        ("n = 24", (43_690, 24), "Moreau, `active_set`", peers.moreau_active_set, 2048),
    ]:
        arrays = instances.standard(*shape)
        side = with_gradient(ours(arrays, np.float64), arrays, np.float64)
        some: Any = [each[:rows] for each in arrays]
        run = peer(some)
        x, gradient = run()
        errors = gap(x, heap.prepare(*some)()), median_gap(gradient, exact_gradient(some))
        yield Comparison(f"{case}, float64, with gradient", side, Side(name, run, x.size, *errors))


def against_optax() -> Iterator[Comparison]:
    scores = instances.standard()[0].astype(np.float32)
    alpha = np.float32(np.arange(scores.shape[1]) == scores.shape[1] - 1)
    expected = heap.prepare(*np.broadcast_arrays(scores, 1.0, alpha, 2.0))()
    mine = compiled(
        "jaxasc",
        lambda y: jaxasc.solve(jaxasc.Quadratic(y), alpha).x,
        [scores],
        np.float32,
        expected,
    )
    rival = compiled(
        "optax", jax.vmap(optax.projections.projection_simplex), [scores], np.float32, expected
    )
    yield Comparison("simplex projection, float32", mine, rival)


def against_itself() -> Iterator[Comparison]:
    arrays, single = instances.standard(), np.float32
    plain = ours(arrays, single, "standard")

    def compare(case: str, side: Side, rival: Side = plain) -> Comparison:
        return Comparison(case, side, rival, internal=True)

    def in_jax(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
        return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta, method="bisection").x

    yield compare("`vmap(solve)`", ours(arrays, single, function=jax.vmap(allocate)))
    yield compare("10 times n", ours(instances.standard(4096, 2560), single))
    yield compare("10 times the batch", ours(instances.standard(40960, 256), single))
    yield compare("n blocks", ours(instances.one_block_each(), single))
    yield compare("skewed weights", ours(instances.skewed(), single))
    yield compare("intermittent demand", ours(instances.intermittent(), single))
    yield compare("the JAX implementation", ours(arrays, single, function=in_jax))

    small = instances.standard(32, 24)
    inputs, forward = (
        [jnp.asarray(each, single) for each in small],
        ours(small, single, "under `jit`"),
    )
    yield compare(
        "32 × 24, no `jit`", dataclasses.replace(forward, run=lambda: allocate(*inputs)), forward
    )
    both = with_gradient(forward, small, single)
    yield compare(
        "32 × 24 with gradient, no `jit`",
        dataclasses.replace(both, run=lambda: gradients(*inputs)),
        both,
    )

    def nested(center: Any, weight: Any, low: Any, high: Any, beta: Any) -> jax.Array:
        return jaxasc.solve_nested(jaxasc.Quadratic(center, weight), low, high, upper=beta).x

    center, weight, alpha, beta = arrays
    demand = np.cumsum(alpha, -1).astype(single)
    store = center, weight, demand, demand + 2, beta
    in_double = nested(*rounded(store, single))
    yield compare(
        "`solve_nested`, a store of 2", compiled("jaxasc", nested, store, single, in_double)
    )

    def logs(family: Callable[..., jaxasc.Objective]) -> Callable[..., jax.Array]:
        return lambda offset, weight, alpha, beta: (
            jaxasc.solve(family(offset, weight), alpha, beta).x
        )

    channels = rounded((np.abs(center) + 0.1, weight, alpha, beta), single)
    closed, custom = logs(jaxasc.Log), logs(lambda *params: jaxasc.Custom(log_cost, *params))
    sides = [
        compiled(name, f, channels, single, closed(*channels))
        for name, f in (("jaxasc", custom), ("`Log`", closed))
    ]
    yield compare("`Custom` logarithm", *sides)


def log_cost(x: jax.Array, offset: jax.Array, weight: jax.Array) -> jax.Array:
    return -weight * jnp.log(offset + x)
