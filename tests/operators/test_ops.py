"""Each operator against its definition, or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxasc
from jaxasc import ops
from tests.helpers.operators import (
    BY_KL,
    INF,
    OPERATORS,
    SCORES,
    entmax,
    every_operator,
    total_variation,
)


@every_operator
def test_definitions_ties_masks_and_failures(operator, definition, setting):
    y = np.vstack(
        [SCORES, np.round(SCORES), 1e3 * SCORES[:1], 1e6 + SCORES[:1], np.zeros((1, 9)), SCORES[:4]]
    )
    y[-4, [0, 4]], y[-3], y[-2, 3], y[-1, 5] = -INF, -INF, np.nan, INF
    result = np.asarray(operator(y.T, setting, axis=0)).T
    for row, found in zip(y[:-4], result, strict=False):
        np.testing.assert_allclose(
            found,
            np.float64(definition(row, setting)),
            atol=1e-14 * (1 + np.abs(row).max()),
            rtol=0,
        )
    kept = slice(2, None) if operator is ops.soft_sort else np.isfinite(y[-4])
    np.testing.assert_allclose(
        result[-4, kept], np.float64(definition(y[-4, np.isfinite(y[-4])], setting)), atol=1e-14
    )
    assert np.isnan(result[-3:]).all()

    def loss(y, setting):
        result = operator(y, setting)
        return jnp.sum(jnp.sin(jnp.where(jnp.isfinite(result), result, 0)))

    d_y, d_setting = jax.jit(jax.grad(loss, (0, 1)))(y, setting)
    assert np.isfinite(d_y).all()
    assert np.isfinite(d_setting)
    assert not np.asarray(d_y)[-3:].any()


@pytest.mark.parametrize(
    ("operator", "definition", "setting"), (OPERATORS | BY_KL).values(), ids=OPERATORS | BY_KL
)
def test_derivatives_under_vmap(operator, definition, setting):
    function, inputs = jax.vmap(operator, (1, None), 1), (SCORES.T, setting)
    gradient = jax.grad(lambda *inputs: jnp.sum(jnp.sin(function(*inputs)) * SCORES.T), (0, 1))

    @jax.jit
    def with_changes(inputs, direction):
        return jax.jvp(lambda *inputs: (function(*inputs), gradient(*inputs)), inputs, direction)

    direction = np.cos(7 * SCORES.T), 0.3
    (result, slopes), changes = with_changes(inputs, direction)
    ahead, behind = (
        with_changes(jax.tree.map(lambda a, b, h=h: a + h * b, inputs, direction), direction)[0]
        for h in (1e-6, -1e-6)
    )
    for change, a, b in zip(*map(jax.tree.leaves, (changes, ahead, behind)), strict=True):
        np.testing.assert_allclose(change, (a - b) / 2e-6, atol=1e-7)
    forward = np.sum(np.cos(result) * SCORES.T * changes[0])
    np.testing.assert_allclose(
        np.sum(slopes[0] * direction[0]) + slopes[1] * direction[1], forward, atol=1e-12
    )


@every_operator
def test_one_entry_and_half_precision(operator, definition, setting, defaults):
    np.testing.assert_allclose(
        operator([[2.5]], 1.0), np.float64([definition(np.array([2.5]), 1)]), rtol=1e-6
    )
    y = jnp.asarray(SCORES[0], jnp.bfloat16)
    result = operator(y, setting)
    assert result.dtype == jnp.bfloat16
    np.testing.assert_allclose(
        np.float64(result), np.float64(definition(np.float64(y), setting)), rtol=2**-8, atol=1e-6
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-12)])
def test_entmax_as_alpha_nears_1(dtype, tolerance):
    alphas = dtype(1 + np.array([0, 1e-7, 1e-5, 1e-3, 0.1, 0.5, 1, 2, -1e-3, -0.5]))[:, None]
    y = dtype(SCORES[0])
    x, change = jax.jit(
        lambda alphas: jax.jvp(lambda a: ops.entmax(y, a), (alphas,), (jnp.ones_like(alphas),))
    )(alphas)
    np.testing.assert_allclose(x[0], special.softmax(y), atol=tolerance)
    for alpha, found, slope in zip(
        np.longdouble(alphas[:, 0]), np.asarray(x), np.asarray(change), strict=True
    ):
        near = [entmax(y, alpha + k * np.longdouble(1e-5)) for k in range(4)]
        np.testing.assert_allclose(found, np.float64(near[0]), atol=tolerance)
        expected = np.dot([-11, 18, -9, 2], near) / 6e-5
        np.testing.assert_allclose(slope, np.float64(expected), atol=4 * tolerance)


def test_weights_directions_and_a_strength_for_each_difference():
    y, weight = SCORES[0], np.abs(SCORES[1]) * (np.arange(9) % 4 > 0)
    expected = optimize.isotonic_regression(
        y[weight > 0], weights=weight[weight > 0], increasing=False
    ).x
    fit = np.asarray(ops.isotonic(y, weight, increasing=False))
    np.testing.assert_allclose(fit[weight > 0], expected, atol=1e-14)
    assert np.all(np.diff(fit) <= 0)
    strength = np.abs(SCORES[2, 1:])
    np.testing.assert_allclose(
        ops.total_variation(y, strength), total_variation(y, strength), atol=1e-14
    )
    assert np.isnan(ops.soft_top_k(y, [[10], [2], [2]], [[1], [-1], [1]])).all(-1).tolist() == [
        True,
        True,
        False,
    ]
    with pytest.raises(ValueError, match="no axis 1"):
        ops.softmax(y, axis=1)


@pytest.mark.parametrize("outlier", [1e9, -1e9])
def test_one_large_score_costs_the_others_no_digits(outlier):
    y = np.float32([1, 2, outlier, 2.25])
    on_top = outlier > 0
    for name in "softmax", "sparsemax", "soft_top_k", "soft_rank":
        operator, definition, setting = OPERATORS[name]
        # An outlier of 100 already has all that it can get, or nothing.
        expected = definition(np.clip(np.float64(y), -100, 100), setting)
        np.testing.assert_allclose(operator(y, setting), np.float64(expected), atol=1e-6)
    expected = entmax(np.clip(np.float64(y), -100, 100), 1.5, 0.4)
    np.testing.assert_allclose(ops.entmax(y, cap=0.4), np.float64(expected), atol=1e-6)
    assert ops.soft_rank(y, 1e-3).tolist() == ([1, 2, 4, 3] if on_top else [2, 3, 1, 4])


@pytest.mark.parametrize("strength", [1e-3, 1e-9, 1e-30])
def test_hard_ranks_share_their_ties(strength):
    y = np.random.default_rng(0).integers(0, 20, (3, 50)).astype(np.float32)
    np.testing.assert_allclose(ops.soft_rank(y, strength), stats.rankdata(y, axis=-1), atol=2e-5)


def test_a_row_has_one_k_and_one_strength():
    for operator in ops.soft_top_k, ops.soft_rank, ops.soft_sort:
        with pytest.raises(ValueError, match=r"varies along the axis.*\[:, None\]"):
            operator(SCORES[:3, :3], [1, 2, 3])


def test_through_the_pytorch_layer():
    torch = pytest.importorskip("torch")

    def all_of_them(y):
        return jnp.stack([operator(y, setting) for operator, _, setting in OPERATORS.values()])

    y = torch.tensor(SCORES[0], requires_grad=True)
    layer = jaxasc.torch.layer(all_of_them)
    expected = [definition(SCORES[0], setting) for _, definition, setting in OPERATORS.values()]
    np.testing.assert_allclose(layer(y).detach(), np.float64(expected), atol=1e-14)
    assert torch.autograd.gradcheck(layer, y, fast_mode=True)
