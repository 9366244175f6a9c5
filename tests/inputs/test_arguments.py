"""Shapes, types, refusals and printing. Most of these need tracing alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxasc
from jaxasc import Custom, Linear, Piecewise, Quadratic, solve


def traced(*args, **kwargs):
    return jax.eval_shape(lambda: solve(*args, **kwargs))


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,)])
@pytest.mark.parametrize("n", [0, 1, 3])
def test_shapes(batch, n):
    solution = traced(Quadratic(np.zeros((*batch, 1))), np.ones(n))
    assert solution.x.shape == solution.prices.shape == solution.blocks.shape == (*batch, n)
    assert solution.value.shape == solution.status.shape == batch


def test_empty_and_single():
    assert solve(Quadratic(), np.zeros((2, 0))).value.tolist() == [0, 0]
    assert solve(Quadratic(), np.zeros((0, 3))).x.shape == (0, 3)
    assert solve(Quadratic(5), [[0.25], [2]]).x.tolist() == [[0.25], [2]]


def test_shared_and_per_row_parameters_broadcast():
    center, total = np.arange(6.0).reshape(2, 1, 3) ** 2 / 50, np.array([[1.0], [2], [3]])
    x = solve(Quadratic(center, weight=[[[2]], [[3]]]), total * [0, 0, 1]).x
    np.testing.assert_allclose(x, center + (total - center.sum(-1, keepdims=True)) / 3)


@pytest.mark.parametrize(
    ("center", "alpha", "dtype"),
    [
        (0.5, np.float32([1, 2]), np.float32),
        (np.int64([1, 2]), np.float32([1, 2]), np.float32),
        (np.float16([1, 2]), 1, np.float32),
        (jnp.ones(2, jnp.bfloat16), True, np.float32),
        (np.float64([1, 2]), np.float32([1, 2]), np.float64),
        ([1, 2], (3, 4), np.float64),
        (pd.Series([1, 2], dtype="float32"), 1.0, np.float32),
    ],
)
def test_precision(center, alpha, dtype):
    assert traced(Quadratic(center), alpha).x.dtype == dtype


def test_pandas_and_lists():
    frame = pd.DataFrame({"a": [0.25, None]}, dtype="Float64")
    with pytest.warns(UserWarning, match="each row is solved"):
        status = solve(Quadratic(5), frame).status
    assert status.tolist() == [jaxasc.Status.SOLVED, jaxasc.Status.INVALID_INPUT]
    assert len(jax.tree.leaves(Quadratic([1, 2, 3]))) == 2
    assert jax.eval_shape(lambda y: solve(Quadratic([y, 1.0]), [y, 0]), 1.0).x.shape == (2,)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(Quadratic([1, 2]), [1, 2, 3]), ValueError, r"alpha \(3,\).*center \(2,\)"),
        (lambda: solve(Quadratic(), 1.0), ValueError, "number of variables"),
        (lambda: solve(Quadratic(), [[1], [1, 2]]), TypeError, "alpha"),
        (lambda: solve(Quadratic(), [1], beta=None), TypeError, "beta"),
        (lambda: Quadratic(["a"]), TypeError, "center"),
        (lambda: Quadratic(1j), TypeError, "real numbers"),
        (lambda: solve(jnp.square, [1]), TypeError, "Custom"),
        (lambda: solve(Quadratic(), [1], method="newton"), ValueError, "bisection"),
        (lambda: jaxasc.solve_nested(Quadratic([1]), method="paper"), ValueError, "no method"),
        (lambda: Piecewise([1, 2], [1, 2]), ValueError, r"k \+ 1 slopes"),
        (lambda: solve(Custom(jnp.sum), [1, 2]), ValueError, "elementwise"),
        (lambda: Custom(1.0), TypeError, "function"),
        (lambda: Quadratic() + 1, TypeError, "unsupported"),
        (lambda: traced(Quadratic(), np.ones(4097), method="paper"), ValueError, "at most 4096"),
        (lambda: traced(Quadratic(), np.ones((500, 1000)), method="paper"), ValueError, "memory"),
        (lambda: jaxasc.paper_trace(Quadratic(), np.ones(4097)), ValueError, "at most 4096"),
        (lambda: solve(Quadratic(), np.broadcast_to(1.0, 2**24 + 1)), ValueError, "at most"),
        (lambda: jax.jit(lambda: solve(Quadratic(), [1]).raise_for_status())(), TypeError, "jit"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_paper_method_counts_vmapped_rows():
    with pytest.raises(ValueError, match="memory"):
        jax.eval_shape(
            jax.vmap(lambda a: solve(Quadratic(), a, method="paper")), np.ones((500, 1000))
        )


def test_printing_and_pickling():
    objective = sum([Quadratic(np.zeros((4, 9))), Linear([1, 2.5]), Custom(jnp.exp)])
    assert (
        repr(objective)
        == "Quadratic(center=float64[4, 9], weight=1.0) + Linear(cost=[1, 2.5]) + Custom(exp)"
    )
    solution = pickle.loads(pickle.dumps(solve(Quadratic(5), [[0.25], [-2]])))
    assert repr(solution).startswith("Solution(1 SOLVED, 1 INFEASIBLE; x=[[0.25], [nan]]")


def test_values():
    np.testing.assert_allclose(Piecewise([-1, 1], [-3, 2, 5], 2).value([-2, 0, 3]), [5, 0, 21])
    np.testing.assert_allclose(jaxasc.Entropy(1, 2).value([-1, 0, np.e]), [np.inf, 0, np.e])
    np.testing.assert_allclose(jaxasc.Power([1, 2, 3], 2).value(-2), [-4, 8, np.inf])
    np.testing.assert_allclose(jaxasc.Reciprocal(8, 1, 2).value(1), 2)
    np.testing.assert_allclose(
        (jaxasc.Log(1, 2) + jaxasc.Exponential(3, 2)).value(1), 3 * np.e**2 - np.log(4)
    )
