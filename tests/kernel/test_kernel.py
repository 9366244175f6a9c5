"""Each build of the kernel that can run here. `make sanitize` runs these too."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxasc
from benchmarks.instances import standard
from tests.campaigns import allocations, real_stores, stores
from tests.helpers import families, oracles, paths

ROOT = Path(__file__).parents[2]
pytestmark = paths.needs_kernel
on_a_cpu = pytest.mark.skipif(paths.PLATFORM != "cpu", reason="this is about the CPU kernel")

# 37 rows fill no pack. A few rows of 300, or any of 4,200, are cut into chunks.
CASES = [
    ("quadratic", np.float32, False, (37, 33)),
    ("quadratic", np.float64, True, (5, 4200)),
    ("quadratic", np.float32, False, (9, 300)),
    ("linear", np.float32, True, (9, 130)),
    ("power", np.float64, False, (37, 1)),
    ("log+linear", np.float32, True, (37, 7)),
    ("entropy", np.float32, False, (2, 9000)),
    ("reciprocal", np.float64, True, (37, 3)),
    ("exponential", np.float32, True, (37, 5)),
    ("linear", np.float32, True, (37, 70)),
    ("piecewise", np.float64, True, (37, 33)),
]


def agrees(case, instruction_set, seeds=3):
    for seed in range(seeds):
        arguments = *case[:3], seed, case[3], 3 * seed, -5 * seed, seed % 2
        # The baseline is judged by the optimality conditions alone. Other builds must match it too.
        with paths.using(paths.INSTRUCTION_SETS[0]):
            expected = allocations.run_batch(*arguments)
            jax.block_until_ready((expected.solution, expected.gradients))
        batch = allocations.run_batch(*arguments)
        assert np.flatnonzero(~batch.right()).tolist() == []
        assert batch.finite_gradients().all()
        if instruction_set != paths.INSTRUCTION_SETS[0]:
            allocations.assert_same(batch, expected)
    return batch


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[3][1]}")
def test_answers_statuses_and_derivatives(case, instruction_set):
    batch = agrees(case, instruction_set)
    run = functools.partial(allocations.solve_and_differentiate, batch.nested, "auto")
    assert paths.kernels_in(run, batch.inputs) == {"find", "blocks"}


def test_faults_have_the_same_messages(instruction_set):
    inputs = np.tile(np.array([0.5, 1, 0, 1.25, -1, 1])[:, None, None], (1, 9, 40))
    for row, (which, value) in enumerate(
        [(0, np.nan), (1, -1), (2, np.inf), (3, np.nan), (4, 2), (5, -np.inf), (2, 2), (3, -1)]
    ):
        inputs[which, row, 4 * row + 1] = value
    fast, plain = (
        allocations.solve_either(True, method, jaxasc.Quadratic(*inputs[:2]), *inputs[2:])
        for method in ("auto", "bisection")
    )
    assert fast.ok.tolist() == [False] * 8 + [True]
    np.testing.assert_array_equal(fast._fault, plain._fault)


def allocate(center, weight, alpha, beta):
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def test_gradients_of_a_long_row_match_the_closed_form(instruction_set):
    center, weight, alpha, beta = standard(2, 4200)
    solution = jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta)
    x, cost = np.asarray(solution.x), families.Cost(None, lambda x: weight * (x - center))
    assert oracles.optimal(
        oracles.Bounds.ascending(alpha, beta), cost, x, solution.prices, 1e-12
    ).all()
    found = jax.grad(lambda *each: (allocate(*each) ** 2).sum(), (0, 1, 2, 3))(
        center, weight, alpha, beta
    )

    tight, free = np.cumsum(x - alpha, -1) < 1e-9, (x > 0) & (x < beta)
    block = np.cumsum(tight) - tight.ravel()
    mean = np.divide(*(np.bincount(block, (free * a / weight).ravel())[block] for a in (2 * x, 1)))
    excess = 2 * x - mean.reshape(x.shape)
    expected = (
        free * excess,
        free * excess * (center - x) / weight,
        2 * x - excess,
        (x == beta) * excess,
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("kind", "rows", "n"), [("two pieces", 37, 24), ("curved x", 2, 4200)])
def test_leaky_stores_and_their_derivatives(kind, rows, n, instruction_set):
    batch = real_stores.draw(kind, 0, rows, n)
    plan, gradient = real_stores.solve_and_differentiate(batch.inputs(np.float32))
    assert real_stores.is_right(batch, plan, real_stores.reference(batch)).all()
    assert next(real_stores.has_a_subgradient(batch, [gradient], 0)).all()
    used = paths.kernels_in(real_stores.solve_and_differentiate, batch.inputs(np.float32))
    assert used == {"find", "blocks", "recurrence"}


@pytest.mark.parametrize("n", [3, 24, 96])
def test_short_linear_rows_are_ranked_to_the_same_answers(n, instruction_set):
    prices = np.float32(np.round(real_stores.PRICES[: 37 * n].reshape(37, n) / 20 - 3))
    ranked, searched = (
        jaxasc.solve_nested(cost, 0, 2, lower=np.arange(37)[:, None] % 2 - 1, upper=1)
        for cost in (jaxasc.Linear(prices), jaxasc.Piecewise([9], np.stack([prices] * 2, -1)))
    )
    assert ranked.ok.all()
    np.testing.assert_array_equal([ranked.x, ranked.prices], [searched.x, searched.prices])


def test_shared_arguments_along_any_axes(instruction_set):
    center, weight, alpha, beta = (each.reshape(2, 3, 4, 5) for each in standard(24, 5))
    inputs = center[:, :1], weight[0, :, :1, :1], alpha[:1, :1], 1 + beta[:, :, :, :1]
    whole = [np.broadcast_to(each, center.shape).reshape(24, 5) for each in inputs]
    np.testing.assert_array_equal(allocate(*inputs).reshape(24, 5), allocate(*whole))


@pytest.mark.parametrize("n", [9, 4100])
def test_a_row_depends_on_no_other(n, instruction_set):
    inputs = [np.float32(each) for each in standard(19, n)]
    inputs[1][::2] *= np.float32(10) ** np.linspace(-6, 6, n, dtype=np.float32)
    order = np.random.default_rng(0).permutation(19)
    together = np.asarray(allocate(*inputs))
    np.testing.assert_array_equal(allocate(*(each[order] for each in inputs)), together[order])
    np.testing.assert_array_equal(allocate(*(each[3] for each in inputs)), together[3])


@pytest.mark.parametrize("family", [jaxasc.Quadratic, jaxasc.Entropy, jaxasc.Log])
def test_a_row_of_one_block_is_the_same_beside_a_row_of_many(family, instruction_set):
    center, weight, alpha, _ = (np.float32(each) for each in standard(16, 40))
    at_the_end = np.where(np.arange(40) == 39, alpha, 0)
    mixed = at_the_end.copy()
    mixed[::2] = alpha[::2]
    alone, beside = (
        np.asarray(jaxasc.solve(family(abs(center), weight), each).x)
        for each in (at_the_end, mixed)
    )
    np.testing.assert_allclose(alone.sum(-1), alpha[:, -1], rtol=1e-4)
    np.testing.assert_array_equal(alone[1::2], beside[1::2])


def test_subnormal_inputs(instruction_set):
    """A GPU keeps them, and a CPU takes them as 0."""
    tiny = np.float32(1e-40)
    x = allocate(
        *np.float32([[0.5, 1, tiny, -tiny], [1, 1, 1, 1], [tiny, 0, 0, 1], [1, 1, tiny, 1]])
    )
    np.testing.assert_allclose(x, [0.25, 0.75, 0, 0], atol=1e-7)


@on_a_cpu
def test_stores_and_sorting(instruction_set):
    batch = stores.run_batch(stores.PAIRS[2], np.float64, 0, (128, 6))
    assert batch.right().all()
    assert np.mean(batch.solution.ok) > 1 / 2
    batch = real_stores.draw("curved and kinked", 0, 1, 300)
    plan = real_stores.solve(batch.inputs(np.float64))
    assert real_stores.is_right(batch, plan, real_stores.reference(batch)).all()
    values = np.random.default_rng(0).integers(0, 30, (19, 43)).astype(np.float32)
    np.testing.assert_allclose(jaxasc.ops.soft_sort(values, 1 / 64), np.sort(values), atol=1e-3)


def run_script(script):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout


@pytest.mark.slow
@on_a_cpu
@pytest.mark.skipif(sys.platform != "linux", reason="it sets the affinity")
def test_the_number_of_threads_changes_no_bit():
    script = """
import hashlib, os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
import jaxasc
from benchmarks.instances import standard
for shape in (999, 40), (1, 70_000):
    center, weight, alpha, beta = standard(*shape)
    solution = jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta)
    print(solution.ok.all(), hashlib.sha256(solution.x.tobytes()).hexdigest())
"""
    one, many = (run_script(script.format(count)) for count in (1, 64))
    assert one == many
    assert one.count("True") == 2


@on_a_cpu
@pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="it limits memory"
)
def test_a_failed_allocation_is_an_error():
    script = """
import resource, jax, jax.numpy as jnp, jaxasc
solve = jax.jit(lambda alpha: jaxasc.solve(jaxasc.Quadratic(), alpha).x)
alpha = jnp.ones(1 << 23)
compiled = solve.lower(alpha).compile()
solve(alpha[:5]).block_until_ready()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20), -1))
try:
    compiled(alpha).block_until_ready()
except jax.errors.JaxRuntimeError as error:
    print(error)
print(solve(alpha[:5]))
"""
    printed = run_script(script)
    assert "could not allocate its working memory" in printed
    assert printed.endswith("[1. 1. 1. 1. 1.]\n")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="it needs a compiler")
def test_the_mathematical_functions_are_as_accurate_as_stated(tmp_path):
    source, program = ROOT / "tests/native/maths.cc", tmp_path / "maths"
    options = "-std=c++17", "-O1", "-DJAXASC_TARGET=baseline", f"-I{ROOT}/jaxasc/_kernel/src"
    subprocess.run(["c++", *options, source, "-o", program], check=True)
    subprocess.run([program], check=True)
