"""The comparisons. Each times jaxasc against a rival in the same run, and measures both errors."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxasc
from benchmarks import heap, instances, peers
from benchmarks.instances import Arrays


@dataclasses.dataclass
class Side:
    name: str
    run: Callable[[], Any]
    variables: int
    error: float
    gradient_error: float | None = None

    def errors(self) -> str:
        errors = self.error, self.gradient_error
        return " / ".join(f"{each:.0e}" for each in errors if each is not None)


@dataclasses.dataclass
class Comparison:
    case: str
    ours: Side
    rival: Side
    at_least: float | None = None
    """The target for how many times as fast as the rival jaxasc is, per variable."""
    at_most: float | None = None
    """Or, the target for how many times the rival's time it takes, per call."""
    internal: bool = False


def allocate(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def gradients(*arrays: Any) -> Any:
    return jax.grad(lambda *arrays: jnp.sum(allocate(*arrays) ** 2), (0, 1, 2, 3))(*arrays)


def gap(actual: Any, expected: Any) -> float:
    return float(np.abs(np.asarray(actual, float) - expected).max())


def gradient_gap(actual: Any, arrays: Arrays) -> float:
    """The median row's error: in the worst row, the least error in x can cross a kink."""
    return float(np.median(np.abs(np.asarray(actual, float) - exact_gradient(arrays)).max(-1)))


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


def compiled(
    name: str, function: Callable[..., Any], arrays: Any, dtype: Any, expected: Any
) -> Side:
    inputs, jitted = [jnp.asarray(each, dtype) for each in arrays], jax.jit(function)
    result = jax.tree.leaves(jitted(*inputs))[0]
    return Side(name, lambda: jitted(*inputs), result.size, gap(result, expected))


def rounded(arrays: Any, dtype: Any) -> Any:
    return [each.astype(dtype).astype(float) for each in arrays]


def ours(arrays: Arrays, dtype: Any, name: str = "jaxasc", function: Any = allocate) -> Side:
    return compiled(name, function, arrays, dtype, heap.prepare(*rounded(arrays, dtype))())


def with_gradient(forward: Side, arrays: Arrays, dtype: Any) -> Side:
    inputs, jitted = [jnp.asarray(each, dtype) for each in arrays], jax.jit(gradients)
    error = gradient_gap(jitted(*inputs)[0], rounded(arrays, dtype))
    return dataclasses.replace(forward, run=lambda: jitted(*inputs), gradient_error=error)


def c_solver(arrays: Arrays) -> Side:
    """It is the reference for x, so its own error is how far it misses the totals."""
    run = heap.prepare(*arrays)
    return Side("heap.c", run, arrays[0].size, gap(np.sum(run() - arrays[2], -1), 0))


def against_c() -> Iterator[Comparison]:
    for case, shape, dtype, target in [
        ("standard, float32", (4096, 256), np.float32, 3),
        ("standard, float64", (4096, 256), np.float64, 1),
        ("one row of n = 1,000,000, float64", (1, 1_000_000), np.float64, 1),
        ("n = 24, float32", (43_690, 24), np.float32, None),
        ("100,000 rows of n = 4, float32", (100_000, 4), np.float32, None),
    ]:
        arrays = instances.standard(*shape)
        yield Comparison(case, ours(arrays, dtype), c_solver(arrays), at_least=target)


def against_layers() -> Iterator[Comparison]:
    arrays = instances.standard()
    side = with_gradient(ours(arrays, np.float64), arrays, np.float64)
    for name, peer, rows, target in [
        ("Moreau", peers.moreau, 128, 75),
        ("cvxpylayers", peers.cvxpylayers, 8, None),
        ("qpax", peers.qpax, 8, None),
    ]:
        some: Any = [each[:rows] for each in arrays]
        run = peer(some)
        x, gradient = run()
        rival = Side(name, run, x.size, gap(x, heap.prepare(*some)()), gradient_gap(gradient, some))
        yield Comparison("standard, float64, with gradient", side, rival, at_least=target)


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
    yield Comparison("simplex projection, float32", mine, rival, at_least=2)


def against_itself() -> Iterator[Comparison]:
    arrays, single = instances.standard(), np.float32
    plain = ours(arrays, single, "standard")

    def compare(case: str, side: Side, target: float | None, rival: Side = plain) -> Comparison:
        return Comparison(case, side, rival, at_most=target, internal=True)

    yield compare("`vmap(solve)`, float32", ours(arrays, single, function=jax.vmap(allocate)), 1.2)
    for dtype in (single, np.float64):
        forward = ours(arrays, dtype, "forward")
        both = with_gradient(forward, arrays, dtype)
        yield compare(f"with gradient, {dtype.__name__}", both, 1.5, forward)
    yield compare("10 times n, float32", ours(instances.standard(4096, 2560), single), 14)
    yield compare("10 times the batch, float32", ours(instances.standard(40960, 256), single), 12)
    yield compare("n blocks, float32", ours(instances.one_block_each(), single), 2)

    def nested(center: Any, weight: Any, low: Any, high: Any, beta: Any) -> jax.Array:
        return jaxasc.solve_nested(jaxasc.Quadratic(center, weight), low, high, upper=beta).x

    center, weight, alpha, beta = arrays
    demand = np.cumsum(alpha, -1).astype(single)
    store = center, weight, demand, demand + 2, beta
    in_double = nested(*rounded(store, single))
    yield compare(
        "`solve_nested`, a store of 2, float32",
        compiled("jaxasc", nested, store, single, in_double),
        None,
    )

    def logs(family: Callable[..., jaxasc.Objective]) -> Callable[..., jax.Array]:
        return lambda offset, weight, alpha, beta: (
            jaxasc.solve(family(offset, weight), alpha, beta).x
        )

    channels = rounded((np.abs(center) + 0.1, weight, alpha, beta), single)
    closed, custom = logs(jaxasc.Log), logs(lambda *params: jaxasc.Custom(_log_cost, *params))
    sides = [
        compiled(name, f, channels, single, closed(*channels))
        for name, f in (("jaxasc", custom), ("`Log`", closed))
    ]
    yield compare("`Custom` logarithm, float32", sides[0], 6, sides[1])


def _log_cost(x: jax.Array, offset: jax.Array, weight: jax.Array) -> jax.Array:
    return -weight * jnp.log(offset + x)


GROUPS = {
    "c": against_c,
    "layers": against_layers,
    "optax": against_optax,
    "itself": against_itself,
}
