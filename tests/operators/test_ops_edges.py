"""The operators' options, and the calls that users bring from other packages."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxasc
from jaxasc import ops
from tests.helpers.operators import (
    BY_KL,
    OPERATORS,
    SCORES,
    entmax,
    every_operator,
    onto_permutations,
)

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_precisions
@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_an_optimum_on_a_bound_is_exactly_there(method, dtype):
    """Eighths put many scores exactly at the threshold, or exactly 1 above it."""
    rng = np.random.default_rng(0)
    scores, k = rng.integers(-24, 24, (500, 40)) / 8, rng.integers(1, 30, (500, 1))
    total = dtype(k * (np.arange(40) == 39))
    x = np.asarray(jaxasc.solve(jaxasc.Quadratic(dtype(scores)), total, 1, method=method).x)
    # The sum falls with the threshold, and is exact at every eighth.
    sums_at = [np.clip(scores[:, None] - (scores - top)[..., None], 0, 1).sum(-1) for top in (0, 1)]
    np.testing.assert_array_equal(x == 0, sums_at[0] >= k)
    np.testing.assert_array_equal(x == 1, sums_at[1] <= k)
    tiny = jaxasc.solve(jaxasc.Quadratic(dtype([1e-9, -1])), dtype([0, 1e-9]), method=method).x
    np.testing.assert_allclose(tiny, [1e-9, 0], rtol=1e-6)


@both_precisions
def test_exact_zeros_and_ones(dtype):
    assert ops.sparsemax(dtype([1, 2])).tolist() == [0, 1]
    assert ops.soft_top_k(dtype([1, 2, 3, 4]), 2).tolist() == [0, 0, 1, 1]
    one_hot = dtype(np.arange(1000) == 0)
    np.testing.assert_array_equal([ops.sparsemax(one_hot), ops.entmax(2 * one_hot)], [one_hot] * 2)
    scores = dtype(np.random.default_rng(0).permuted(np.tile(np.arange(300), (64, 1)), axis=1) / 7)
    np.testing.assert_array_equal(ops.soft_top_k(scores, 100, 0.1), scores > 199.5 / 7)
    np.testing.assert_allclose(ops.softmax(dtype([0, np.log(1e-9)]))[1], 1e-9, rtol=1e-5)


@every_operator
def test_where(operator, definition, setting):
    where = np.array([np.arange(9) % 3 > 0, [False] * 9, [True] * 9])
    y = np.where(where, SCORES[:3], np.nan)
    result, back = jax.vjp(lambda y: operator(y, setting, where=where), y)
    expected = np.array(operator(np.where(where, y, -np.inf), setting))
    assert np.isnan(expected[1]).all()
    expected[1] = 0
    np.testing.assert_array_equal(result, expected)
    gradient = np.asarray(back(SCORES[3:])[0])
    assert np.isfinite(gradient).all()
    assert not gradient[~where].any()


@every_operator
def test_a_failed_row_passes_no_gradient(operator, definition, setting):
    gradient = jax.grad(lambda y: (operator(y, setting) * SCORES[:2, :3]).sum())(
        np.array([[2, np.nan, 1], [3, 2.9, 2.8]])
    )
    assert gradient[0].tolist() == [0, 0, 0]
    assert np.isfinite(gradient).all()


@both_precisions
def test_the_least_float_as_a_mask(dtype):
    y = dtype([0.3] + [np.finfo(dtype).min] * 4)
    for strength in 1, 0.01, 0:
        np.testing.assert_allclose(ops.soft_top_k(y, 2, strength), [1, 0.25, 0.25, 0.25, 0.25])
        np.testing.assert_allclose(ops.soft_rank(y, strength), [5, 2.5, 2.5, 2.5, 2.5])
    for operator in ops.softmax, ops.sparsemax, ops.entmax:
        assert operator(y).tolist() == [1, 0, 0, 0, 0]
        np.testing.assert_allclose(operator(y, cap=0.6), [0.6, 0.1, 0.1, 0.1, 0.1], rtol=1e-6)
    np.testing.assert_allclose(
        [ops.soft_sort(y), ops.isotonic(y)], np.full((2, 5), 0.8 * y[1]), rtol=1e-6
    )


def test_long_flat_rows(defaults):
    for alpha in 0.5, 1.5, 2.5, 4.0:
        np.testing.assert_allclose(ops.entmax(jnp.zeros(32000), alpha), 1 / 32000, rtol=2e-3)
    np.testing.assert_allclose(ops.soft_top_k(jnp.zeros(32000), 1, 0), 1 / 32000, atol=2e-5)
    y = np.float32(np.random.default_rng(0).normal(size=1000) * 1e-6)
    np.testing.assert_allclose(ops.entmax(y, 3.0), np.float64(entmax(y, 3)), atol=1e-6)


def test_alpha_below_1(defaults):
    np.testing.assert_allclose(ops.entmax([1, 0, 0.5], 0.999), [0.506, 0.186, 0.307], atol=1e-3)
    np.testing.assert_allclose(
        ops.entmax(SCORES[0], 0.2), np.float64(entmax(SCORES[0], 0.2)), atol=1e-6
    )


@pytest.mark.parametrize("regularization", ["l2", "kl"])
def test_a_strength_of_0_and_both_directions(regularization):
    y, strength = np.round(SCORES[:2] * 2) * 1e3, np.zeros((2, 1))
    for descending, sign in (False, 1), (True, -1):
        options = {"regularization": regularization, "descending": descending}
        rank, sort = (functools.partial(each, **options) for each in (ops.soft_rank, ops.soft_sort))
        np.testing.assert_allclose(rank(y, strength), stats.rankdata(sign * y, axis=-1))
        np.testing.assert_array_equal(sort(y, strength), sign * np.sort(sign * y))
    by_y, by_strength = jax.grad(lambda y, a: (rank(y, a) ** 2 + sort(y, a)).sum(), (0, 1))(
        y, strength
    )
    np.testing.assert_array_equal([by_y, by_strength + 0 * y], [np.ones_like(y), 0 * y])
    assert ops.soft_top_k([3.0, 1, 1, -2], 2, 0).tolist() == [1, 0.5, 0.5, 0]


def test_the_gradient_in_a_strength_near_0(defaults):
    def top_rank(strength):
        """1.5 + gap / (2 * strength), while the gap is below the strength."""
        return ops.soft_rank(jnp.array([0, 1e-26]), strength)[1]

    np.testing.assert_allclose(jax.jit(jax.grad(top_rank))(1e-25), -5e23, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize(("operator", "definition", "_"), BY_KL.values(), ids=BY_KL)
def test_kl(operator, definition, _, dtype, tolerance):
    y = dtype(np.vstack([SCORES, np.round(SCORES), 25 * SCORES[:1], SCORES[:1]]))
    y[-1, 4] = -np.inf
    for strength in 0.05, 1, 20:
        result = np.asarray(operator(y, strength))
        expected = [definition(np.float64(row[row > -np.inf]), strength) for row in y]
        np.testing.assert_allclose(result[:-1], expected[:-1], atol=tolerance)
        kept = np.isfinite(result[-1]) & (result[-1] != 0)
        np.testing.assert_allclose(result[-1, kept], expected[-1], atol=tolerance)


def test_the_permutahedron():
    values, corners = SCORES[:4, :4], np.array([2.0, -1, 0.5, 0.5])
    vertices = np.array(list(itertools.permutations(corners)))
    found = np.asarray(ops.project_permutahedron(3 * values, corners))
    # The projection's defining inequality, at every vertex.
    assert np.einsum("rn,rvn->rv", 3 * values - found, vertices - found[:, None]).max() < 1e-12
    np.testing.assert_allclose(found, [onto_permutations(3 * row, corners) for row in values])
    masked = ops.project_permutahedron(values[0], corners, where=[True, False, True, True])
    expected = onto_permutations(np.delete(values[0], 1), np.delete(corners, 1))
    np.testing.assert_allclose(masked, np.insert(expected, 1, 0))

    inputs, direction = (3 * values, SCORES[4:5, :4]), (SCORES[:4, 4:8], SCORES[5:, :4])
    ahead, behind = (
        ops.project_permutahedron(*(a + h * b for a, b in zip(inputs, direction, strict=True)))
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(
        jax.jvp(ops.project_permutahedron, inputs, direction)[1], (ahead - behind) / 2e-6, atol=1e-8
    )


def test_weighted_total_variation():
    np.testing.assert_allclose(ops.total_variation([0, 4], 1, [1, 3]), [1, 11 / 3])
    y, root = SCORES[0], np.exp(SCORES[1])
    difference = np.diff(np.eye(9), axis=0).T / root[:, None]
    dual = optimize.lsq_linear(difference, root * y, (-0.4, 0.4), "bvls", tol=1e-15).x
    np.testing.assert_allclose(ops.total_variation(y, 0.4, root**2), y - difference @ dual / root)


def test_weights_and_values_of_any_size(defaults):
    for weight in [1, 1e-37, 1e-37], 1e30, 1e-37, [3e38, 1e30, 1e30]:
        for unit in 1, 1e-30, 1e30:
            np.testing.assert_allclose(
                ops.isotonic(np.array([0, 7, 5]) * unit, weight), [0, 6 * unit, 6 * unit], rtol=1e-6
            )
    np.testing.assert_allclose(
        ops.total_variation([0, 4], 1e30, [1e30, 3e30]), [1, 11 / 3], rtol=1e-6
    )
    for logit in -45.0, -80.0:
        gradient = jax.grad(lambda w: ops.isotonic([3, 1, 0, 7], jax.nn.softmax(w))[0])(
            jnp.array([0, logit, 0, 0])
        )
        np.testing.assert_allclose(gradient, [0.75, 0, -0.75, 0], atol=1e-6)


def test_habits_from_other_libraries(defaults):
    y = SCORES[:3, :3]
    for name in OPERATORS:
        with pytest.raises(ValueError, match="write axis=-1"):
            getattr(ops, name)(y, -1)
    with pytest.warns(UserWarning, match="write axis=1"):
        np.testing.assert_allclose(ops.softmax(y, 1), jax.nn.softmax(y), atol=1e-6)
    with pytest.warns(UserWarning, match="Pass True or False"):
        np.testing.assert_array_equal(ops.isotonic(y, increasing="auto"), ops.isotonic(y))
    alphas = np.array([1.1, 1.5, 2.5])
    with pytest.warns(UserWarning, match=r"alpha\[:, None\]"):
        x = np.float64(ops.entmax([0, 0.3, 1], alphas))
    assert np.ptp((x ** (alphas - 1) - 1) / (alphas - 1) - [0, 0.3, 1]) < 1e-5
    with pytest.raises(TypeError, match="regularization='kl'"):
        ops.soft_rank(y, "kl")
    with pytest.raises(TypeError, match="boolean mask"):
        ops.softmax(y, where=np.zeros(3))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-13)])
def test_sorting_by_kl_at_any_span(dtype, tolerance):
    values = dtype(
        np.random.default_rng(0).normal(size=(5, 9)) * np.array([1, 100, 1e4, 1e4, 1e30])[:, None]
    )
    strength = dtype([1, 1, 1, 2e-4, 1e-29])[:, None]
    found = ops.soft_sort(values, strength, regularization="kl")
    expected = [
        BY_KL["soft_sort by kl"][1](np.float64(y), float(s[0]))
        for y, s in zip(values, strength, strict=True)
    ]
    np.testing.assert_array_less(
        np.abs(np.float64(found) - expected),
        tolerance * np.abs(values).max(-1, keepdims=True) + 0 * values,
    )


def test_a_wide_sort_by_kl_has_a_gradient(defaults):
    def total(values):
        soft = ops.soft_sort(values, regularization="kl")
        return soft.sum(), soft

    gradient, soft = jax.jit(jax.grad(total, has_aux=True))(np.float32([0, 200, 100]))
    np.testing.assert_allclose(
        [soft, gradient], [[0.40761, 1.40761, 2.40761], [3, 0, 0]], atol=1e-5
    )


def test_several_axes_act_as_one(defaults):
    np.testing.assert_allclose(
        ops.sparsemax(np.ones((2, 3)), axis=None), np.full((2, 3), 1 / 6), rtol=1e-6
    )
    scores = np.float32(SCORES).reshape(3, 2, 9)
    kept = scores[:, :1, :1] < 9
    np.testing.assert_allclose(
        ops.softmax(scores, axis=(2, 0), where=kept), jax.nn.softmax(scores, (0, 2)), rtol=1e-5
    )
    with pytest.raises(ValueError, match="tuple of different ones"):
        ops.softmax(scores, axis=(0, -3))
